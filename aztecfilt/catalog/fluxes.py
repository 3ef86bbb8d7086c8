"""The flux of a point in each fitted source's place, and what its extent adds to that."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.detection.candidates import COUPLED
from aztecfilt.detection.scores import Scores
from aztecfilt.fitting.covariance import amplitude_variance
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import marked, within
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import EXTENT, FLUX, GAUSSIAN
from aztecfilt.fitting.weighted_blocks import gaussian_blocks
from aztecfilt.model.images import Floats, Mask

# The change of D over one FWHM, as a share, under which the coverage is as good as even.
_EVEN = 0.1


@dataclass(frozen=True, eq=False)
class Measured:
    """`covariance` is [source, i, j] of the sources' values.

    `point` is the amplitude of a point fitted in each source's place, and `point_error` its 1σ.
    """

    covariance: Floats
    point: Floats
    point_error: Floats


def is_uneven(fit: Fit) -> Mask:
    """The sources whose errors need the true weights: Gaussians, and those at a hole or a step."""
    scene = fit.scene
    sources = fit.sources
    depth = scene.depth(sources)
    step = scene.beam.fwhm / 2
    uneven = sources.is_gaussian | (scene.observed[sources.pixels] < 1 - _EVEN**2)
    for dx, dy in ((step, 0), (-step, 0), (0, step), (0, -step)):
        uneven |= np.abs(scene.depth(sources.shifted(dx, dy)) / depth - 1) > _EVEN / 2
    return uneven


def measure(fit: Fit, covariance: Floats) -> Measured:
    """The flux of a point at each source. For a Gaussian, that is a point's fit to its light."""
    scene = fit.scene
    sources = fit.sources
    wide = sources.is_gaussian
    point = sources.amplitude.copy()
    error = np.sqrt(amplitude_variance(covariance))
    if wide.any():
        gaussians = sources[wide]
        centres = gaussians.with_extent(0)
        # N at each centre is the Gaussian's own overlap with a point there, plus the residual's N.
        overlap = gaussian_blocks(scene, gaussians)[:, 0, GAUSSIAN] * scene.depth(gaussians) ** 2
        of_residual = centres.gradients(fit.residual, FLUX)[:, 0]
        point[wide] = (gaussians.amplitude * overlap + of_residual) / scene.depth(centres) ** 2
        error[wide] = scene.error(centres) * _blending(fit)
    return Measured(covariance, point, error)


def _blending(fit: Fit) -> Floats:
    """The factor by which its neighbours' fluxes raise each Gaussian's error.

    Their shapes are held, or two pieces of one cloud would each seem to be insignificant.
    """
    sources = fit.sources
    wide = sources.is_gaussian
    nearby = marked(len(sources), within(sources, sources[wide], fit.scene.beam, COUPLED)[0])
    free = Free.first(np.where(nearby, FLUX, 0))
    variance = Problem([fit], [free]).covariance().of_each(free.numbers[:, :FLUX])[wide, 0, 0]
    return np.sqrt(np.abs(variance)) * fit.snr[wide] / np.abs(sources.amplitude[wide])


def extent_gain(fit: Fit, measured: Measured, scores: Scores) -> Floats:
    """The χ² that each source's extent removes, with its neighbours free."""
    sources = fit.sources
    wide = sources.is_gaussian
    gain = np.zeros(len(sources))
    extent = sources.extent[wide]
    point_snr = measured.point[wide] / fit.scene.error(sources[wide].with_extent(0))
    # Neighbours take the same share of the gain as they do of the extent's weight.
    precision = np.linalg.pinv(measured.covariance[wide, EXTENT, EXTENT])
    blended = np.einsum("ni,nij,nj->n", extent, precision, extent)
    alone = np.einsum("ni,nij,nj->n", extent, scores.precision[wide], extent)
    share = np.minimum(blended / np.maximum(alone, 1e-30), 1)
    gain[wide] = (fit.snr[wide] ** 2 - point_snr**2) * share
    return gain
