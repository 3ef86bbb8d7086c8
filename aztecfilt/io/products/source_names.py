"""The names of sources, which the IAU asks to be made from their positions."""

import math
import re
from collections import Counter

from aztecfilt.model.images import Floats

# Under a beam this small, two sources could share a name that is given to the arcsec.
_FINE_NAMES_BELOW = 4.0  # arcsec
_NAME = re.compile(r"(?P<acronym>\S+ )?(?P<own>J\d{4}[\d.]*[-+][\d.]+[a-z]?|S\d{4,})")


def iau_name(ra: float, dec: float, extra_digits: int = 0) -> str:
    """Jhhmmss.s±ddmmss, truncated and not rounded, as the IAU asks."""

    def sexagesimal(value: float, digits: int) -> str:
        seconds, fraction = divmod(int(value * 3600 * 10**digits + 1e-6), 10**digits)
        whole = f"{seconds // 3600:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}"
        return f"{whole}.{fraction:0{digits}d}" if digits else whole

    sign = "-" if dec < 0 else "+"
    hours = sexagesimal(ra % 360 / 15, 1 + extra_digits)
    return f"J{hours}{sign}{sexagesimal(abs(dec), extra_digits)}"


def rank_name(rank: int) -> str:
    """For a source with no place on the sky."""
    return f"S{rank:04d}"


def sky_names(ra: Floats, dec: Floats, fwhm: float) -> list[str]:
    """Distinct names, with a digit more for each tenfold finer beam. `fwhm` is in arcsec."""
    extra_digits = max(math.ceil(math.log10(_FINE_NAMES_BELOW / fwhm)), 0)
    names = []
    taken: Counter[str] = Counter()
    for rank, place in enumerate(zip(ra, dec, strict=True), 1):
        name = iau_name(*place, extra_digits) if math.isfinite(sum(place)) else rank_name(rank)
        # A point may lie at the very centre of a wide source. The later one ends in b.
        names.append(name + chr(ord("a") + taken[name]) if taken[name] else name)
        taken[name] += 1
    return names


def with_acronym(name: str, acronym: str, replace: bool) -> str:
    """A name of another form, such as NGC 1275, stays as it is.

    So does one that already has an acronym, unless that is to be replaced.
    """
    parts = _NAME.fullmatch(name)
    if not parts or (parts["acronym"] and not replace):
        return name
    return f"{acronym} {parts['own']}"
