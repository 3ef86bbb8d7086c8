"""Point sources in millimetre and submillimetre maps, by the filter of Perera et al. 2013.

The names in `__all__` are the public API. Everything in the submodules is internal.
"""

from typing import TYPE_CHECKING, Any

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.version import __version__

if TYPE_CHECKING:
    from aztecfilt.api import (
        Result,
        coadd,
        completeness,
        counts,
        export,
        find_sources,
        lightcurves,
        photometry,
        read,
        run,
    )

__all__ = [
    "AztecfiltError",
    "Result",
    "__version__",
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


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command starts without numpy.
    if name in __all__:
        from aztecfilt import api

        return getattr(api, name)
    raise AttributeError(f"module 'aztecfilt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
