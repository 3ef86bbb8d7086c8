"""What an astronomer would otherwise use, each set up as its documentation advises."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from aztecfilt.mock.mock_field import MockField
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Floats
from tests.library.tools import Figures, analyse, error_at, mock, nearest

# Columns x, y, flux and a score, by which the list is cut to the purity asked for.
Finder = Callable[[MockField], Floats]


def _aztecfilt(field: MockField) -> Floats:
    catalog = analyse(field, threshold=3).catalog
    return np.column_stack([catalog[name] for name in ("x", "y", "flux", "snr")])


def _inputs(field: MockField) -> tuple[Floats, Floats, Floats, float]:
    missing = field.coverage < 0.05
    error = np.where(missing, 1e3, field.weight.clip(1e-9) ** -0.5)
    return (
        np.where(missing, 0, field.signal).astype(float),
        error.astype(float),
        missing,
        field.settings.fwhm / field.settings.pixel_size,
    )


def _photutils(field: MockField) -> Floats:
    """Background2D, DAOStarFinder on the whitened map, then grouped PSF photometry with errors."""
    from astropy.table import Table
    from photutils.background import Background2D
    from photutils.detection import DAOStarFinder
    from photutils.psf import ImagePSF, PSFPhotometry, SourceGrouper

    data, error, missing, fwhm = _inputs(field)
    data = data - Background2D(data, 50, filter_size=3, mask=missing).background
    stars = DAOStarFinder(0.5, fwhm, sharpness_range=None, roundness_range=None)(
        data / error, mask=missing
    )
    start = Table({"x": stars["x_centroid"], "y": stars["y_centroid"], "flux": np.ones(len(stars))})
    start = start[error_at(field.coverage, start["x"], start["y"]) < 0.25**-0.5]
    side = 2 * round(1.5 * fwhm) + 1
    photometry = PSFPhotometry(
        ImagePSF(field.kernel), side, grouper=SourceGrouper(1.5 * fwhm), xy_bounds=fwhm / 2
    )
    fit = photometry(data, error=error, mask=missing, init_params=start)
    return np.column_stack(
        [fit["x_fit"], fit["y_fit"], fit["flux_fit"], fit["flux_fit"] / fit["flux_err"]]
    )


def _sep(field: MockField, threshold: float) -> Floats:
    """Background, the matched filter with the true kernel and errors, and corrected apertures."""
    import sep

    data, error, missing, fwhm = _inputs(field)
    data = data - sep.Background(data, mask=missing).back()
    kernel = np.ascontiguousarray(centred(field.kernel, 15))
    found = sep.extract(
        data, threshold, err=error, mask=missing, filter_kernel=kernel, deblend_cont=1e-4
    )
    x, y = found["x"], found["y"]
    radius, middle = 0.7 * fwhm, [len(field.kernel) // 2]
    share = sep.sum_circle(field.kernel, middle, middle, radius)[0][0]
    flux = sep.sum_circle(data, x, y, radius, err=error, mask=missing)[0] / share
    return np.column_stack([x, y, flux, found["cpeak"] / error_at(field.weight, x, y)])


# sep's threshold assumes white noise and also sets each footprint, so it gets the best of several.
FINDERS: dict[str, list[Finder]] = {
    "aztecfilt": [_aztecfilt],
    "photutils": [_photutils],
    "sep": [functools.partial(_sep, threshold=level) for level in (4, 6, 8, 10, 12, 14)],
}


def compare(finder: Finder, fields: int, purity: float = 0.95, **settings: Any) -> Figures:
    """Within 30% coverage. An entry is true if it is the best within half a FWHM of a source."""
    entries, sources = [], 0
    for seed in range(fields):
        field = mock(seed=seed, realizations=10, **settings)
        x, y, flux = np.array(field.sources)[
            :, error_at(field.coverage, *field.sources[:2]) < 0.3**-0.5
        ]
        with warnings.catch_warnings(action="ignore"):
            found = finder(field)
        found = found[np.isfinite(found).all(axis=1)]
        found = found[error_at(field.coverage, found[:, 0], found[:, 1]) < 0.3**-0.5]
        found = found[np.argsort(-found[:, 3])]
        truth = np.rec.fromarrays([x, y, flux], names=["x", "y", "flux"])
        distance, match = nearest(truth, found[:, 0], found[:, 1])
        true = distance < field.settings.fwhm / field.settings.pixel_size / 2
        first = np.unique(np.where(true, match["flux"], -1), return_index=True)[1]
        true &= np.isin(np.arange(len(found)), first)
        entries.append(
            np.column_stack([found[:, 3], true, found[:, 2] - match["flux"], match["flux"]])
        )
        sources += len(x)
    rows = np.concatenate(entries)
    rows = rows[np.argsort(-rows[:, 0])]
    pure = np.flatnonzero(np.cumsum(rows[:, 1]) >= purity * np.arange(1, len(rows) + 1))
    kept = rows[: pure[-1] + 1 if len(pure) else 0]
    # Fluxes are compared on sources that every finder sees, so that selection plays no part.
    bright = rows[(rows[:, 1] > 0) & (rows[:, 3] > 4)]
    low, middle, high = np.percentile(bright[:, 2], [16, 50, 84])
    return {"completeness": kept[:, 1].sum() / sources, "bias": middle, "scatter": (high - low) / 2}
