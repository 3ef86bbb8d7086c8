"""Any text, and our numbers, in a form that LaTeX typesets with no package."""

import re
import unicodedata

from aztecfilt.io.measurements import MISSING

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
# The signs that LaTeX's default fonts have. Some of Latin-1 is not among them.
_IN_THE_FONTS = re.compile("(?![«»ÐðÞþ])[ -~\xa0-ÿĆćČčŁłŃńŐőŘřŚśŠšŹźŻżŽž–—‘’“”]")  # noqa: RUF001


def escaped(text: str) -> str:
    text = re.sub(r"-(?=\d)", "$-$", "".join(map(_sign, unicodedata.normalize("NFC", text))))
    # After \\, LaTeX would take a leading [ or * for an argument.
    return "{}" + text if text.startswith(("[", "*")) else text


def _sign(sign: str) -> str:
    if sign in _SPECIAL or _IN_THE_FONTS.match(sign):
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


def typeset_number(cell: str) -> str:
    """A number in any of the forms that `io.measurements` writes."""
    if cell == MISSING:
        return cell
    if cell.startswith("< "):
        limit = cell.removeprefix("< ")
        return f"$<$ {typeset_number(limit) if 'e' in limit else limit}"
    cell = re.sub(r" (\+[\d.]+)/(-[\d.]+)", r"^{\1}_{\2}", cell)
    cell = re.sub(r"e(-?\d+)$", r" \\times 10^{\1}", cell)
    return "$" + cell.replace("±", r"\pm") + "$"


def typeset_unit(unit: str) -> str:
    """With its powers raised, as in deg2 and mJy-1."""
    return re.sub(r"(?<=[a-z])(-?\d)", r"$^{\1}$", escaped(unit).replace("$-$", "-"))
