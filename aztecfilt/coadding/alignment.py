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
_BEST_POSITION = 0.005  # FWHM
_BEST_FLUX = 0.01  # as a share
_NEGLIGIBLE = 0.02  # FWHM. An offset this large costs a thousandth of the flux.
_OUTLIER_SIGMAS = 3.5
_ROUNDS = 5  # of lowering the outliers' weights
# A detection's log flux, x and y are each the source's value plus the map's offset.
_SOURCE_PLUS_MAP = np.tile(np.eye(GAUSSIAN, POINT), 2)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each map's pointing offset and flux scale, and the number of sources that it has `shared`.

    `offset` is [map, axis]: where its sources lie, less where they should. The offset and the scale
    are NaN for a map that shares no source. `source` is that of `Matches`.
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
    """Compare each map with the mean of those that agree, or each band with the sharpest."""
    fwhm = np.array([each.fwhm for each in maps])
    count = len(maps)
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
    owner = owner[common]
    source = matches.source[common]
    shared = np.bincount(owner, minlength=count)
    # Each map's offsets in log flux, x and y, and their errors.
    own, error = np.full((2, count, POINT), np.nan)
    if common.any():
        start = np.c_[np.zeros(count), matches.offset]
        fitted, covariance, scatter = _fit(values[common], errors[common], owner, source, start)
        linked = groups(count + source.max() + 1, owner, count + source)[:count]
        for label in np.unique(linked[shared > 0]):
            these = order[linked[order] == label]
            for value in range(POINT):
                part = fitted[these, value]
                matrix = covariance[value][np.ix_(these, these)]
                reference = _inlier_weights(part, matrix) if one_band else np.eye(len(these))[0]
                own[these, value], error[these, value] = _counted_from(reference, part, matrix)
        error *= scatter
    scale = np.exp(own[:, 0])
    return Comparison(
        offset=own[:, 1:],
        offset_error=error[:, 1:].max(axis=1),
        scale=scale,
        scale_error=scale * error[:, 0],
        shared=shared,
        fwhm=fwhm,
        source=matches.source,
    )


def _fit(
    values: Floats, errors: Floats, owner: Integers, source: Integers, own: Floats
) -> tuple[Floats, list[Floats], Floats]:
    """Fit each detection as its source's values plus its map's offsets, starting from `own`.

    Returns the offsets as [map, value], each value's covariance between the maps, and the rms of
    each map's pulls.
    """
    count = len(own)
    _, first, source = np.unique(source, return_index=True, return_inverse=True)
    numbers = POINT * np.c_[count + source, owner][:, :, None] + np.arange(POINT)
    free = Free(numbers.reshape(len(values), -1), _SOURCE_PLUS_MAP)
    values = values - values[first][source]

    def sums(index: Integers, terms: Floats, length: int = 0) -> Floats:
        return np.column_stack([np.bincount(index, each, length) for each in terms.T])

    widened = errors
    for _ in range(_ROUNDS):
        weights = widened**-2
        corrected = values - own[owner]
        others = sums(source, weights)[source] - weights
        mean = (sums(source, weights * corrected)[source] - weights * corrected) / others
        pulls = (corrected - mean) / np.sqrt(errors**2 + 1 / others)
        # A blend or a variable source has its error widened until it is no longer an outlier.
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


def _inlier_weights(values: Floats, covariance: Floats) -> Floats:
    """A weight of 1 for the maps that are not far from the rest, and 0 for the others."""
    apart = values - np.median(values)
    errors = _counted_from(np.ones(len(values)), values, covariance)[1]
    is_usual = np.abs(apart) <= _OUTLIER_SIGMAS * np.maximum(robust_width(apart), errors)
    return is_usual.astype(float)
