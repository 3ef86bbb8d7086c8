"""Figures from observed maps, each run with no options."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from aztecfilt.commands import stages
from aztecfilt.commands.publication import Context
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.robust import robust_width
from aztecfilt.runtime.workspace import Workspace
from tests.library.tools import Figures

POOR_FIT, NO_MODEL_FITS = 8, 512


def reduce(source: Path, folder: Path, **settings: Any) -> Any:
    """The catalog, whose `meta` names the map and the folder of its products."""
    with Workspace() as workspace:
        stages.run(Context(Settings(plots=False, **settings), workspace), str(source), folder)
    catalog = Table.read(folder / "catalog.fits", hdu=1)
    catalog.meta.update(map=source, folder=folder)
    return catalog


def positions(catalog: Any) -> Any:
    return SkyCoord(catalog["ra"], catalog["dec"])


def _plane(catalog: Any, product: str, name: str) -> Any:
    return fits.getdata(catalog.meta["folder"] / product, name, memmap=False)


def pointing(catalog: Any) -> Figures:
    """A TolTEC pointing, against its pipeline's own fit."""
    cards = {k.upper(): v for k, v in fits.getheader(catalog.meta["map"], "signal_I").items()}
    first, snr = catalog[0], _plane(catalog, "calibrated.fits", "SNR")
    snr = np.where(_plane(catalog, "calibrated.fits", "FRACTION") > 0.05, snr, np.nan)
    lower, _, upper = (robust_width(part[np.isfinite(part)]) for part in np.array_split(snr, 3))
    offset = first["azoffset"] - cards["POINTING.X_T"], first["eloffset"] - cards["POINTING.Y_T"]
    return {
        "flux_ratio": first["flux"] / cards["POINTING.AMP"],
        "offset": np.hypot(*offset),
        "entries": ((catalog["snr"] > 5) & (catalog["coverage"] > 0.3)).sum(),
        "lower_width": lower,
        "upper_width": upper,
    }


def recurrence(one: Any, other: Any, radius: float) -> Figures:
    """Of the sources above 6σ in `one`, where both maps have over 50% coverage."""
    fraction = _plane(other, "calibrated.fits", "FRACTION")
    wcs = WCS(fits.getheader(other.meta["folder"] / "calibrated.fits", "FRACTION"))
    rows, columns = wcs.world_to_array_index(positions(one))
    there = fraction[rows.clip(0, fraction.shape[0] - 1), columns.clip(0, fraction.shape[1] - 1)]
    bright = one[(one["coverage"] > 0.5) & (there > 0.5) & (one["snr"] > 6)]
    row, apart, _ = positions(bright).match_to_catalog_sky(positions(other))
    recurs = apart.arcsec < radius
    ratio = np.median(bright["flux"][recurs] / other["flux"][row[recurs]])
    return {"sources": len(bright), "recur": recurs.sum(), "flux_ratio": ratio}


def around_extended(catalog: Any, centre: Any, size: float) -> Figures:
    """Entries on an object of radius `size` arcsec, and compact sources out to four times that.

    Those are points, or Gaussians smaller than the beam that fit well.
    """
    apart, poor = positions(catalog).separation(centre).arcsec, catalog["flags"] & POOR_FIT > 0
    on, beam = (
        np.flatnonzero(apart < size),
        fits.getval(catalog.meta["folder"] / "psf.fits", "FWHM", 1),
    )
    small = np.ma.filled(catalog["size_major"], np.inf) < beam
    compact = ~poor | (small & (catalog["flags"] & NO_MODEL_FITS == 0))
    return {
        "entries": len(on),
        "flagged": float(poor[on[0]]),
        "points_near": ((apart > size) & (apart < 4 * size) & compact & (catalog["snr"] > 5)).sum(),
    }


NGC_5584 = SkyCoord("14h22m23.8s -00d23m16s"), 100.0
SGR_A = SkyCoord("17h45m40.04s -29d00m28.1s"), 90.0


def recurrence_at_the_rim(one: Any, other: Any, radius: float) -> Figures:
    """Of the entries above 5σ at 10 to 30% coverage in `one`, those that `other` lists too."""
    rim = one[(one["coverage"] < 0.3) & (one["snr"] > 5)]
    apart = positions(rim).match_to_catalog_sky(positions(other))[1]
    return {"sources": len(rim), "recur": (apart.arcsec < radius).sum()}
