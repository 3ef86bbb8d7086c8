"""Small images around the sources."""

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.model.records import Catalog
from aztecfilt.runtime.planes import read

SIDE = 31  # samples across a stamp
RADIUS = 3  # FWHM
RESIDUAL_LIMIT = 5.0  # the S/N at the ends of a residual's colour scale


def stamps(plane: Plane, x: Floats, y: Floats, steps: Floats) -> Floats:
    """[source, row, column]. `steps` turns an offset in samples into one in the plane's pixels."""
    dx, dy = np.tensordot(steps, np.broadcast_arrays(*offsets(SIDE // 2)), 1)
    reach, result = (
        int(np.abs([dx, dy]).max()) + 2,
        np.full((len(x), SIDE, SIDE), np.nan, np.float32),
    )
    for index in np.flatnonzero(np.isfinite(x + y)):
        box = Box(int(y[index]), int(y[index]) + 1, int(x[index]), int(x[index]) + 1).grown(reach)
        inside = box.overlap(Box.whole(plane.shape))
        if all(inside.shape):
            patch = np.full(box.shape, np.nan, np.float32)
            patch[inside.within(box)] = read(plane, inside)
            places = np.rint([y[index] - box.y0 + dy, x[index] - box.x0 + dx]).astype(int)
            result[index] = patch[tuple(places)]
    return result


def source_stamps(calibrated: Calibrated, catalog: Catalog, count: int) -> Floats:
    """[source, (S/N, residual), row, column] of the first entries, each scaled to ±1."""
    x, y = catalog.x[:count], catalog.y[:count]
    steps = np.eye(2) * RADIUS * calibrated.filter.psf.shape.fwhm / (SIDE // 2)
    snr = (catalog.amplitude / catalog.amplitude_error)[:count, None, None]
    before, after = (
        stamps(plane, x, y, steps) for plane in (snr_plane(calibrated), catalog.residual)
    )
    return np.stack([before / snr, after / RESIDUAL_LIMIT], axis=1)
