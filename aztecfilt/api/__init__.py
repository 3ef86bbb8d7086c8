"""The public functions. Each is a command, with objects in place of its files."""

from aztecfilt.api.light_curves import lightcurves
from aztecfilt.api.maps import coadd, find_sources, read, run
from aztecfilt.api.result import Result
from aztecfilt.api.tables import completeness, counts, export, photometry

__all__ = [
    "Result",
    "coadd",
    "completeness",
    "counts",
    "export",
    "find_sources",
    "lightcurves",
    "photometry",
    "read",
    "run",
]
