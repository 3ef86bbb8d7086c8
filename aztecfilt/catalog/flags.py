"""What a reader of the catalog should know about an entry."""

import enum

import numpy as np

from aztecfilt.catalog.crowding import Crowding
from aztecfilt.catalog.fluxes import Measured, extent_gain
from aztecfilt.detection.scores import Scores
from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.detection.windows import Window
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import CHANCE_SQUARE, Misfit, mean_square
from aztecfilt.fitting.neighbours import marked, pairs
from aztecfilt.fitting.sources import POINT, POSITION, Sources
from aztecfilt.model.geometry import principal_variances
from aztecfilt.model.images import Integers, Mask
from aztecfilt.numerics.interpolation import bilinear

# The catalog's format defines these three: distances in FWHM, and a ratio of fluxes.
_BLENDED_WITHIN, _BRIGHT_WITHIN, _BRIGHT_RATIO = 2.0, 5.0, 10.0
# The share of observed pixels around a source that lies one FWHM from a straight edge.
_NEAR_EDGE = 0.975
_PINNED_CHI2 = 4.0  # a gradient of 2σ, where a source that is free to move has none
# The search parts nine blends in ten, so this leaves one entry in a thousand wrongly resolved.
_LIKELY_BLEND = 0.01


class Flag(enum.IntFlag):
    BLENDED = 1
    NEAR_EDGE = 2
    NEAR_BRIGHT = 4
    POOR_FIT = 8
    DEBOOSTED_TO_ZERO = 16
    OFF_MAP = 32
    DUPLICATE = 64
    RESOLVED = 128
    ON_RIDGE = 256
    NO_MODEL_FITS = 512
    VARIABLE = 1024
    ENVELOPE = 2048
    NOT_CONVERGED = 4096


def placement_flags(points: Sources, window: Window) -> Integers:
    this, other, distance = pairs(points.x, points.y, window.scene.beam, _BRIGHT_WITHIN)
    outshone = np.abs(points.amplitude[other]) > _BRIGHT_RATIO * np.abs(points.amplitude[this])
    return (
        Flag.BLENDED * marked(len(points), this[distance < _BLENDED_WITHIN])
        + Flag.NEAR_EDGE * (bilinear(window.surroundings, points.x, points.y) < _NEAR_EDGE)
        + Flag.NEAR_BRIGHT * marked(len(points), this[outshone])
    )


def shape_flags(fit: Fit, measured: Measured, scores: Scores) -> Integers:
    sources, beam = fit.sources, fit.scene.beam
    # Here a source's own beam error counts too.
    variance = 1 + Misfit.at(sources, np.zeros(len(sources)), sources, fit.snr, beam).least
    gain = extent_gain(fit, measured, scores)
    differs = gain > EXTENT_CHI2 * variance
    resolved = differs & (principal_variances(beam.relative(sources.extent)).sum(axis=1) > 0)
    crowding = Crowding(fit, measured.point / measured.point_error)
    resolved[resolved] = crowding.blend_chance(resolved, gain[resolved]) < _LIKELY_BLEND
    unexplained = (mean_square(fit) > CHANCE_SQUARE + variance) | _is_pinned(fit)
    # A point that asks for an extent, though the search could settle on none.
    even = ~sources.is_gaussian & ~fit.scene.is_at_gap(sources)
    unexplained |= even & (scores.chi2 > EXTENT_CHI2 * (1 + variance))
    return (
        Flag.POOR_FIT * (differs | unexplained)
        + Flag.RESOLVED * resolved
        + Flag.NO_MODEL_FITS * unexplained
        + Flag.NOT_CONVERGED * fit.is_stalled
    )


def _is_pinned(fit: Fit) -> Mask:
    """The sources that would move on, beyond the edge of the searched area."""
    scene, sources = fit.scene, fit.sources
    pinned = scene.is_at_rim(sources)
    sources = sources[pinned]
    gradient = sources.gradients(fit.residual, POINT)[:, POSITION]
    gradient /= (scene.noise_at(sources) * scene.depth(sources))[:, None]
    curvature = -scene.correlation.centre(scene.mix(sources), 2 * sources.extent, 2)[:, [3, 5]]
    pinned[pinned] = (gradient**2 / curvature).sum(axis=1) > _PINNED_CHI2
    return pinned
