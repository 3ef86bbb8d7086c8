"""What a reader of the catalog should know about an entry."""

import enum
from dataclasses import replace

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import BeamShape, principal_variances
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.sources.allowance import CHANCE_SQUARE, EXTENT_PRICE, circles, exposure
from aztecfilt.sources.components import POINT, Sources, gradients
from aztecfilt.sources.coupling import own_blocks
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.neighbours import marked, pairs
from aztecfilt.sources.scores import Scores
from aztecfilt.sources.uncertainty import Measured

# The catalog's format defines these three: distances in FWHM, and a ratio of fluxes.
_BLENDED_WITHIN, _BRIGHT_WITHIN, _BRIGHT_RATIO = 2.0, 5.0, 10.0
# The share of observed pixels around a source that lies one FWHM from a straight edge.
_NEAR_EDGE = 0.975
_PINNED_CHI_SQUARED = 4.0  # a pull of 2σ, where a source that is free to move has none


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


def placement_flags(points: Sources, observed: Floats, beam: BeamShape) -> Integers:
    """`observed` is the share of the pixels around each source that have data."""
    this, other, distance = pairs(points.x, points.y, beam, _BRIGHT_WITHIN)
    outshone = points.strength[other] > _BRIGHT_RATIO * points.strength[this]
    return (
        Flag.BLENDED * marked(len(points), this[distance < _BLENDED_WITHIN])
        + Flag.NEAR_EDGE * (observed < _NEAR_EDGE)
        + Flag.NEAR_BRIGHT * marked(len(points), this[outshone])
    )


def shape_flags(found: Extraction, measured: Measured, scores: Scores) -> Integers:
    sources, beam = found.sources, found.scene.beam
    # Here a source's own beam error counts too.
    allowance = exposure(sources, np.zeros(len(sources)), sources, found.snr, beam).allowance()
    differs = _differs_from_a_point(found, measured, scores, allowance)
    wider = principal_variances(beam.relative(sources.extent)).sum(axis=1) > 0
    unexplained = _fits_badly(found, allowance)
    return (
        Flag.POOR_FIT * (differs | unexplained)
        + Flag.RESOLVED * (differs & wider)
        + Flag.NO_MODEL_FITS * unexplained
    )


def _differs_from_a_point(
    found: Extraction, measured: Measured, scores: Scores, allowance: Floats
) -> Mask:
    """Whether each source's extent passes the test."""
    sources, wide = found.sources, found.sources.is_gaussian
    if not wide.any():
        return wide
    point_snr = measured.point / found.scene.error(sources.centres)
    # Neighbours that are free to move take a share of the gain, as they do of the extent's weight.
    extent, covariance = sources.extent, measured.covariance[:, POINT:, POINT:]
    weights = (np.linalg.inv(covariance) * sources.amplitude[:, None, None] ** 2, scores.precision)
    blended, alone = (np.einsum("ni,nij,nj->n", extent, each, extent) for each in weights)
    gain = (found.snr**2 - point_snr**2) * np.minimum(blended / np.maximum(alone, 1e-30), 1)
    return wide & (gain > EXTENT_PRICE * allowance)


def _fits_badly(found: Extraction, allowance: Floats) -> Mask:
    """Sources that leave more than noise and the beam's error would, or that the edge pins."""
    scene, sources = found.scene, found.sources
    # One FWHM out, which is where a wrong shape shows most.
    step = 1 / scene.beam.widened_distance(np.ones(1), np.zeros(1), sources.extent)
    x, y, _ = circles(replace(sources, x=sources.x + step), sources, scene.beam)
    seen = np.mean(bilinear(found.residual_snr, x, y) ** 2, axis=1)
    pull = gradients(sources.overlaps(found.residual, 1), POINT)[:, 1:]
    pull /= (scene.error(sources) * scene.depth(sources) ** 2)[:, None]
    curvature = own_blocks(scene, sources, sources.parameters)[:, [1, 2], [1, 2]]
    corners = [scene.allows(sources.x + dx, sources.y + dy) for dx in (-1, 1) for dy in (-1, 1)]
    pinned = ~np.all(corners, axis=0) & ((pull**2 / curvature).sum(axis=1) > _PINNED_CHI_SQUARED)
    return pinned | (seen > CHANCE_SQUARE + allowance)
