"""Each map's pointing offset and flux scale, from the bright sources that it shares with others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from aztecfilt.coadding.matching import Sightings, match
from aztecfilt.detection.significance import POSITION_ERROR
from aztecfilt.fitting.estimates import fit_estimates
from aztecfilt.fitting.misfit import FALSE_ALARM
from aztecfilt.fitting.neighbours import groups
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.sources import GAUSSIAN, POINT
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.numerics.robust import robust_width

# However bright a source is, its shape leaves its position and its flux this uncertain.
_BEST_POSITION, _BEST_FLUX = 0.005, 0.01
_NEGLIGIBLE = 0.02  # FWHM; an offset that costs a thousandth of the flux
_OUTLIER_SIGMAS = 3.5
_ROUNDS = 5  # of weighing down the outliers
# A sighting's log flux, x and y are each the source's plus the map's.
_SOURCE_PLUS_MAP = np.tile(np.eye(GAUSSIAN, POINT), 2)


@dataclass(frozen=True, eq=False)
class Comparison:
    """For each map. `offset` is [map, axis]: where its sources lie, less where they should.

    All are NaN for a map that shares no source. `source` numbers the maps' sightings in turn.
    """

    offset: Floats
    offset_error: Floats
    scale: Floats
    scale_error: Floats
    shared: Integers
    fwhm: Floats
    source: Integers

    @property
    def is_significant(self) -> Mask:
        length = np.hypot(*self.offset.T)
        sure = length**2 > chdtri(2, FALSE_ALARM) * self.offset_error**2
        return sure & (length > _NEGLIGIBLE * self.fwhm)


def compare(maps: Sequence[Sightings], one_band: bool) -> Comparison:
    """The truth is the mean of the maps that agree, or for several bands, the sharpest."""
    fwhm, count = np.array([each.fwhm for each in maps]), len(maps)
    order = np.argsort([-np.sum(each.snr**2) for each in maps] if one_band else fwhm, kind="stable")
    matches = match(maps, order, one_band)
    owner = np.repeat(range(count), [len(each.snr) for each in maps])
    values = np.vstack([np.c_[np.log(each.flux), each.place] for each in maps])
    snr = np.concatenate([each.snr for each in maps])
    # A blend's centre may lie anywhere between its members.
    place_error = np.hypot(
        fwhm[owner] * np.hypot(POSITION_ERROR / snr, _BEST_POSITION), matches.rival / 2
    )
    errors = np.c_[np.hypot(1 / snr, _BEST_FLUX), place_error, place_error]
    common = np.bincount(matches.source, minlength=1)[matches.source] > 1
    owner, source = owner[common], matches.source[common]
    shared = np.bincount(owner, minlength=count)
    own, error = np.full((2, count, POINT), np.nan)
    if common.any():
        start = np.c_[np.zeros(count), matches.offset]
        fitted, covariance, scatter = _fit(values[common], errors[common], owner, source, start)
        linked = groups(count + source.max() + 1, owner, count + source)[:count]
        for label in np.unique(linked[shared > 0]):
            these = order[linked[order] == label]
            for value in range(POINT):
                part, matrix = fitted[these, value], covariance[value][np.ix_(these, these)]
                truth = _usual(part, matrix) if one_band else np.eye(len(these))[0]
                own[these, value], error[these, value] = _counted_from(truth, part, matrix)
        error *= scatter
    scale = np.exp(own[:, 0])
    return Comparison(
        own[:, 1:],
        error[:, 1:].max(axis=1),
        scale,
        scale * error[:, 0],
        shared,
        fwhm,
        matches.source,
    )


def _fit(
    values: Floats, errors: Floats, owner: Integers, source: Integers, own: Floats
) -> tuple[Floats, list[Floats], Floats]:
    """The maps' parts as [map, value], each value's covariance, and the rms of each map's pulls."""
    count, (_, first, source) = len(own), np.unique(source, return_index=True, return_inverse=True)
    numbers = POINT * np.c_[count + source, owner][:, :, None] + np.arange(POINT)
    free, values = (
        Free(numbers.reshape(len(values), -1), _SOURCE_PLUS_MAP),
        values - values[first][source],
    )

    def sums(index: Integers, terms: Floats, length: int = 0) -> Floats:
        return np.column_stack([np.bincount(index, each, length) for each in terms.T])

    widened = errors
    for _ in range(_ROUNDS):
        weights, corrected = widened**-2, values - own[owner]
        others = sums(source, weights)[source] - weights
        mean = (sums(source, weights * corrected)[source] - weights * corrected) / others
        pulls = (corrected - mean) / np.sqrt(errors**2 + 1 / others)
        # A blend or a variable source gets no more say than one at the limit of chance.
        widened = errors * np.maximum(np.abs(pulls) / _OUTLIER_SIGMAS, 1)
        parameters, covariance = fit_estimates(values, widened, free)
        own = parameters[: POINT * count].reshape(count, POINT)
    freedom = np.maximum(np.bincount(owner, minlength=count) - 1, 1)[:, None]
    scatter = sums(owner, np.minimum(pulls**2, _OUTLIER_SIGMAS**2), count) / freedom
    matrices = [covariance.of(POINT * np.arange(count) + value) for value in range(POINT)]
    return own, matrices, np.sqrt(np.maximum(scatter, 1))


def _counted_from(weights: Floats, values: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The values less their mean with these weights, and the errors of that."""
    less = np.eye(len(values)) - weights / weights.sum()
    return less @ values, np.sqrt(np.abs(np.einsum("ij,jk,ik->i", less, covariance, less)))


def _usual(values: Floats, covariance: Floats) -> Floats:
    """1 for the maps that are not far from the rest."""
    apart, errors = (
        values - np.median(values),
        _counted_from(np.ones(len(values)), values, covariance)[1],
    )
    return 1.0 * (np.abs(apart) <= _OUTLIER_SIGMAS * np.maximum(robust_width(apart), errors))
