"""Parsers for values that users type. Each raises ValueError with what it expected."""

import math
import os
import re
from collections.abc import Callable

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")
_ANGLE_SIGNS = {'"': "arcsec", "'": "arcmin"}
_BYTES_PER = {
    "b": 1,
    **{f"{prefix}{tail}": 1000**n for n, prefix in enumerate("kmgt", 1) for tail in ("", "b")},
    **{f"{prefix}ib": 1024**n for n, prefix in enumerate("kmgt", 1)},
}


def quantity(value: object) -> tuple[float, str]:
    """Split ``0.5arcmin`` into a finite number and the text after it."""
    match = _QUANTITY.fullmatch(str(value).replace("−", "-"))
    if match is None or not math.isfinite(float(match[1])):
        raise ValueError("expected a number")
    if match[2].startswith(","):
        raise ValueError("expected a number with a decimal point, not a comma")
    return float(match[1]), match[2]


def number(value: object) -> float:
    amount, rest = quantity(value)
    if rest:
        raise ValueError("expected a plain number")
    return amount


def positive(value: object) -> float:
    if (amount := number(value)) <= 0:
        raise ValueError("expected a number above 0")
    return amount


def between(low: float, high: float) -> Callable[[object], float]:
    def parse(value: object) -> float:
        if not low <= (amount := number(value)) <= high:
            raise ValueError(f"expected a number from {low:g} to {high:g}")
        return amount

    return parse


def count(value: object) -> int:
    if (amount := number(value)) < 1 or not amount.is_integer():
        raise ValueError("expected a whole number, 1 or more")
    return int(amount)


def count_up_to(most: int) -> Callable[[object], int]:
    def parse(value: object) -> int:
        if (amount := count(value)) > most:
            raise ValueError(f"expected at most {most:,}, which is the limit")
        return amount

    return parse


def angle(value: object) -> float:
    """An angle in arcsec, which is also the unit of a bare number."""
    amount, unit = quantity(value)
    if unit:
        from astropy import units  # Here, so that --help does not load it.

        try:
            amount *= units.Unit(_ANGLE_SIGNS.get(unit, unit.lower())).to(units.arcsec)
        except ValueError:
            amount = 0
    if amount <= 0:
        raise ValueError("expected an angle above 0, such as 18, 18arcsec or 0.3arcmin")
    return amount


def frequency(value: object) -> float:
    """A frequency in GHz, which is also the unit of a bare number. A wavelength is converted."""
    amount, unit = quantity(value)
    if unit and amount > 0:
        from astropy import units

        spelled = re.sub("(?i)ghz", "GHz", unit).replace("µ", "u").replace("μ", "u")
        try:
            amount = float(units.Unit(spelled).to(units.GHz, amount, units.spectral()))
        except ValueError:
            amount = 0
    if not 0.01 < amount < 1e4:
        raise ValueError("expected a frequency or a wavelength, such as 150GHz or 2mm")
    return amount


def beam_widths(value: object) -> float | tuple[float, float, float] | str:
    """One FWHM in arcsec, the major and minor ones with a position angle in degrees, or "fit"."""
    if str(value).strip().lower() == "fit":
        return "fit"
    if len(items := _items(value)) == 1:
        return angle(items[0])
    if len(items) != 3:
        raise ValueError(
            "expected one angle with a decimal point, or MAJOR,MINOR,PA such as 18,12,30 (for "
            "several maps, give --fwhm once for each)"
        )
    major = angle(items[0])
    minor = angle(items[1])
    turn, unit = quantity(items[2])
    if minor > major or unit not in ("", "deg"):
        raise ValueError("expected MAJOR,MINOR,PA with the wider axis first, and PA in degrees")
    return major, minor, turn


def memory(value: object) -> int:
    """A size in bytes. Text needs a unit, since a bare 2 more likely means 2GB than 2 bytes."""
    amount, unit = (value, "b") if type(value) is int else quantity(value)
    if amount <= 0 or unit.lower() not in _BYTES_PER:
        raise ValueError("expected a size with its unit, such as 2GB or 512MiB")
    return int(amount * _BYTES_PER[unit.lower()])


def level(value: object) -> float | str:
    if str(value).strip().lower() == "fit":
        return "fit"
    try:
        return number(value)
    except ValueError:
        raise ValueError("expected 'fit' or a number in the map's unit") from None


def choice(*allowed: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        if (word := str(value).strip().lower()) not in allowed:
            raise ValueError(f"expected one of {', '.join(allowed)}")
        return word

    return parse


def switch(value: object) -> bool:
    if value not in (True, False):
        raise ValueError("expected true or false, without quotes")
    return bool(value)


def text(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float | os.PathLike):
        raise ValueError("expected text")
    if not str(value):
        raise ValueError("expected a value, but it is empty")
    return str(value)


def texts(value: object) -> tuple[str, ...]:
    return tuple(map(text, value if isinstance(value, list | tuple) else [value]))


def whole(value: object) -> int:
    if (amount := number(value)) < 0 or not amount.is_integer():
        raise ValueError("expected a whole number, 0 or more")
    return int(amount)


def _items(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else list(str(value).split(","))


def two_names(value: object) -> tuple[str, ...]:
    if len(names := tuple(str(item).strip() for item in _items(value))) != 2:
        raise ValueError("expected two names or numbers of columns, such as RA,DEC")
    return names


def names(value: object) -> tuple[str, ...]:
    """The names of bands. Each becomes a folder, and a part of a column's name."""
    found = tuple(str(item).strip() for item in _items(value))
    if not all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,39}", name) for name in found):
        raise ValueError("expected short names of letters and digits, such as 250,350,500")
    if len({name.lower() for name in found}) < len(found):
        raise ValueError("expected a different name for each band")
    return found


def acronym(value: object) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.+/-]{0,23}", word := text(value)):
        raise ValueError("expected one short word of letters and digits, such as S2CLS or H-ATLAS")
    return word


def colours(value: object) -> tuple[float, ...]:
    if not any(fluxes := tuple(map(number, _items(value)))):
        raise ValueError("expected a flux for each band, not all 0, such as 1,0.8,0.4")
    return fluxes


def edges(value: object) -> tuple[float, ...]:
    values = tuple(map(positive, _items(value)))
    if len(values) < 2 or values != tuple(sorted(set(values))):
        raise ValueError("expected two or more rising fluxes, such as 2,3,5,10")
    return values


def schechter(value: str) -> tuple[float, float, float] | None:
    """N0, S0 and ALPHA, or None if `value` is a file's name."""
    kind, _, rest = value.partition(":")
    if kind.strip().lower() != "schechter":
        return None
    try:
        amount, knee, slope = rest.split(",")
        return positive(amount), positive(knee), between(-5, 5)(slope)
    except ValueError:
        raise ValueError("expected schechter:N0,S0,ALPHA, such as schechter:1800,2,-2") from None


def counts(value: object) -> str:
    schechter(text(value))
    return text(value)
