"""What the stages are given for a file of the mock sky, judged without running them."""

import logging
from logging.handlers import BufferingHandler

import numpy as np
from astropy.table import Table
from scipy import ndimage

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.opening import open_field
from aztecfilt.io.products import provenance
from aztecfilt.io.products.table_formats import header_values
from aztecfilt.model.settings import Settings, parse_values
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.runtime.workspace import Workspace
from tests.io.sky import SOURCES


def opened_with(path, *options):
    """The open field and its reduction. Each flag of `options` has a value."""
    given = dict(zip((flag[2:] for flag in options[::2]), map(str, options[1::2]), strict=True))
    settings = Settings(**parse_values(given))
    opened = open_field(Reader(), str(path), settings)
    return opened, Reduction(opened.field, settings, Workspace(1))


def as_read(path, *options):
    """A catalog by plain least squares, from the pixels, weights, template, unit and WCS as read.

    Its `meta` has the cards that describe the input, and the warnings as "log".
    """
    kept, logger = BufferingHandler(100), logging.getLogger("aztecfilt")
    logger.addHandler(kept)
    try:
        opened, reduction = opened_with(path, *options)
        observation, psf, sky = reduction.observation, reduction.psf, opened.sky
    finally:
        logger.removeHandler(kept)
    x, y = sky.coordinates.pixels_of_icrs(SOURCES)
    (amplitude, moved_x, moved_y), error = _fitted(observation, psf.image, x, y)
    ra, dec = sky.coordinates.icrs(x + moved_x / amplitude, y + moved_y / amplitude)
    flux = amplitude * sky.unit.to_flux(psf.solid_angle, observation.grid.area)
    log = "\n".join(f"{each.levelname.lower()}: {each.getMessage()}" for each in kept.buffer)
    return Table(
        {"ra": ra, "dec": dec, "flux": flux, "snr": amplitude / error},
        units={"ra": "deg", "dec": "deg", "flux": sky.unit.flux_unit},
        meta={**header_values(provenance.inputs(opened)), "log": log},
    )


def _fitted(observation, template, x, y):
    """[(A, A δx, A δy), source] and each A's error. The fit must leave only noise."""
    rows, columns = np.nonzero(observation.weight)
    root, middle = np.sqrt(observation.weight[rows, columns], dtype=float), len(template) // 2

    def placed(dx, dy):
        at = rows - (y + dy)[:, None] + middle, columns - (x + dx)[:, None] + middle
        return ndimage.map_coordinates(template.astype(float), at)

    slopes = [(placed(*step) - placed(*-step)) / 0.1 for step in 0.05 * np.eye(2)]
    design = (np.vstack([placed(0, 0), *slopes, np.ones(len(root))]) * root).T
    data, covariance = observation.data[rows, columns] * root, np.linalg.inv(design.T @ design)
    solution = covariance @ design.T @ data
    residual = data - design @ solution
    assert np.abs(residual).max() < 7 * residual.std()
    return solution[:-1].reshape(3, -1), residual.std() * np.sqrt(covariance.diagonal()[: len(x)])
