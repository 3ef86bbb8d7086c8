"""What each term of the noise gives a flux under any filter, and so which levels a map needs."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.power import INSTRUMENT, Level, power_at, power_on
from aztecfilt.model.distortion import hats
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psd, Psf
from aztecfilt.numerics import fft, plans

# The levels serve weights down to this share of the deepest.
_SHALLOWEST = 0.03
# Levels are added until no error is this many times what that place's own filter would give.
_ALLOWED_LOSS, _MOST_LEVELS = 1.015, 4
_LEAST_SHARE = 0.1  # Under this a filter gains next to nothing, and is not worth working out.
_CACHED_VALUES = 100_000  # Blocks of this size stay in a core's cache.


@dataclass(frozen=True, eq=False)
class Ladder:
    """The filters for rising `cirrus` at one `weight`. They are rungs 1, 2, …, and no cirrus is 0.

    The best blend for each of the levels `tried` lies at `rungs`.
    """

    weight: float
    cirrus: list[float]
    tried: Floats
    rungs: Floats

    def rung(self, cirrus: Floats) -> Floats:
        return np.interp(cirrus, self.tried, self.rungs)


def weight_shares(levels: Floats, weight: Floats) -> Floats:
    """[level, ...]: linear in the logarithm of the weight, between neighbouring levels."""
    return hats(-np.log(weight), -np.log(levels))


class Terms:
    """V², S, C and |f̃|² on one grid of modes, for sums over the Fourier plane. V² has mean 1."""

    def __init__(self, psf: Psf, psd: Psd, grid: PixelGrid) -> None:
        shape = fft.padded_shape(psf.image.shape, max(192, psf.shape.pixels(24)))
        modes = fft.mode_counts(shape) / math.prod(shape)
        instrument = power_on(psd, INSTRUMENT, grid, shape)
        sky = (power_on(psd, Level(1), grid, shape) - instrument).clip(0)
        cirrus = np.zeros_like(sky)
        if psd.cirrus:
            cirrus = power_at(grid.frequencies(shape), psd.k, psd.cirrus.power + 1e-30)
        self._terms = np.array([instrument, sky, cirrus]) / (instrument * modes).sum()
        self._sky, self._cirrus = (float((term * modes).sum()) for term in self._terms[1:])
        template = plans.plan(shape).forward(psf.image / np.abs(psf.image).max())
        self._passed = np.abs(template) ** 2 * modes

    def sky_variance(self, cirrus: Floats | float) -> Floats | float:
        """In a pixel, over the instrument's at weight 1."""
        return self._sky + self._cirrus * cirrus

    def gain(self, level: Level) -> float:
        """The factor on a level's Z that keeps D near one over the variance under any cirrus."""
        return (1 + self._sky) / (1 + self._sky + self._cirrus * level.cirrus)

    def inverse_power(self, level: Level, rows: slice = slice(None)) -> Floats:
        """That of the level's filter, on the scale of its Z."""
        instrument, sky, cirrus = self._terms[:, rows]
        variance = 1 + level.weight * (self._sky + self._cirrus * level.cirrus)
        return (
            self.gain(level)
            * variance
            / (instrument + level.weight * (sky + level.cirrus * cirrus))
        )

    def products(self, levels: Sequence[Level]) -> tuple[Floats, Floats]:
        """At a weight of 1: each level's D, and [term, level, level], the covariance of their N."""
        depth, covariances = np.zeros(len(levels)), np.zeros((3, len(levels), len(levels)))
        step = math.ceil(_CACHED_VALUES / (len(levels) * self._passed.shape[1]))
        for rows in (slice(start, start + step) for start in range(0, len(self._passed), step)):
            filters = np.array([self.inverse_power(level, rows).ravel() for level in levels])
            passed = filters * self._passed[rows].ravel()
            depth += passed.sum(axis=1)
            covariances += [(passed * term[rows].ravel()) @ filters.T for term in self._terms]
        return depth, covariances

    def variances(self, inverse_power: Floats, level: Level) -> tuple[float, float]:
        """What the instrument and the sky give N/D under this filter, at an even level."""
        passed = self._passed * inverse_power
        instrument, sky, cirrus = (self._terms * (passed * inverse_power)).sum(axis=(1, 2))
        scale = float(passed.sum()) ** 2
        return instrument / level.weight / scale, (sky + level.cirrus * cirrus) / scale

    def fewest_weights(self, deepest: float) -> Floats:
        weights = deepest * np.geomspace(1, _SHALLOWEST, 7)
        tried = list(map(Level, weights))
        best = np.array([sum(self.variances(self.inverse_power(each), each)) for each in tried])
        for count in range(1, _MOST_LEVELS + 1):
            levels = deepest * (
                np.geomspace(1, _SHALLOWEST, count) if count > 1 else np.array([0.5])
            )
            filters = np.array([self.inverse_power(Level(w)) for w in levels])
            blends = np.tensordot(weight_shares(levels, weights).T, filters, 1)
            reached = [sum(self.variances(*each)) for each in zip(blends, tried, strict=True)]
            if (reached / best).max() <= _ALLOWED_LOSS**2:
                break
        return levels

    def ladder(self, weight: float, highest: float) -> Ladder:
        """Each rung is as far above the last as the loss between them allows."""
        tried = np.append(0, highest * 1.6 ** np.arange(-39.0, 1))
        depth, (instrument, sky, cirrus) = self.products([Level(weight, a) for a in tried])
        covariance = instrument / weight + sky + tried[:, None, None] * cirrus
        best = np.einsum("iii->i", covariance) / depth**2

        # The loss if each were the last, and served all above it.
        alone = np.sqrt(
            np.tril(np.einsum("ijj->ij", covariance) / depth**2 / best[:, None]).max(axis=0)
        )

        @functools.cache
        def between(low: int, high: int) -> tuple[Floats, float]:
            """The upper filter's best share at each level from `low` to `high`, and the loss."""
            pair, span = [low, high], slice(low, high + 1)
            own = covariance[span][:, pair][:, :, pair]
            # Two filters that hardly differ may take any shares.
            mix = (np.linalg.pinv(own, 1e-12) @ depth[pair]).clip(1e-300)
            mix = (
                (mix / mix.sum(axis=1, keepdims=True) - _LEAST_SHARE) / (1 - 2 * _LEAST_SHARE)
            ).clip(0, 1)
            variance = np.einsum("ni,nij,nj->n", mix, own, mix) / (mix @ depth[pair]) ** 2
            return mix[:, 1], math.sqrt((variance / best[span]).max())

        for doublings in itertools.count(1):
            allowed, chosen = _ALLOWED_LOSS ** (2**doublings), [0]
            while alone[low := chosen[-1]] > allowed:
                highs = range(len(tried) - 1, low + 1, -1)
                chosen.append(next((h for h in highs if between(low, h)[1] <= allowed), low + 1))
            if len(chosen) <= _MOST_LEVELS + 1:
                break
        rungs = np.full(len(tried), len(chosen) - 1.0)
        for rung, (low, high) in enumerate(itertools.pairwise(chosen)):
            rungs[low : high + 1] = rung + between(low, high)[0]
        rungs[chosen] = range(len(chosen))
        return Ladder(weight, tried[chosen[1:]].tolist(), tried, rungs)
