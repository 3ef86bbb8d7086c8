"""What one map brings to a coadd: its zero level, its true depth and its bright sources."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.coadding.matching import LEAST_SNR, MOST_SOURCES
from aztecfilt.coadding.weights import white_error
from aztecfilt.fitting.sources import FLUX
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Observation
from aztecfilt.model.settings import Settings
from aztecfilt.reduction.bright_fit import BrightFit


@dataclass(frozen=True, eq=False)
class Appraisal:
    """A summary of one map, in its own unit. `level` is its zero level.

    `error` is that of a point's amplitude where the relative weight is 1, and `white_error` is
    the part of it that white noise gives. `sources` is [source, (x, y, amplitude, S/N)], with the
    most significant first. `pixels` is the area searched.
    """

    level: float
    error: float
    white_error: float
    sources: Floats
    pixels: int


def appraise(observation: Observation, fit: BrightFit, settings: Settings) -> Appraisal:
    bright = fit.bright
    snr = fit.fit.snr
    box = observation.sample
    sample = observation.fraction[box.slices]
    height, width = sample.shape
    rows = (np.rint(bright.y).astype(int) - box.y0).clip(0, height - 1)
    columns = (np.rint(bright.x).astype(int) - box.x0).clip(0, width - 1)
    fraction = sample[rows, columns]
    # Each amplitude is the one that a fit of a point gives, so a night out of focus shows as faint.
    scene = fit.fit.scene
    point = scene.correlation.centre(scene.mix(fit.fit.sources), bright.extent)[:, 0]
    sources = np.column_stack([bright.x, bright.y, bright.amplitude * point, snr])
    usable = (bright.amplitude > 0) & (snr > LEAST_SNR) & (fraction > settings.min_coverage)
    sources = sources[usable]
    sources = sources[np.argsort(-sources[:, 3])[:MOST_SOURCES]]
    pixels = int((sample > settings.min_coverage).sum())
    return Appraisal(bright.level, fit.unit_error, white_error(fit.filter), sources, pixels)


def fluxes_at(fit: BrightFit, x: Floats, y: Floats) -> Floats:
    """The amplitudes of points at these pixels and their errors, as [(amplitude, error), place].

    Both are infinite outside the fitted area.
    """
    at = fit.in_scene(x, y)
    scene = fit.fit.scene
    result = np.full((2, len(x)), np.inf)
    known = scene.allows(at.x, at.y)
    at = at[known]
    amplitude = at.gradients(scene.numerator, FLUX)[:, 0] / scene.depth(at) ** 2
    result[:, known] = np.array([amplitude, scene.error(at)]) * fit.unit
    return result
