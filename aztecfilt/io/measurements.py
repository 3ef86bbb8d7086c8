"""Measurements as text, with the digits that their errors allow.

An error keeps two significant digits, and its value ends at the same decimal place.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from aztecfilt.model.images import Floats

MISSING = "--"
PLAIN_EXPONENTS = range(-5, 6)  # of a last digit. Others get a power of ten.
USUAL_POSITION_DECIMALS = 5  # of a degree, which is 0.036″, where no error is known
_ARCSEC_PER_DEGREE = 3600


def decimals_for(error: float) -> int:
    """The decimal place of a positive error's second digit: 2 for 0.34, and -1 for 340."""
    # Formatting rounds first, so that 0.0996 counts as 0.10.
    exponent = int(f"{error:.1e}".partition("e")[2])
    return 1 - exponent


def column_decimals(errors: ArrayLike, usual: int) -> int:
    """The decimals that the smallest of these errors needs, or `usual` if none is known."""
    values: Floats = np.ma.filled(np.ma.asarray(errors, float), np.nan)
    known = values[np.isfinite(values) & (values > 0)]
    return max(decimals_for(known.min()), 0) if known.size else usual


def position_decimals(errors: ArrayLike) -> int:
    """The decimals of a degree for positions with this error, or these errors, in arcsec."""
    degrees = np.ma.asarray(errors, float) / _ARCSEC_PER_DEGREE
    return column_decimals(degrees, USUAL_POSITION_DECIMALS)


def rounded(error: float, values: Sequence[float]) -> tuple[list[str], int]:
    """The values to the second digit of `error`, and the power of ten that was taken from all."""
    decimals = decimals_for(error)
    power = 0
    if -decimals not in PLAIN_EXPONENTS:
        power = math.floor(math.log10(max(error, *map(abs, values))))
    decimals += power
    texts = [f"{round(value / 10.0**power, decimals):z.{max(decimals, 0)}f}" for value in values]
    return texts, power


def alone(value: float, form: str = ".4g") -> str:
    """A value with no error, in this format. Only an extreme one gets a power of ten."""
    if not math.isfinite(value):
        return MISSING
    text = format(value, "z" + form)
    mantissa, _, power = text.partition("e")
    if not power:
        return text
    if int(power) in PLAIN_EXPONENTS:
        return np.format_float_positional(float(text), trim="-")
    return f"{mantissa}e{int(power)}"


def with_error(value: float, error: float) -> str:
    """Such as `12.3 ± 1.1` or `(1.234 ± 0.022)e-7`. With no usable error, the value alone."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return alone(value)
    (middle, spread), power = rounded(error, [value, error])
    return f"({middle} ± {spread})e{power}" if power else f"{middle} ± {spread}"


def with_interval(value: float, low: float, high: float) -> str:
    """Such as `2.0 +1.5/-1.0`, to the second digit of half the interval."""
    if not (math.isfinite(value + low + high) and high > low):
        return alone(value)
    (middle, above, below), power = rounded((high - low) / 2, [value, high - value, value - low])
    text = f"{middle} +{above}/-{below}"
    return f"({text})e{power}" if power else text


def as_limit(limit: float) -> str:
    """An upper limit to two digits, such as `< 5.6`."""
    if not 0 < limit < math.inf:
        return MISSING
    (text,), power = rounded(limit, [limit])
    return f"< {text}e{power}" if power else f"< {text}"
