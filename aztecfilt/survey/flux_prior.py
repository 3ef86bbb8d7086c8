"""The distribution of a list's fluxes, and each flux's posterior under it.

Each class of the list has a log-normal. A broad distribution, flat under the noise and falling as
1/S above it, is mixed in. That dominates for a short list, and lets any source be unlike the rest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.model.images import Floats, Integers

MOST_CLASSES = 8
_FEWEST_IN_CLASS = 25  # sources
_BROAD_SOURCES = 5  # The broad part has the weight of this many sources in each class.
_BRIGHTEST = 1e4  # It is normalised up to this many times the noise.
_USUAL_WIDTH = 1.5  # A log-normal's width in ln S is drawn towards this,
_WIDTH_SOURCES = 3  # with the weight of this many sources.
_FAINTEST = 0.003  # A flux under this share of the noise is as good as zero.
_STEPS = 64  # cells in the grid of each flux's posterior
_SIGMAS = 5.0  # The grid reaches this many errors to each side of the measured flux.
_MOST_TO_LEARN_FROM = 20_000  # A longer list is thinned to learn the prior.
_MOST_REFITS = 100
_SETTLED = 0.003  # The prior has converged once no centre moves by this much in ln S.


def classes_of(hint: Floats) -> Integers:
    """Each source's class, by the rank of its hint, so that the hints' scale does not matter.

    Equal hints share a class. The sources with no hint are in the extra class `MOST_CLASSES`.
    """
    known = np.isfinite(hint)
    count = int(np.clip(known.sum() // _FEWEST_IN_CLASS, 1, MOST_CLASSES))
    classes = np.full(len(hint), MOST_CLASSES)
    ordered = np.sort(hint[known])
    first = ordered.searchsorted(hint[known], "left")
    last = ordered.searchsorted(hint[known], "right")
    rank = (first + last) / 2
    classes[known] = rank * count // max(len(ordered), 1)
    return classes


@dataclass(frozen=True, eq=False)
class FluxPrior:
    """Each class's log-normal has a `centre` and a `width` in ln S, and a `number` of sources.

    `noise` is the usual error of a lone flux.
    """

    noise: float
    centre: Floats
    width: Floats
    number: Floats

    @classmethod
    def first_guess(cls, noise: float, classes: Integers) -> Self:
        number = np.bincount(classes, minlength=MOST_CLASSES + 1).astype(float)
        centre = np.full(len(number), np.log(noise / 2))
        width = np.full(len(number), _USUAL_WIDTH)
        return cls(noise, centre, width, number)

    def parts(self, logarithm: Floats, classes: Integers) -> tuple[Floats, Floats]:
        """The densities of the log-normal and of the broad part, at ln S as [source, step]."""
        centre = self.centre[classes, None]
        width = self.width[classes, None]
        share = _BROAD_SOURCES / (_BROAD_SOURCES + self.number[classes, None])
        peak = np.exp(-0.5 * ((logarithm - centre) / width) ** 2)
        lognormal = peak / (np.sqrt(2 * np.pi) * width)
        broad = 1 / (1 + self.noise * np.exp(-logarithm)) / np.log(_BRIGHTEST)
        return (1 - share) * lognormal, share * broad


class Marginals:
    """Each flux's posterior, on a grid of its own, from a Gaussian likelihood and the prior."""

    def __init__(self, flux: Floats, error: Floats, classes: Integers, prior: FluxPrior) -> None:
        self._classes = classes
        floor = _FAINTEST * prior.noise
        # For a flux far under zero, the likelihood above zero falls off within error²/|flux|.
        narrowing = np.hypot(1, np.minimum(flux / error, 0) / 3)
        highest = np.maximum(flux, 0) + _SIGMAS * error / narrowing
        lowest = np.clip(flux - _SIGMAS * error, np.minimum(floor, highest / 100), None)
        self._edges = np.linspace(np.log(lowest), np.log(highest), _STEPS + 1, axis=1)
        self._logarithm = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        self._flux = np.exp(self._logarithm)
        exponent = -0.5 * ((self._flux - flux[:, None]) / error[:, None]) ** 2
        self._likelihood = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        self._apply(prior)

    def _apply(self, prior: FluxPrior) -> None:
        lognormal, broad = prior.parts(self._logarithm, self._classes)
        lognormal = lognormal * self._likelihood
        broad = broad * self._likelihood
        total = (lognormal + broad).sum(axis=1, keepdims=True)
        self.prior = prior
        self._chance = (lognormal + broad) / total
        self._lognormal_chance = lognormal / total  # the part of it that is the log-normal's

    def refit(self) -> None:
        """One step of expectation-maximization on the prior."""
        prior = self.prior
        size = len(self.prior.centre)
        offset = self._logarithm - prior.centre[self._classes, None]
        chance = self._lognormal_chance
        number = np.bincount(self._classes, chance.sum(axis=1), size)
        first = np.bincount(self._classes, (chance * offset).sum(axis=1), size)
        second = np.bincount(self._classes, (chance * offset**2).sum(axis=1), size)
        shift = first / np.maximum(number, 1e-9)
        square = second - number * shift**2 + _WIDTH_SOURCES * _USUAL_WIDTH**2
        width = np.sqrt(square / (number + _WIDTH_SOURCES))
        self._apply(replace(prior, centre=prior.centre + shift, width=width))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        mean = (self._chance * self._flux).sum(axis=1)
        return mean, (self._chance * (self._flux - mean[:, None]) ** 2).sum(axis=1)

    def quantile(self, share: float) -> Floats:
        total = np.cumsum(self._chance, axis=1)
        rows = np.arange(len(self._chance))
        step = (total < share).sum(axis=1).clip(max=_STEPS - 1)
        beyond = (total[rows, step] - share) / self._chance[rows, step]
        low, high = self._edges[rows, step], self._edges[rows, step + 1]
        return np.exp(high - beyond * (high - low))


def learnt_marginals(flux: Floats, error: Floats, classes: Integers, noise: float) -> Marginals:
    """The posteriors under the prior that best explains these Gaussian likelihoods."""
    some = slice(None, None, 1 + len(flux) // _MOST_TO_LEARN_FROM)
    prior = FluxPrior.first_guess(noise, classes)
    marginals = Marginals(flux[some], error[some], classes[some], prior)
    for _ in range(_MOST_REFITS):
        prior = marginals.prior
        marginals.refit()
        if np.abs(marginals.prior.centre - prior.centre).max() < _SETTLED:
            break
    return Marginals(flux, error, classes, marginals.prior)
