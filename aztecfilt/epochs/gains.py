"""Each epoch's gain, from the steady sources, and how far their fluxes scatter about it.

No source may decide its own gain, or its change would be taken for the calibration's. So one source
is always taken to be variable, and each is suspected in proportion to its weight in the fit. In a
rich field that changes nothing. With one bright source, the gain stays at 1 and is uncertain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import chdtri, ndtr, softmax

from aztecfilt.fitting.misfit import FALSE_ALARM
from aztecfilt.model.images import Floats, Mask

WORST_CALIBRATION = 0.1  # 1σ of a night's gain, at a ground-based telescope
GROSS_GAIN = 2.0  # A factor so large is a wrong unit or a failed calibration.
_WELL_KNOWN = 0.03  # Gains with smaller errors count alike, since nights differ by more.
_FAILED_NIGHTS = 5e-4  # the share whose gain may be anything. Three sources outweigh it.
_OUTLIERS = 0.05  # the share of fluxes that a variable or an artefact has changed
# Trial gains, as steps from a likely one. They are as fine near it as any gain can be known.
_STEPS = 0.002 * np.sinh(np.linspace(-8, 8, 129))
# Trial shares by which a steady source's flux scatters, whatever the noise. It is about 1%, to a
# factor of two, until the bright sources say otherwise.
_SCATTERS = 0.01 * 2 ** np.arange(-3, 3.5, 0.5)
_SCATTER_PRIOR = -0.5 * np.log2(_SCATTERS / 0.01) ** 2
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Gains:
    """`gain` and its `error` are for each epoch. `scatter` is a share of a steady source's flux.

    `prior` is the error that a gain has when no source tells of it.
    """

    gain: Floats
    error: Floats
    scatter: float
    prior: float

    @property
    def is_unsure(self) -> Mask:
        """The epochs of whose gain the sources tell little, or disagree."""
        return self.error > self.prior / 2

    @property
    def flux_error(self) -> Floats:
        """The share by which a steady source may differ in each epoch, once it is calibrated."""
        return np.hypot(self.error / np.maximum(self.gain, 1e-30), self.scatter)


def fit_gains(flux: Floats, variance: Floats, steady: Floats, is_trusted: bool) -> Gains:
    """All three are [epoch, source]: its flux, the noise's variance, and the steady sky's flux.

    The variance is infinite where a source was not measured. Trusted gains stay at 1.
    """
    epochs, sources = flux.shape
    gains = Gains(np.ones(epochs), np.zeros(epochs), _scatter_from(np.zeros(len(_SCATTERS))), 0.0)
    used = np.ones(sources, bool)
    expected = steady
    for _ in range(_ROUNDS):
        if not is_trusted:
            gains = _best_gains(flux[:, used], variance[:, used], expected[:, used], gains.scatter)
        gain = gains.gain[:, None]
        # Where epochs cover different parts, the steady sky has another mean gain in each part.
        weight = 1 / (variance + (gains.flux_error[:, None] * gain * steady) ** 2)
        total = np.maximum((weight * gain**2).sum(axis=0), 1e-300)
        expected = steady + (weight * gain * (flux - gain * steady)).sum(axis=0) / total
        residual = flux - gain * expected
        count = np.isfinite(variance).sum(axis=0)
        chi2 = (weight * residual**2).sum(axis=0)
        scatter = _scatter(residual, variance, gain * expected, count)
        gains = Gains(gains.gain, gains.error, scatter, gains.prior)
        used = _steady_ones(chi2, count)
    return gains


def mean_gain(gain: Floats, error: Floats) -> float:
    """That of the epochs whose gain is well known and not gross. All must be positive."""
    weight = 1 / (np.square(error / gain) + _WELL_KNOWN**2)
    is_usual = np.abs(np.log(gain / _weighted_median(gain, weight))) < np.log(GROSS_GAIN)
    return float(np.average(gain, weights=weight * is_usual))


def _steady_ones(chi2: Floats, count: Floats) -> Mask:
    """All are kept if most would go, since it is then the errors that are wrong."""
    steady = (count > 1) & (chi2 < chdtri(np.maximum(count - 1, 1), FALSE_ALARM))
    return steady if 2 * steady.sum() >= (count > 1).sum() else count > 1


def _best_gains(flux: Floats, variance: Floats, expected: Floats, scatter: float) -> Gains:
    is_used = np.isfinite(variance) & (expected > 0)
    ratios = []
    for row, used in enumerate(is_used):
        ratio = flux[row, used] / expected[row, used]
        ratios.append((ratio, variance[row, used] / expected[row, used] ** 2 + scatter**2))
    usual = np.array([_weighted_median(ratio, 1 / each) for ratio, each in ratios])
    # Maps that agree better than the worst calibration would are taken to be that good.
    rms = np.sqrt(np.sum((usual - 1) ** 2) / (len(usual) - 1))
    prior = float(np.clip(max(rms, np.abs(usual - 1).max() / 3), _STEPS[65], WORST_CALIBRATION))
    if not is_used.any():
        prior = WORST_CALIBRATION
    found = [_posterior(*each, start, prior) for each, start in zip(ratios, usual, strict=True)]
    gain, error = np.transpose(found)
    return Gains(gain, error, scatter, prior)


def _weighted_median(values: Floats, weights: Floats) -> float:
    if not len(values):
        return 1.0
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _anything(ratio: Floats, variance: Floats | float = 0.0) -> Floats:
    """The density of a ratio that something has spoilt: a wide Cauchy distribution about 1."""
    width = np.sqrt(1 + variance)
    return width / np.pi / (width**2 + (ratio - 1) ** 2)


def _normal(offset: Floats, variance: Floats | float) -> Floats:
    return np.exp(-0.5 * offset**2 / variance) / np.sqrt(2 * np.pi * variance)


def _posterior(ratio: Floats, variance: Floats, usual: float, prior: float) -> tuple[float, float]:
    """The middle of the gain's 2σ interval, and a quarter of that, so that two peaks both count."""
    if not len(ratio):
        return 1.0, prior
    trials = np.unique(np.append(1 + _STEPS, usual + max(abs(usual), 1) * _STEPS))
    before = _normal(trials - 1, prior**2) + _FAILED_NIGHTS * _anything(trials)
    spoilt = _OUTLIERS * _anything(ratio, variance)
    each = np.log(_normal(ratio[:, None] - trials, variance[:, None]) + spoilt[:, None])
    without_one = np.log(before) + each.sum(axis=0) - each + np.log(spoilt / variance)[:, None]
    density = np.exp(without_one - without_one.max()).sum(axis=0)
    below = cumulative_trapezoid(density, trials, initial=0)
    low, high = np.interp(ndtr([-2, 2]), below / below[-1], trials)
    return (low + high) / 2, (high - low) / 4


def _scatter(residual: Floats, variance: Floats, expected: Floats, count: Floats) -> float:
    """The brightest source has no say here either."""
    is_used = np.isfinite(variance) & (expected > 0) & (count > 1)
    if is_used.any():
        is_used[:, np.argmax((expected**2 / variance).sum(axis=0))] = False
    # A residual lacks the part that went into its source's mean.
    freedom = np.broadcast_to(1 - 1 / np.maximum(count, 2), residual.shape)[is_used]
    offset = residual[is_used] / expected[is_used] / np.sqrt(freedom)
    noise = variance[is_used] / expected[is_used] ** 2
    spoilt = _OUTLIERS * _anything(1 + offset, noise)
    each = np.log(_normal(offset, noise + _SCATTERS[:, None] ** 2) + spoilt)
    return _scatter_from(each @ freedom)


def _scatter_from(log_likelihood: Floats) -> float:
    return float(np.sqrt(softmax(log_likelihood + _SCATTER_PRIOR) @ _SCATTERS**2))
