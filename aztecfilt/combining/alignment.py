"""Each map's pointing offset and flux scale, from the bright sources that it shares with others."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from aztecfilt.filtering.robust import robust_width
from aztecfilt.model.images import Floats, Integers, Mask, Rows

# Positions are in FWHM, on axes that all the maps share.
SIGHTING = np.dtype([("place", float, 2), ("flux", float), ("snr", float)])

_POSITION_ERROR = 0.6  # FWHM times S/N, for a Gaussian beam (Condon 1997)
# However bright a source is, its shape leaves its position and its flux this uncertain.
_BEST_POSITION, _BEST_FLUX = 0.005, 0.01
_LARGEST_OFFSET, _SAME_SOURCE = 2.0, 0.5  # FWHM
_LARGEST_SCALE = 3.0  # between two sightings of one source
_SIGNIFICANT = 12.0  # χ² of an offset's two axes, which chance passes for one map in 400
_NEGLIGIBLE = 0.02  # FWHM; an offset that costs a thousandth of the flux
_OUTLIER_SIGMAS = 3.5
_ROUNDS = 8  # of fitting each map to the mean of the others


@dataclass(frozen=True, eq=False)
class Comparison:
    """For each map. `offset` is [map, axis] in FWHM: where its sources lie, less where they should.

    All are NaN for a map that shares no source.
    """

    offset: Floats
    offset_error: Floats
    scale: Floats
    scale_error: Floats
    shared: Integers

    @property
    def is_significant(self) -> Mask:
        length = np.hypot(*self.offset.T)
        return (length**2 > _SIGNIFICANT * self.offset_error**2) & (length > _NEGLIGIBLE)


def compare(lists: list[Rows]) -> Comparison:
    """From each map's `SIGHTING`s. The truth is taken to be the mean of the maps that agree."""
    seen, owner = np.concatenate(lists), np.repeat(range(len(lists)), list(map(len, lists)))
    source, start = _identify(lists)
    common = np.bincount(source, minlength=1)[source] > 1
    seen, owner, source = seen[common], owner[common], source[common]
    place_error = np.hypot(_POSITION_ERROR / seen["snr"], _BEST_POSITION)
    axes = [
        _departures(seen["place"][:, axis], place_error, owner, source, start[:, axis])
        for axis in (0, 1)
    ]
    flux_error = np.hypot(1 / seen["snr"], _BEST_FLUX)
    scale, scale_error = _departures(
        np.log(seen["flux"]), flux_error, owner, source, np.zeros(len(lists))
    )
    return Comparison(
        np.column_stack([value for value, _ in axes]),
        np.maximum(axes[0][1], axes[1][1]),
        np.exp(scale),
        np.exp(scale) * scale_error,
        np.bincount(owner, minlength=len(lists)),
    )


def _identify(lists: list[Rows]) -> tuple[Integers, Floats]:
    """A source's number for each sighting, and a rough offset for each map."""
    known, numbers = np.empty(0, SIGHTING), [np.empty(0, int)] * len(lists)
    offsets = np.zeros((len(lists), 2))
    for index in np.argsort([-np.sum(each["snr"] ** 2) for each in lists], kind="stable"):
        moved = lists[index].copy()
        offsets[index] = _likeliest_offset(moved, known)
        moved["place"] -= offsets[index]
        distance, nearest = cKDTree(known["place"]).query(moved["place"])
        new = ~(distance < _SAME_SOURCE)
        numbers[index] = np.where(new, len(known) + np.cumsum(new) - 1, nearest)
        known = np.append(known, moved[new])
    return np.concatenate(numbers), offsets


def _likeliest_offset(sightings: Rows, known: Rows) -> Floats:
    """The one on which most pairs of like sources agree, with the bright ones counting for more."""
    near = cKDTree(sightings["place"]).sparse_distance_matrix(
        cKDTree(known["place"]), _LARGEST_OFFSET, output_type="ndarray"
    )
    ours, theirs = sightings[near["i"]], known[near["j"]]
    alike = np.abs(np.log(ours["flux"] / theirs["flux"])) < np.log(_LARGEST_SCALE)
    if not alike.any():
        return np.zeros(2)
    moves, votes = (
        (ours["place"] - theirs["place"])[alike],
        np.minimum(ours["snr"], theirs["snr"])[alike],
    )
    agree = np.linalg.norm(moves[:, None] - moves, axis=2) < _SAME_SOURCE / 2
    best = agree[np.argmax(agree @ votes)]
    return np.average(moves[best], axis=0, weights=votes[best] ** 2)


def _departures(
    values: Floats, errors: Floats, owner: Integers, source: Integers, start: Floats
) -> tuple[Floats, Floats]:
    """Fit value = the source's + the map's, and return each map's part with its error."""
    count, own, weight = len(start), start.copy(), errors**-2
    for _ in range(_ROUNDS):
        corrected = values - own[owner]
        others = np.bincount(source, weight)[source] - weight
        mean = (np.bincount(source, weight * corrected)[source] - weight * corrected) / others
        misfit, precision = corrected - mean, 1 / (errors**2 + 1 / others)
        # A blend or a variable source gets no more say than one at the limit of chance.
        precision /= np.maximum(misfit**2 * precision / _OUTLIER_SIGMAS**2, 1)
        total = np.bincount(owner, precision, count)
        # Two maps would swap places if each went the whole way to the other.
        own += np.bincount(owner, precision * misfit, count) / np.maximum(total, 1e-30) / 2
    known = total > 0
    if not known.any():
        return np.full(count, np.nan), np.full(count, np.nan)
    freedom = np.maximum(np.bincount(owner, minlength=count) - 1, 1)
    scatter = np.bincount(owner, precision * misfit**2, count) / freedom
    # The error is that from the mean of all, to which the map itself belongs.
    error = np.sqrt(np.maximum(scatter, 1) / np.where(known, total, np.nan)) * (1 - 1 / known.sum())
    apart = own - np.median(own[known])
    usual = known & (
        np.abs(apart) <= _OUTLIER_SIGMAS * np.maximum(robust_width(apart[known]), error)
    )
    return np.where(known, own - own[usual].mean(), np.nan), error
