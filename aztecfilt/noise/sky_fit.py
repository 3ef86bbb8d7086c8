"""The sky's share of the noise: what passes through the beam and does not fall with the weight.

The residual's spectrum in each band of coverage is fitted as

    P_b(k) = α_b u_b V²(k) + S(k)

where u_b is the band's mean of 1/w. V² is given, or else is free at each k. α_b is free too, so
that weights or realizations of the wrong scale do not pass for sky. S is a sum, with no negative
terms, of smooth shapes seen through the template.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from aztecfilt.model.images import Floats
from aztecfilt.noise.coverage_bands import Band

_SIGNIFICANT_GAIN = 12.0  # in log-likelihood. The shapes gain less than this from chance alone.
_RULED_OUT_LOSS = 2.0  # in log-likelihood, which is 2σ
_HIDDEN_SHARE = 1e-3  # Where the sky hides V², that is at least this share of a band's power.
_FITTED_FREQUENCIES = 48  # evenly spaced in log k, up to the Nyquist frequency
_ITERATIONS = 25  # of the reweighted least squares


@dataclass(frozen=True, eq=False)
class SkyFit:
    """The spectra S of the `sky` and V² of the `instrument`. V² is `scale` times any given one."""

    sky: Floats
    instrument: Floats
    scale: float


class SkyFitter:
    """Fits S to the `bands`, and tests it against other skies.

    `passed` is the template's power, and `instrument` is V² if that is known. Both are tabulated at
    the frequencies `k`.
    """

    def __init__(
        self,
        bands: list[Band],
        k: Floats,
        passed: Floats,
        instrument: Floats | None,
        pixel_size: float,
    ) -> None:
        self._bands = bands
        self._k = k
        self._instrument = instrument
        lowest = max(min(band.lowest for band in bands), k[1])
        edges = np.geomspace(lowest, 0.5 / pixel_size, _FITTED_FREQUENCIES + 1)
        self._fitted_k = np.sqrt(edges[1:] * edges[:-1])
        given = None if instrument is None else np.interp(self._fitted_k, k, instrument)
        self._fit = _BandFit(bands, self._fitted_k, np.pi / 2 * np.diff(edges**2), given)
        self._shapes = _sky_shapes(k, passed, lowest)
        self._sampled = np.array([np.interp(self._fitted_k, k, each) for each in self._shapes])
        self._amounts, self._scales, self._misfit = self._fit.solve(self._sampled)

    def _loss(self, sky: Floats | float) -> float:
        """The log-likelihood that is lost if the sky is this and not the best one."""
        misfit = self._fit.solve(self._sampled[:0], sky)[2]
        # Where even the best fits worse than chance, a loss counts for that much less.
        return (misfit - self._misfit) / max(1, 2 * self._misfit / self._fit.count)

    def is_beyond_chance(self) -> bool:
        """Whether the best sky fits significantly better than none."""
        return self._loss(0.0) > _SIGNIFICANT_GAIN

    def best(self) -> SkyFit:
        """The best fit, at all the frequencies `k`."""
        sky = self._amounts @ self._shapes
        everywhere = _BandFit(self._bands, self._k, np.ones_like(self._k), self._instrument)
        scale = float(self._scales[0])
        return SkyFit(sky, everywhere.instrument(sky, self._scales) * scale, scale)

    def rules_out_limiting_sky(self) -> bool:
        """Whether there is surely less confusion than would match the instrument's noise."""
        points = self._sampled[0]
        k = self._fitted_k
        deepest = self._bands[0]
        height = np.average(np.interp(k, deepest.k, deepest.power), weights=k**2 * points)
        return self._loss(points * height) > _RULED_OUT_LOSS


def _sky_shapes(k: Floats, passed: Floats, lowest: float) -> Floats:
    """[shape, k]: points, and blobs of every size, which add up to any falling power law.

    The last is cirrus that is sharper than the template, as it is if the beam is taken too wide.
    """
    passed = passed / passed.max()
    widths = lowest * 1.6 ** np.arange(math.ceil(math.log(k[passed > 0.1].max() / lowest, 1.6)))
    blobs = np.exp(-0.5 * (k / widths[:, None]) ** 2)
    return np.vstack([passed, passed * blobs, (1 + (k / (2 * lowest)) ** 2) ** -1.5])


class _BandFit:
    """The bands' spectra at some frequencies. `density` is the modes there for each arcsec².

    `instrument` is V² there, if it is known.
    """

    def __init__(
        self,
        bands: list[Band],
        k: Floats,
        density: Floats,
        instrument: Floats | None,
    ) -> None:
        self._power = np.array([np.interp(k, band.k, band.power) for band in bands])
        # A band's weight falls steeply below its lowest k, but not to 0: at some k no band is
        # trusted, and the fit still needs a value there.
        self._modes = np.array(
            [b.area * density / (1 + (b.lowest / np.maximum(k, b.lowest / 10)) ** 4) for b in bands]
        )
        self._variance = np.array([band.mean_variance for band in bands])
        self._given = instrument
        self.count = int((self._modes > 1).sum())

    def instrument(self, sky: Floats, scales: Floats, model: Floats | None = None) -> Floats:
        """V², given the sky. Each band counts by its precision under `model`."""
        if self._given is not None:
            return self._given
        factor = (scales * self._variance)[:, None]
        weights = self._modes * (factor / (self._power if model is None else model)) ** 2
        own = np.average((self._power - sky) / factor, axis=0, weights=weights)
        # What the sky hides is taken to be no less than the quietest noise at higher k.
        total = np.average(self._power / factor, axis=0, weights=weights)
        quietest_above = np.minimum.accumulate(total[::-1])[::-1]
        return np.maximum(own, np.maximum(_HIDDEN_SHARE * total, 0.5 * quietest_above))

    def solve(self, shapes: Floats, fixed: Floats | float = 0.0) -> tuple[Floats, Floats, float]:
        """The amounts of the shapes, each band's α, and the misfit in log-likelihood.

        This is non-negative least squares, reweighted by the model at each iteration. `fixed` is
        sky that is taken as given.
        """
        amounts = np.zeros(len(shapes))
        scales = np.ones(len(self._power))
        model = self._power
        for _ in range(_ITERATIONS):
            precision = np.sqrt(self._modes) / model
            instrument = self.instrument(amounts @ shapes + fixed, scales, model)
            # With V² free, what it could absorb at each k says nothing of the other terms.
            # So that direction, `free`, is projected out of the equations.
            free = (scales * self._variance)[:, None] * precision
            free /= np.linalg.norm(free, axis=0) if self._given is None else np.inf
            first = 1 if self._given is None else 0  # With V² free, one band's α is held at 1.
            own = np.eye(len(scales))[first:, :, None] * (self._variance[:, None] * instrument)
            terms = np.concatenate(
                [own, np.broadcast_to(shapes[:, None], (len(shapes), *model.shape))]
            )
            target = self._power - fixed
            target[:first] -= self._variance[0] * instrument
            rows = np.concatenate([terms, target[None]]) * precision
            rows = (rows - free * (rows * free).sum(axis=1, keepdims=True)).reshape(len(rows), -1)
            norms = np.linalg.norm(rows[:-1], axis=1)
            found = nnls(rows[:-1].T / norms, rows[-1], maxiter=1000)[0] / norms
            # Half steps, since the weights of the next round follow from this one.
            scales[first:] = (scales[first:] + found[: len(own)]) / 2
            amounts = (amounts + found[len(own) :]) / 2
            sky = amounts @ shapes + fixed
            model = (scales * self._variance)[:, None] * self.instrument(sky, scales, model) + sky
        ratio = self._power / model
        return amounts, scales, float((self._modes * (ratio - 1 - np.log(ratio))).sum())
