"""What one map brings to a coadd: its zero level, its true depth and its bright sources."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.coadd.matching import LEAST_SNR, MOST_SOURCES
from aztecfilt.fitting.sources import FLUX
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Observation
from aztecfilt.model.settings import Settings
from aztecfilt.reduction.bright_fit import BrightFit


@dataclass(frozen=True, eq=False)
class Appraisal:
    """In the map's unit. `error` is that of a point's amplitude where the relative weight is 1.

    `sources` is [source, (x, y, amplitude, S/N)], the most significant first. They were sought
    on so many `pixels`.
    """

    level: float
    error: float
    sources: Floats
    pixels: int


def appraise(observation: Observation, fit: BrightFit, settings: Settings) -> Appraisal:
    bright, snr = fit.bright, fit.fit.snr
    rows, columns = (np.rint(v).astype(int) for v in (bright.y, bright.x))
    box, sample = observation.sample, observation.fraction[observation.sample.slices]
    fraction = sample[
        (rows - box.y0).clip(0, len(sample) - 1), (columns - box.x0).clip(0, sample.shape[1] - 1)
    ]
    # As a point's, so that a night out of focus shows as faint.
    scene = fit.fit.scene
    point = scene.correlation.centre(scene.mix(fit.fit.sources), bright.extent)[:, 0]
    sources = np.column_stack([bright.x, bright.y, bright.amplitude * point, snr])
    sources = sources[
        (bright.amplitude > 0) & (snr > LEAST_SNR) & (fraction > settings.min_coverage)
    ]
    sources = sources[np.argsort(-sources[:, 3])[:MOST_SOURCES]]
    return Appraisal(
        bright.level, fit.unit_error, sources, int((sample > settings.min_coverage).sum())
    )


def fluxes_at(fit: BrightFit, x: Floats, y: Floats) -> Floats:
    """[(amplitude, error), place] of points at these pixels. The error is infinite off the fit."""
    at, scene, result = fit.in_scene(x, y), fit.fit.scene, np.full((2, len(x)), np.inf)
    at = at[known := scene.allows(at.x, at.y)]
    amplitude = at.gradients(scene.numerator, FLUX)[:, 0] / scene.depth(at) ** 2
    result[:, known] = np.array([amplitude, scene.error(at)]) * fit.unit
    return result
