"""Tables for LaTeX, which need no package."""

import io
import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.upper_limits import DETECTED_SNR, FLUX_CONFIDENCE, upper_limit
from aztecfilt.io.columns import cells, unit_of

_SPECIAL = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "′": "$'$",
    "″": "$''$",
    "−": "$-$",
    "☉": r"$\odot$",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΥΦΨΩ"  # The others look like Latin letters, and have no command.
_ROWS_A_PAGE = 40
_PLAIN_EXPONENTS = range(-5, 6)  # of a last digit. Others get a power of ten.
_COORDINATES = ("ra", "dec", "glon", "glat")


def escaped(text: str) -> str:
    text = re.sub(r"-(?=\d)", "$-$", "".join(map(_sign, unicodedata.normalize("NFC", text))))
    # After \\, LaTeX would take a leading [ or * for an argument.
    return "{}" + text if text.startswith(("[", "*")) else text


def _sign(sign: str) -> str:
    if sign in _SPECIAL or sign <= "ÿ" or sign in "ĆćČčŁłŃńŐőŘřŚśŠšŹźŻżŽž–—‘’“”":  # noqa: RUF001
        return _SPECIAL.get(sign, sign)
    name = unicodedata.name(sign, "").split()[-1:]
    letter = "".join(name).lower().replace("lamda", "lambda")
    if "α" <= sign <= "ω" and letter != "omicron":
        return f"$\\{letter}$"
    if sign in _GREEK_CAPITALS:
        return f"$\\{letter.capitalize()}$"
    # LaTeX would stop at it.
    return (
        unicodedata.normalize("NFKD", sign)
        .encode("ascii", "ignore")
        .decode()
        .translate(str.maketrans(_SPECIAL))
        or f"(U+{ord(sign):04X})"
    )


def plain_latex(table: Table, title: str) -> str:
    """Each column as it is."""
    texts = {
        c.name: ["--" if t == "nan" else escaped(t) for t in cells(c)] for c in table.itercols()
    }
    units = {c.name: escaped(unit_of(c)) for c in table.itercols()}
    return _tabular(table, texts, units, _caption(title))


def journal_latex(table: Table, names: Sequence[str], title: str) -> str:
    """These columns, each with its errors from the rest of the table, a page at a time."""
    joined = {other for name in names for other in _companions(table, name)}
    texts = {name: _journal_cells(table, name) for name in names if name not in joined}
    powers = {name: escaped(unit_of(table[name])).replace("$-$", "-") for name in texts}
    units = {name: re.sub(r"(?<=[a-z])(-?\d)", r"$^{\1}$", unit) for name, unit in powers.items()}
    caption, pages = _caption(title), []
    if any(cell.startswith("$<$") for each in texts.values() for cell in each):
        caption += rf". A flux under {DETECTED_SNR:g}$\sigma$ is given as its "
        caption += rf"{100 * FLUX_CONFIDENCE:g}\% upper limit."
    for start in range(0, max(len(table), 1), _ROWS_A_PAGE):
        page = {name: each[start : start + _ROWS_A_PAGE] for name, each in texts.items()}
        pages.append(_tabular(table, page, units, "Continued" if start else caption))
    return "\\clearpage\n\\addtocounter{table}{-1}\n".join(pages)


def _caption(title: str) -> str:
    return f"Sources in {escaped(title)}" if title else "Sources"


def _tabular(table: Table, texts: dict[str, list[str]], units: dict[str, str], caption: str) -> str:
    layout = {
        "tabletype": "table*",
        "caption": caption,
        "col_align": "".join("l" if table[name].dtype.kind == "U" else "r" for name in texts),
        "units": {escaped(name): unit for name, unit in units.items()},
        **dict.fromkeys(("header_start", "header_end", "data_end"), r"\hline"),
    }
    stream = io.StringIO()
    columns = {escaped(name): np.array(each, str) for name, each in texts.items()}
    Table(columns).write(stream, format="ascii.latex", latexdict=layout)
    return stream.getvalue()


def _with(table: Table, name: str, word: str) -> str | None:
    """The column with this word after the quantity: flux_err for flux, flux_err_a for flux_a."""
    parts = name.split("_")
    for split in range(len(parts), 0, -1):
        other = "_".join([*parts[:split], word, *parts[split:]])
        if other in table.colnames and table[other].dtype.kind == table[name].dtype.kind == "f":
            return other
    return None


def _companions(table: Table, name: str) -> list[str]:
    """Its error and any limit, or else the two ends of its interval."""
    if error := _with(table, name, "err"):
        return [error, *filter(None, [_with(table, name, "limit") if _is_flux(name) else None])]
    # Beside a plain flux, those two are the edges of a bin.
    ends = [_with(table, name, end) for end in ("lo", "hi")]
    return list(filter(None, ends)) if all(ends) and name != "flux" else []


def _is_flux(name: str) -> bool:
    return bool(re.fullmatch(r"flux(_(?!scale).*)?", name))


def _journal_cells(table: Table, name: str) -> list[str]:
    values, others = table[name], _companions(table, name)
    if values.dtype.kind != "f":
        return list(map(escaped, cells(values)))
    if not others:
        return [_alone(value, values) for value in values.tolist()]
    if not _with(table, name, "err"):
        return list(map(_with_interval, values, *(table[other] for other in others)))
    errors = table[others[0]].data
    with np.errstate(all="ignore"):
        limits = table[others[1]] if others[1:] else upper_limit(values.data, errors)
    return [
        _limit(limit)
        if _is_flux(name) and value < DETECTED_SNR * error
        else _with_error(value, error)
        for value, error, limit in zip(values, errors, limits, strict=True)
    ]


def _rounded(scale: float, *values: float) -> tuple[list[str], str]:
    """The values to the second digit of `scale`, and any power of ten that they share."""
    last = int(f"{scale:.1e}".split("e")[1]) - 1
    power = 0 if last in _PLAIN_EXPONENTS else math.floor(math.log10(max(*map(abs, values), scale)))
    digits = power - last
    texts = [f"{round(value / 10.0**power, digits):z.{max(digits, 0)}f}" for value in values]
    return texts, rf" \times 10^{{{power}}}" if power else ""


def _with_error(value: float, error: float) -> str:
    if not (math.isfinite(value) and 0 < error < math.inf):
        return _number(value, ".4g")
    (middle, spread), power = _rounded(error, value, error)
    return rf"$({middle} \pm {spread}){power}$" if power else rf"${middle} \pm {spread}$"


def _with_interval(value: float, low: float, high: float) -> str:
    if not (math.isfinite(value + low + high) and high > low):
        return _number(value, ".4g")
    (middle, above, below), power = _rounded((high - low) / 2, value, high - value, value - low)
    return f"${middle}^{{+{above}}}_{{-{below}}}{power}$"


def _limit(limit: float) -> str:
    if not 0 < limit < math.inf:
        return "--"
    (text,), power = _rounded(limit, limit)
    return f"$<$ ${text}{power}$" if power else f"$<$ {text}"


def _alone(value: float, values: Column) -> str:
    if values.name in _COORDINATES:
        return _number(value, ".5f")
    if re.match(r"snr|[xy]$", values.name):
        return _number(value, ".1f")
    is_ours = re.match("false_prob|pos_err|coverage|size_|flux", values.name)
    return _number(value, ".2g" if is_ours and abs(value) < 10 else ".3g" if is_ours else ".6g")


def _number(value: float, form: str) -> str:
    if not math.isfinite(value):
        return "--"
    mantissa, _, power = format(value, "z" + form).partition("e")
    if power and int(power) not in _PLAIN_EXPONENTS:
        return rf"${mantissa} \times 10^{{{int(power)}}}$"
    text = np.format_float_positional(float(format(value, form)), trim="-") if power else mantissa
    return f"${text}$"
