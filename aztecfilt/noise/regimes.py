"""The few stationary noises that stand for a model whose spectrum changes from place to place.

The instrument's noise falls as 1/w and the sky's does not, so each place has a best filter of its
own. A filter is made for each of a few regimes, and their N and D are blended with shares φ:

    N = Σ_j φ_j N_j        D = Σ_j φ_j D_j

Any such blend gives an unbiased N/D. With no sky there is one regime, and the paper's filter.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.model.distortion import hats
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psf
from aztecfilt.noise.mode_sums import ModeSums
from aztecfilt.noise.model import INSTRUMENT_ALONE, NoiseModel, Regime

# The regimes serve weights down to this share of the deepest.
_SHALLOWEST = 0.03
# Regimes are added until no error is this many times what that place's own filter would give.
_ALLOWED_LOSS = 1.015
# Each costs a pass over the map, so weight and strength each get no more than this many.
_MOST_REGIMES = 4
# Under this share a filter gains next to nothing, and is not worth working out.
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class _Ladder:
    """The filters for rising `strengths` of the uneven sky, at the deep weight.

    They are the rungs 1, 2, …, and an even sky is rung 0. The best blend for each of the strengths
    `tried` lies at `best_rungs`, which may be between two.
    """

    strengths: list[float]
    tried: Floats
    best_rungs: Floats


class Regimes:
    """`each` lists them: first by falling weight under an even sky, and then by rising strength."""

    def __init__(self, noise: NoiseModel, psf: Psf) -> None:
        self.noise = noise
        self._psf = psf
        self._ladder: _Ladder | None = None
        self.each = [INSTRUMENT_ALONE]
        if noise.follows_weights:
            return
        deep = noise.deep_weight
        self.each = [Regime(weight) for weight in _fewest_weights(self.sums, deep)]
        if noise.greatest_strength:
            self._ladder = _ladder(self.sums, deep, noise.greatest_strength)
            self.each += [Regime(deep, strength) for strength in self._ladder.strengths]

    @functools.cached_property
    def sums(self) -> ModeSums:
        return ModeSums(self.noise, self._psf)

    def gain(self, regime: Regime) -> float:
        return self.sums.gain(regime) if regime.strength else 1.0

    def shares(self, weight: Floats, strength: Floats | float, dtype: np.dtype) -> list[Floats]:
        """φ of each regime, for places of this weight and strength."""
        weights = np.array([regime.weight for regime in self.each if not regime.strength])
        by_weight = list(_weight_shares(weights, weight).astype(dtype)) if len(weights) > 1 else []
        if not (ladder := self._ladder):
            return by_weight
        # The best filter depends on the uneven sky over the instrument's noise.
        contrast = strength * weight / self.noise.deep_weight
        rung = np.interp(contrast, ladder.tried, ladder.best_rungs).astype(dtype)
        even, *uneven = ((1 - np.abs(rung - n)).clip(0) for n in range(len(ladder.strengths) + 1))
        return ([share * even for share in by_weight] or [even]) + uneven

    @property
    def sky_share(self) -> float:
        """Of a flux's variance, where the map is deepest and the sky has its usual strength."""
        if self.noise.follows_weights:
            return 0.0
        strength = float(np.median(self.noise.strength(self.noise.exposure.sample)))
        return self.sums.sky_share(Regime(self.noise.deep_weight, strength))


def _weight_shares(weights: Floats, weight: Floats) -> Floats:
    """[regime, ...]: linear in the logarithm of the weight, between neighbouring `weights`."""
    return hats(-np.log(weight), -np.log(weights))


def _fewest_weights(sums: ModeSums, deep: float) -> Floats:
    """The fewest weights whose blended filters serve every weight nearly as well as its own."""
    tried = deep * np.geomspace(1, _SHALLOWEST, 7)
    regimes = [Regime(weight) for weight in tried]
    best = np.array([sums.variances(sums.inverse_power(each), each).sum() for each in regimes])
    for count in range(1, _MOST_REGIMES + 1):
        weights = deep * (np.geomspace(1, _SHALLOWEST, count) if count > 1 else np.array([0.5]))
        filters = np.array([sums.inverse_power(Regime(weight)) for weight in weights])
        blends = np.tensordot(_weight_shares(weights, tried).T, filters, 1)
        reached = [sums.variances(*each).sum() for each in zip(blends, regimes, strict=True)]
        if (reached / best).max() <= _ALLOWED_LOSS**2:
            break
    return weights


def _ladder(sums: ModeSums, weight: float, strongest: float) -> _Ladder:
    """Each rung is as far above the last as the loss between them allows."""
    tried = np.append(0, strongest * 1.6 ** np.arange(-39.0, 1))
    regimes = [Regime(weight, strength) for strength in tried]
    depth, covariances = sums.products(regimes)
    # [true strength, filter, filter]
    covariance = np.tensordot([sums.amounts(each) / weight for each in regimes], covariances, 1)
    least_variance = np.einsum("iii->i", covariance) / depth**2
    excess = np.einsum("ijj->ij", covariance) / depth**2 / least_variance[:, None]
    # The loss if a filter were the last, and served all the strengths above its own.
    loss_as_last = np.sqrt(np.tril(excess).max(axis=0))

    @functools.cache
    def between(low: int, high: int) -> tuple[Floats, float]:
        """The upper filter's best share at each strength from `low` to `high`, and the loss."""
        pair = [low, high]
        span = slice(low, high + 1)
        own = covariance[span][:, pair][:, :, pair]
        # Two filters that hardly differ may take any shares.
        mix = (np.linalg.pinv(own, 1e-12) @ depth[pair]).clip(1e-300)
        mix /= mix.sum(axis=1, keepdims=True)
        mix = ((mix - _LEAST_SHARE) / (1 - 2 * _LEAST_SHARE)).clip(0, 1)
        variance = np.einsum("ni,nij,nj->n", mix, own, mix) / (mix @ depth[pair]) ** 2
        return mix[:, 1], math.sqrt((variance / least_variance[span]).max())

    for doublings in itertools.count(1):
        allowed = _ALLOWED_LOSS ** (2**doublings)
        chosen = [0]
        while loss_as_last[low := chosen[-1]] > allowed:
            highs = range(len(tried) - 1, low + 1, -1)
            chosen.append(next((h for h in highs if between(low, h)[1] <= allowed), low + 1))
        if len(chosen) <= _MOST_REGIMES + 1:
            break
    rungs = np.full(len(tried), len(chosen) - 1.0)
    for rung, (low, high) in enumerate(itertools.pairwise(chosen)):
        rungs[low : high + 1] = rung + between(low, high)[0]
    rungs[chosen] = range(len(chosen))
    return _Ladder(tried[chosen[1:]].tolist(), tried, rungs)
