"""Which of a table's columns belong to one quantity, and which of its fluxes need a caveat.

A column's kind comes before any band in its name: `flux_err_250` is the error of `flux_250`.
"""

import re

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.catalog.upper_limits import DETECTED_SNR, upper_limit
from aztecfilt.model.images import Floats, Mask

_FLUX = re.compile(r"flux(_(?!scale).*)?")
_POINT_FLUX = re.compile(r"flux(_deboosted|_post|_limit)?(?P<band>_.+)?")


def companion(table: Table, name: str, word: str) -> str | None:
    """The column with this word after the quantity: flux_err for flux, flux_err_a for flux_a."""
    parts = name.split("_")
    for split in range(len(parts), 0, -1):
        other = "_".join([*parts[:split], word, *parts[split:]])
        if other in table.colnames and table[other].dtype.kind == table[name].dtype.kind == "f":
            return other
    return None


def interval(table: Table, name: str) -> list[str]:
    """The columns of its lower and upper end, or none."""
    low = companion(table, name, "lo")
    high = companion(table, name, "hi")
    # Beside a plain flux, those two are the edges of a bin.
    return [low, high] if low and high and name != "flux" else []


def companions(table: Table, name: str) -> list[str]:
    """Its error and any limit, or else the two ends of its interval."""
    if not (error := companion(table, name, "err")):
        return interval(table, name)
    limit = companion(table, name, "limit")
    return [error, limit] if limit and _FLUX.fullmatch(name) else [error]


def resolved(table: Table, name: str) -> Mask:
    """The rows in which this column gives a point's flux for a source that is resolved."""
    none = np.zeros(len(table), bool)
    if table[name].dtype.kind != "f" or not (point := _POINT_FLUX.fullmatch(name)):
        return none
    values = np.asarray(table[name])
    flags = table.columns.get("flags" + (point["band"] or ""))
    if flags is not None and flags.dtype.kind in "iuf":
        # A merged catalog has NaN for the flags of a band that a field lacks.
        bits = np.nan_to_num(np.asarray(flags)).astype(int)
        return np.isfinite(values) & (bits & Flag.RESOLVED > 0)
    if total := companion(table, name, "total"):
        return np.abs(np.asarray(table[total]) - values) > 0
    return none


def limits(table: Table, name: str) -> Floats:
    """The upper limit of each flux that is no detection, and NaN for the other rows."""
    if not (_FLUX.fullmatch(name) and (error := companion(table, name, "err"))):
        return np.full(len(table), np.nan)
    values = np.asarray(table[name])
    errors = np.asarray(table[error])
    stored = companion(table, name, "limit")
    with np.errstate(all="ignore"):
        limit = np.asarray(table[stored]) if stored else upper_limit(values, errors)
    # A limit on a point does not bound the flux of a resolved source.
    return np.where((values < DETECTED_SNR * errors) & ~resolved(table, name), limit, np.nan)
