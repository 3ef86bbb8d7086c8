"""Number counts from a map's histograms (P(D); Scheuer 1957, Patanchon et al. 2009).

With ρ the filtered profile of a unit source, a pixel's characteristic function is

    exp(iωμ − ω²σ²/2 + ∫∫ (dN/dS) (e^{iωSρ} − 1 − iωSρ) dS d²x)

Each class of pixels has its own μ and σ, which take in the instrument's noise and the sources that
are too faint to skew it. ln dN/dlnS is a smooth curve through nodes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import least_squares
from scipy.special import kl_div

from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Floats
from aztecfilt.numerics.interpolation import sample
from aztecfilt.survey.deflections import Deflections

_FAINTEST = 0.3  # usual errors. Fainter sources are part of the Gaussian noise.
_NODES_A_DECADE = 8  # in flux
_CELLS_A_NODE = 3  # steps in the integral over flux
_BEND = 0.5  # the prior's rms change of the curve's slope from node to node
_FAINT_SLOPE = -1.2  # the prior's mean slope at the faint end
_SLOPE_RMS = 1.5  # and its rms there
_FEWEST_IN_CLASS = 25  # independent pixels
# Every bin is expected to hold this many independent pixels more than the model says, so that an
# artifact in an empty bin cannot steer the fit.
_ACCIDENTS = 0.003
_PROFILE_BINS = 48  # bins of √ρ from 0 to 1, in the integral over area
_SAMPLES_A_BEAM = 16  # samples of ρ across a FWHM


@dataclass(frozen=True, eq=False)
class FittedCounts:
    """ln dN/dlnS per pixel: its `values` at the `nodes` of ln S, and their `covariance`.

    `misfit` is the histograms' χ² beyond that of chance, for each independent pixel.
    """

    nodes: Floats
    values: Floats
    covariance: Floats
    misfit: float

    def between(self, edges: Floats) -> tuple[Floats, Floats]:
        """The sources per pixel in each bin of flux, and the derivatives by each of the values."""
        ends = np.log(edges).clip(self.nodes[0], self.nodes[-1])
        shares = (np.arange(64) + 0.5) / 64
        basis = _basis(self.nodes, ends[:-1, None] + np.outer(np.diff(ends), shares))
        numbers = np.exp(basis @ self.values) * np.diff(ends)[:, None] / len(shares)
        return numbers.sum(axis=1), np.einsum("bs,bsn->bn", numbers, basis)


def faintest_modelled(deflections: Deflections) -> float:
    return _FAINTEST * deflections.scale.error


def independent_pixels(deflections: Deflections) -> Floats:
    """The number of independent pixels in each class, or 0 if it has too few to be fitted."""
    number = deflections.histograms.sum(axis=1) / (deflections.responses**2).sum(axis=(1, 2))
    return np.where(number >= _FEWEST_IN_CLASS, number, 0)


def fit_counts(deflections: Deflections, beam: BeamShape) -> FittedCounts:
    model = _Model(deflections, beam)
    best = least_squares(model.residuals, model.start, model.jacobian, ftol=1e-6, max_nfev=200).x
    curve = slice(len(model.nodes))
    covariance = model.covariance(best)[curve, curve]
    return FittedCounts(model.nodes, best[curve], covariance, model.misfit(best))


def _basis(nodes: Floats, at: Floats) -> Floats:
    """The weights, as [..., node], that interpolate linearly between the nodes."""
    return np.stack([np.interp(at, nodes, own) for own in np.eye(len(nodes))], axis=-1)


def _profile(response: Floats, beam: BeamShape) -> tuple[Floats, Floats]:
    """The values that ρ takes, and the area in pixels of each."""
    cell = beam.axes[0] / _SAMPLES_A_BEAM
    middle = len(response) // 2
    dx, dy = offsets(int(middle / cell))
    values = sample(response, middle + cell * dx, middle + cell * dy).ravel()
    kind = np.floor(np.sign(values) * np.sqrt(np.abs(values)) * _PROFILE_BINS).astype(int)
    _, index, count = np.unique(kind, return_inverse=True, return_counts=True)
    return np.bincount(index, values) / count, count * cell**2


class _Model:
    """The histograms that given counts predict, and their misfit to those seen.

    The parameters are the nodes' values, then each class's μ, and then its ln σ, in usual errors.
    Histograms are counted in independent pixels, so that they weigh rightly against the prior.
    """

    def __init__(self, deflections: Deflections, beam: BeamShape) -> None:
        scale = deflections.scale
        independent = independent_pixels(deflections)
        classes = np.flatnonzero(independent)
        self._bins = scale.bins
        self._number = independent[classes, None]
        histograms = deflections.histograms[classes]
        weight = self._number / histograms.sum(axis=1, keepdims=True)
        self._seen = weight * histograms
        columns = (classes[:, None] * scale.bins + np.arange(scale.bins)).ravel()
        self._patches = deflections.patches[:, columns].multiply(weight.repeat(scale.bins)).tocsr()

        ends = math.log(faintest_modelled(deflections)), math.log(scale.top)
        count = round(_NODES_A_DECADE * (ends[1] - ends[0]) / math.log(10))
        self.nodes = np.linspace(*ends, count + 1)
        cuts = np.linspace(*ends, count * _CELLS_A_NODE + 1)
        cells = (cuts[1:] + cuts[:-1]) / 2
        step = self.nodes[1] - self.nodes[0]
        self._basis = _basis(self.nodes, cells)
        flux = np.exp(cells) / scale.error
        self._omega = 2 * np.pi * fft.rfftfreq(scale.bins, scale.step / scale.error)
        self._first = (scale.start + scale.step / 2) / scale.error
        self._exponents = np.array(
            [self._exponent(flux, *_profile(deflections.responses[n], beam)) for n in classes]
        ) * (cuts[1] - cuts[0])

        slopes = np.diff(np.eye(count + 1), axis=0) / step
        prior = np.vstack([slopes[0] / _SLOPE_RMS, np.diff(slopes, axis=0) / _BEND])
        self._prior = np.hstack([prior, np.zeros((count, 2 * len(classes)))])
        self._expected = np.eye(count)[0] * _FAINT_SLOPE / _SLOPE_RMS

        # The start is a power law through the catalog's number of sources above 5σ.
        density = max(int(np.sum(deflections.entries > 5 * scale.error)), 1) / deflections.area
        line = math.log(1.5 * density) - 1.5 * (self.nodes - math.log(5 * scale.error))
        middles = self._first + np.arange(scale.bins) * scale.step / scale.error
        means = self._seen @ middles / self._number[:, 0]
        self.start = np.concatenate(
            [line, means, np.log(0.8 * scale.errors[classes] / scale.error)]
        )

    def _exponent(self, flux: Floats, profile: Floats, area: Floats) -> Floats:
        """The exponent's integral over area, as [flux, ω], for one source in each pixel.

        The sign of ω is that of scipy's transform.
        """
        phases = (np.outer(self._omega, each * profile) for each in flux)
        return np.array([(np.exp(-1j * each) - 1 + 1j * each) @ area for each in phases])

    def _histograms(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The expected histograms, and their derivatives as [class × bin, parameter]."""
        values = parameters[: len(self.nodes)]
        mean, log_sigma = parameters[len(self.nodes) :].reshape(2, -1, 1)
        density = np.exp(np.minimum(self._basis @ values, 20))
        by_class = np.eye(len(mean))[:, :, None]
        by_node = np.einsum("f,fn,cfw->cnw", density, self._basis, self._exponents, optimize=True)
        gaussian = -0.5 * (self._omega * np.exp(np.minimum(log_sigma, 5))) ** 2
        shift = -1j * self._omega * (mean - self._first)
        function = self._number * np.exp(by_node.sum(axis=1) + gaussian + shift)
        by_mean = by_class * -1j * self._omega
        by_log_sigma = by_class * 2 * gaussian
        slopes = np.concatenate([by_node, by_mean, by_log_sigma], axis=1)
        slopes = fft.irfft(function[:, None] * slopes, self._bins).swapaxes(1, 2)
        expected = fft.irfft(function, self._bins).clip(0) + _ACCIDENTS
        return expected.ravel(), slopes.reshape(expected.size, -1)

    def _deviations(self, expected: Floats) -> Floats:
        """The deviance residuals, whose squares add up to the Poisson deviance."""
        seen = self._seen.ravel() + _ACCIDENTS
        return np.sign(expected - seen) * np.sqrt(2 * kl_div(seen, expected).clip(0))

    def residuals(self, parameters: Floats) -> Floats:
        deviations = self._deviations(self._histograms(parameters)[0])
        return np.append(deviations, self._prior @ parameters - self._expected)

    def jacobian(self, parameters: Floats) -> Floats:
        expected, slopes = self._histograms(parameters)
        deviations = self._deviations(expected)
        excess = expected - self._seen.ravel() - _ACCIDENTS
        gain = np.divide(
            excess / expected, deviations, out=expected**-0.5, where=np.abs(deviations) > 1e-4
        )
        return np.vstack([slopes * gain[:, None], self._prior])

    def covariance(self, parameters: Floats) -> Floats:
        """The parameters' covariance, by the sandwich estimator.

        Pixels are not independent, so the scatter is measured between the map's patches. That
        includes the sources' clustering, on scales up to a patch.
        """
        expected, slopes = self._histograms(parameters)
        scores = self._patches @ (slopes / expected[:, None])
        prior = self._prior.T @ self._prior
        inverse = np.linalg.pinv((slopes.T / expected) @ slopes + prior)
        return inverse @ (scores.T @ scores + prior) @ inverse

    def misfit(self, parameters: Floats) -> float:
        expected = self._histograms(parameters)[0]
        deviance = (self._deviations(expected) ** 2).sum()
        bins = (expected > 0.1).sum()
        return float((deviance - bins) / self._number.sum())
