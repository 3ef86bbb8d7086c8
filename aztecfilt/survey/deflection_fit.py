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

_FAINTEST = 0.3  # of the usual error
_NODES_A_DECADE, _CELLS_A_NODE = 8, 3
# The prior: the rms change of the slope from node to node, and the faint end's slope with its rms.
_BEND, _FAINT_SLOPE, _SLOPE_RMS = 0.5, -1.2, 1.5
_FEWEST_IN_CLASS = 25  # independent pixels
# In independent pixels. Any bin may hold so many by accident, so that no artifact steers the fit.
_ACCIDENTS = 0.003
_PROFILE_BINS, _SAMPLES_A_BEAM = 48, 16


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
        """The sources in each bin of flux, and how that changes with each of the values."""
        ends = np.log(edges).clip(self.nodes[0], self.nodes[-1])
        shares = (np.arange(64) + 0.5) / 64
        basis = _basis(self.nodes, ends[:-1, None] + np.outer(np.diff(ends), shares))
        numbers = np.exp(basis @ self.values) * np.diff(ends)[:, None] / len(shares)
        return numbers.sum(axis=1), np.einsum("bs,bsn->bn", numbers, basis)


def faintest_modelled(deflections: Deflections) -> float:
    return _FAINTEST * deflections.scale.error


def independent_pixels(deflections: Deflections) -> Floats:
    """In each class, or 0 if it has too few to be fitted."""
    number = deflections.histograms.sum(axis=1) / (deflections.responses**2).sum(axis=(1, 2))
    return number * (number >= _FEWEST_IN_CLASS)


def fit_counts(deflections: Deflections, beam: BeamShape) -> FittedCounts:
    model = _Model(deflections, beam)
    best = least_squares(model.residuals, model.start, model.jacobian, ftol=1e-6, max_nfev=200).x
    own = slice(len(model.nodes))
    return FittedCounts(
        model.nodes, best[own], model.covariance(best)[own, own], model.misfit(best)
    )


def _basis(nodes: Floats, at: Floats) -> Floats:
    """[..., node], which interpolates linearly."""
    return np.stack([np.interp(at, nodes, own) for own in np.eye(len(nodes))], axis=-1)


def _profile(response: Floats, beam: BeamShape) -> tuple[Floats, Floats]:
    """The values that ρ takes, and the area in pixels of each."""
    cell, middle = beam.axes[0] / _SAMPLES_A_BEAM, len(response) // 2
    dx, dy = offsets(int(middle / cell))
    values = sample(response, middle + cell * dx, middle + cell * dy).ravel()
    kind = np.floor(np.sign(values) * np.sqrt(np.abs(values)) * _PROFILE_BINS).astype(int)
    _, index, count = np.unique(kind, return_inverse=True, return_counts=True)
    return np.bincount(index, values) / count, count * cell**2


class _Model:
    """The parameters are the nodes' values, then each class's μ, and its ln σ, in usual errors.

    Histograms are counted in independent pixels, so that they weigh rightly against the prior.
    """

    def __init__(self, deflections: Deflections, beam: BeamShape) -> None:
        scale, independent = deflections.scale, independent_pixels(deflections)
        classes, self._bins = np.flatnonzero(independent), scale.bins
        self._number, histograms = independent[classes, None], deflections.histograms[classes]
        weight = self._number / histograms.sum(axis=1, keepdims=True)
        self._seen = weight * histograms
        columns = (classes[:, None] * scale.bins + np.arange(scale.bins)).ravel()
        self._patches = deflections.patches[:, columns].multiply(weight.repeat(scale.bins)).tocsr()

        ends = math.log(faintest_modelled(deflections)), math.log(scale.top)
        count = round(_NODES_A_DECADE * (ends[1] - ends[0]) / math.log(10))
        self.nodes = np.linspace(*ends, count + 1)
        cuts = np.linspace(*ends, count * _CELLS_A_NODE + 1)
        cells, step = (cuts[1:] + cuts[:-1]) / 2, self.nodes[1] - self.nodes[0]
        self._basis, flux = _basis(self.nodes, cells), np.exp(cells) / scale.error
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
        """[flux, ω] for one source in each pixel. Its sign is that of the transform's."""
        phases = (np.outer(self._omega, each * profile) for each in flux)
        return np.array([(np.exp(-1j * each) - 1 + 1j * each) @ area for each in phases])

    def _histograms(self, parameters: Floats) -> tuple[Floats, Floats]:
        """As expected, and their slopes as [class × bin, parameter]."""
        values, (mean, spread) = (
            parameters[: len(self.nodes)],
            parameters[len(self.nodes) :].reshape(2, -1, 1),
        )
        density, own = np.exp(np.minimum(self._basis @ values, 20)), np.eye(len(mean))[:, :, None]
        by_node = np.einsum("f,fn,cfw->cnw", density, self._basis, self._exponents, optimize=True)
        gaussian = -0.5 * (self._omega * np.exp(np.minimum(spread, 5))) ** 2
        shift = -1j * self._omega * (mean - self._first)
        function = self._number * np.exp(by_node.sum(axis=1) + gaussian + shift)
        slopes = np.concatenate([by_node, own * -1j * self._omega, own * 2 * gaussian], axis=1)
        slopes = fft.irfft(function[:, None] * slopes, self._bins).swapaxes(1, 2)
        expected = fft.irfft(function, self._bins).clip(0) + _ACCIDENTS
        return expected.ravel(), slopes.reshape(expected.size, -1)

    def _deviations(self, expected: Floats) -> Floats:
        """Their squares add up to Poisson's deviance."""
        seen = self._seen.ravel() + _ACCIDENTS
        return np.sign(expected - seen) * np.sqrt(2 * kl_div(seen, expected).clip(0))

    def residuals(self, parameters: Floats) -> Floats:
        deviations = self._deviations(self._histograms(parameters)[0])
        return np.append(deviations, self._prior @ parameters - self._expected)

    def jacobian(self, parameters: Floats) -> Floats:
        expected, slopes = self._histograms(parameters)
        deviations, excess = self._deviations(expected), expected - self._seen.ravel() - _ACCIDENTS
        gain = np.divide(
            excess / expected, deviations, out=expected**-0.5, where=np.abs(deviations) > 1e-4
        )
        return np.vstack([slopes * gain[:, None], self._prior])

    def covariance(self, parameters: Floats) -> Floats:
        """Pixels are not independent, so the scatter comes from how the map's patches disagree.

        That holds the sources' clustering too, on scales up to a patch.
        """
        expected, slopes = self._histograms(parameters)
        scores, prior = self._patches @ (slopes / expected[:, None]), self._prior.T @ self._prior
        inverse = np.linalg.pinv((slopes.T / expected) @ slopes + prior)
        return inverse @ (scores.T @ scores + prior) @ inverse

    def misfit(self, parameters: Floats) -> float:
        expected = self._histograms(parameters)[0]
        deviance, bins = (self._deviations(expected) ** 2).sum(), (expected > 0.1).sum()
        return float((deviance - bins) / self._number.sum())
