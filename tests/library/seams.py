"""Sources that are injected on and beside the seams of a mosaic of four sectors."""

import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

from tests.library import known_noise
from tests.library.mosaics import FWHM, write_map
from tests.library.real import reduce
from tests.library.tools import gaussian, nearest

SIDE = 1600
SEAM = (SIDE - 1) / 2
# Each kind's peak over a pixel's white noise, and its width over the beam's.
KINDS = {"Point": (10.0, 1.0), "Resolved": (12.0, 2.5), "Very bright": (2000.0, 1.0)}
_STAMP = 30  # pixels from a source's centre


def _injected(random: np.random.Generator) -> Table:
    along = np.arange(40.0, SIDE - 40, 8 * FWHM)
    along = along[np.abs(along - SEAM) > 8 * FWHM]
    across = SEAM + random.normal(0, FWHM, (2, len(along)))
    x = np.r_[along, across[0]]
    y = np.r_[across[1], along]
    kinds = np.resize(["Point", "Resolved", "Point", "Very bright"], len(x))
    return Table({"x": x, "y": y, "kind": kinds})


def on_seams(seed: int) -> Table:
    """Each source's `kind`, the `entries` within two FWHM of it, and its flux's `pull`."""
    truth = _injected(np.random.default_rng(seed))
    image = known_noise.draw(
        lambda kx, ky: 1 + 0.02 / np.hypot(kx, ky).clip(1e-3), (SIDE,) * 2, seed
    )
    total = []
    for x, y, kind in truth.iterrows():
        peak, width = KINDS[kind]
        x0, y0 = int(x) - _STAMP, int(y) - _STAMP
        stamp = gaussian((2 * _STAMP + 1,) * 2, x - x0, y - y0, width * FWHM)
        image[y0 : y0 + len(stamp), x0 : x0 + len(stamp)] += peak * stamp
        total.append(peak * width**2)
    with tempfile.TemporaryDirectory() as name:
        catalog = reduce(write_map(Path(name, "map.fits"), image), Path(name), threshold=5)
    found = nearest(catalog, truth["x"], truth["y"])[1]
    apart = np.hypot(*(truth[axis].data[:, None] - catalog[axis].data for axis in "xy"))
    truth["entries"] = (apart < 2 * FWHM).sum(axis=1)
    truth["pull"] = (found["flux_total"].data - total) / found["flux_total_err"].data
    return truth
