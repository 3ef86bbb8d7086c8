"""Sizes on the sky: axes and angles for resolved sources, and a limit for the rest."""

import math

import numpy as np

from aztecfilt.catalog.fluxes import Measured
from aztecfilt.catalog.upper_limits import upper_limit
from aztecfilt.detection.scores import Scores
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import BEAM_ERROR
from aztecfilt.fitting.sources import EXTENT, GAUSSIAN, WIDEST, normal_blocks
from aztecfilt.model.geometry import FWHM_PER_SIGMA, PixelGrid, as_extents, as_matrices
from aztecfilt.model.images import Floats, Mask, Rows
from aztecfilt.model.records import SIZE

_LIMIT_CONFIDENCE = 0.95
_TRIAL_SIZES = 60  # A limit is interpolated between this many sizes.
_UNKNOWN_ANGLE = 180 / math.sqrt(12)  # the rms of an angle that could be anything


def sizes(fit: Fit, measured: Measured, scores: Scores, resolved: Mask, grid: PixelGrid) -> Rows:
    """A `SIZE` for each source, with its total in the scene's unit."""
    rows = np.full(len(resolved), np.nan, SIZE)
    rows["total"] = np.where(resolved, fit.sources.amplitude, measured.point)
    total_error = np.sqrt(np.abs(measured.covariance[:, 0, 0]))
    rows["total_error"] = np.where(resolved, total_error, measured.point_error)
    rows["limit"] = np.where(resolved, np.nan, _upper_limits(fit, measured, scores, grid))
    if resolved.any():
        covariance = measured.covariance[resolved, EXTENT, EXTENT]
        for name, values in ellipses(fit.sources.extent[resolved], covariance, grid).items():
            rows[name][resolved] = values
    return rows


def ellipses(extent: Floats, covariance: Floats, grid: PixelGrid) -> dict[str, Floats]:
    """The axes' FWHM in arcsec and the angle in degrees east of north, each with its error."""
    variances, axes = np.linalg.eigh(grid.matrix @ as_matrices(extent) @ grid.matrix.T)
    minor, major = np.moveaxis(grid.matrix.T @ axes, -1, 0)

    def error_of(first: Floats, second: Floats) -> Floats:
        """The error of firstᵀ·Σ·second, where Σ is the extent."""
        product = first[:, :, None] * second[:, None, :]
        slope = as_extents(product + product.mT) * [0.5, 1, 0.5]
        return np.sqrt(np.abs(np.einsum("ni,nij,nj->n", slope, covariance, slope)))

    result = {}
    for name, variance, axis in zip(
        ("minor", "major"), variances.clip(0).T, (minor, major), strict=True
    ):
        # Half of the 68% interval, which stays finite for an axis that is not resolved.
        spread = error_of(axis, axis)
        low = np.maximum(variance - spread, 0)
        result[name] = FWHM_PER_SIGMA * np.sqrt(variance)
        result[f"{name}_error"] = FWHM_PER_SIGMA * (np.sqrt(low + 2 * spread) - np.sqrt(low)) / 2
    turn = error_of(minor, major) / np.maximum(np.diff(variances)[:, 0], 1e-30)
    result["angle"] = np.degrees(np.arctan2(axes[:, 0, 1], axes[:, 1, 1])) % 180
    result["angle_error"] = np.minimum(np.degrees(turn), _UNKNOWN_ANGLE)
    return result


def _upper_limits(fit: Fit, measured: Measured, scores: Scores, grid: PixelGrid) -> Floats:
    """Upper limits on the FWHM of a round Gaussian, in arcsec, for a flat prior on its score."""
    scene = fit.scene
    sources = fit.sources
    round_unit = as_extents(np.linalg.inv(grid.matrix.T @ grid.matrix))
    weights = scores.precision @ round_unit
    precision = weights @ round_unit
    estimate = (weights * scores.extent).sum(axis=1) / precision
    blending = measured.point_error / scene.error(sources)
    error = blending * np.hypot(1, BEAM_ERROR * fit.snr) / np.sqrt(precision)
    highest = upper_limit(estimate, error, _LIMIT_CONFIDENCE)

    # The score grows ever more slowly with the true size, so the limit is read off that curve.
    widths = np.linspace(0, math.sqrt(WIDEST) * scene.beam.fwhm * grid.size, _TRIAL_SIZES)
    trials = np.outer((widths / FWHM_PER_SIGMA) ** 2, round_unit)
    mix = scene.mix(sources)
    limits = np.empty(len(sources))
    # Each source takes the curve of the part of the filter that has the largest share in it.
    main_part = mix.argmax(axis=1)
    for part, only_part in enumerate(np.eye(mix.shape[1])):
        slopes = scene.correlation.centre(np.tile(only_part, (len(trials), 1)), trials, 4)
        blocks = normal_blocks(slopes, GAUSSIAN)
        # The mean of kᵀΣk/2 for a unit extent under each size's power, and a point's variance.
        mean = -blocks[:, 0, EXTENT] @ round_unit / blocks[:, 0, 0]
        spread = round_unit @ blocks[0, EXTENT, EXTENT] @ round_unit - mean[0] ** 2
        curve = (mean[0] - mean) / spread
        limits[main_part == part] = np.sqrt(np.interp(highest[main_part == part], curve, widths**2))
    return limits
