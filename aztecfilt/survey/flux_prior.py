"""The distribution of a list's fluxes, and each flux's posterior under it.

Each class of the list has a log-normal. A broad distribution, flat under the noise and falling as
1/S above it, is mixed in. That decides for a short list, and lets any source be unlike the rest.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.model.images import Floats, Integers

MOST_CLASSES, _FEWEST_IN_CLASS = 8, 25
# The broad part counts as this many sources, and reaches this many times the noise.
_BROAD_SOURCES, _BRIGHTEST = 5, 1e4
# A log-normal's width in ln S is drawn towards the first, as if by so many more sources.
_USUAL_WIDTH, _WIDTH_SOURCES = 1.5, 3
_FAINTEST = 0.003  # of the noise. Any less is as good as nothing.
_STEPS, _SIGMAS = 64, 5.0
_MOST_TO_LEARN_FROM, _MOST_REFITS, _SETTLED = 20_000, 100, 0.003  # the last in ln S


def classes_of(hint: Floats) -> Integers:
    """By rank, so the hint's scale is no matter. Equal hints share a class, and so do blanks."""
    known = np.isfinite(hint)
    count = int(np.clip(known.sum() // _FEWEST_IN_CLASS, 1, MOST_CLASSES))
    classes = np.full(len(hint), MOST_CLASSES)
    ordered = np.sort(hint[known])
    rank = sum(ordered.searchsorted(hint[known], side) for side in ("left", "right")) / 2
    classes[known] = rank * count // max(len(ordered), 1)
    return classes


@dataclass(frozen=True, eq=False)
class FluxPrior:
    """For each class: the `centre` and `width` of ln S, and the `number` that they were fitted to.

    `noise` is the usual error of a lone flux.
    """

    noise: float
    centre: Floats
    width: Floats
    number: Floats

    @classmethod
    def first_guess(cls, noise: float, classes: Integers) -> Self:
        number = np.bincount(classes, minlength=MOST_CLASSES + 1).astype(float)
        return cls(noise, np.log(noise / 2) + 0 * number, _USUAL_WIDTH + 0 * number, number)

    def parts(self, logarithm: Floats, classes: Integers) -> tuple[Floats, Floats]:
        """The log-normal's density and the broad part's, for ln S as [source, step]."""
        centre, width = self.centre[classes, None], self.width[classes, None]
        share = _BROAD_SOURCES / (_BROAD_SOURCES + self.number[classes, None])
        own = np.exp(-0.5 * ((logarithm - centre) / width) ** 2) / (np.sqrt(2 * np.pi) * width)
        broad = 1 / (1 + self.noise * np.exp(-logarithm)) / np.log(_BRIGHTEST)
        return (1 - share) * own, share * broad


class Marginals:
    """Each flux's posterior, on a grid of its own, from a Gaussian likelihood and the prior."""

    def __init__(self, flux: Floats, error: Floats, classes: Integers, prior: FluxPrior) -> None:
        self._classes, floor = classes, _FAINTEST * prior.noise
        # Far under zero, the likelihood falls off within error²/|flux|.
        highest = np.maximum(flux, 0) + _SIGMAS * error / np.hypot(
            1, np.minimum(flux / error, 0) / 3
        )
        lowest = np.clip(flux - _SIGMAS * error, np.minimum(floor, highest / 100), None)
        self._edges = np.linspace(np.log(lowest), np.log(highest), _STEPS + 1, axis=1)
        self._logarithm = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        self._flux = np.exp(self._logarithm)
        exponent = -0.5 * ((self._flux - flux[:, None]) / error[:, None]) ** 2
        self._likelihood = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        self._apply(prior)

    def _apply(self, prior: FluxPrior) -> None:
        own, broad = (
            part * self._likelihood for part in prior.parts(self._logarithm, self._classes)
        )
        total = (own + broad).sum(axis=1, keepdims=True)
        self.prior, self._own, self._chance = prior, own / total, (own + broad) / total

    def refit(self) -> None:
        """One step of expectation-maximization on the prior."""
        prior, size = self.prior, len(self.prior.centre)
        offset = self._logarithm - prior.centre[self._classes, None]
        number, first, second = (
            np.bincount(self._classes, each.sum(axis=1), size)
            for each in (self._own, self._own * offset, self._own * offset**2)
        )
        shift = first / np.maximum(number, 1e-9)
        square = second - number * shift**2 + _WIDTH_SOURCES * _USUAL_WIDTH**2
        width = np.sqrt(square / (number + _WIDTH_SOURCES))
        self._apply(replace(prior, centre=prior.centre + shift, width=width))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        mean = (self._chance * self._flux).sum(axis=1)
        return mean, (self._chance * (self._flux - mean[:, None]) ** 2).sum(axis=1)

    def quantile(self, share: float) -> Floats:
        total, rows = np.cumsum(self._chance, axis=1), np.arange(len(self._chance))
        step = (total < share).sum(axis=1).clip(max=_STEPS - 1)
        beyond = (total[rows, step] - share) / self._chance[rows, step]
        low, high = self._edges[rows, step], self._edges[rows, step + 1]
        return np.exp(high - beyond * (high - low))


def learnt_marginals(flux: Floats, error: Floats, classes: Integers, noise: float) -> Marginals:
    """Under the prior that best explains these Gaussian likelihoods."""
    some, prior = (
        slice(None, None, 1 + len(flux) // _MOST_TO_LEARN_FROM),
        FluxPrior.first_guess(noise, classes),
    )
    marginals = Marginals(flux[some], error[some], classes[some], prior)
    for _ in range(_MOST_REFITS):
        prior = marginals.prior
        marginals.refit()
        if np.abs(marginals.prior.centre - prior.centre).max() < _SETTLED:
            break
    return Marginals(flux, error, classes, marginals.prior)
