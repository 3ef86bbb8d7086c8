"""What may be wrong with one map of a coadd, to judge by the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.spatial import cKDTree

from aztecfilt.coadding.alignment import Comparison
from aztecfilt.coadding.matching import LARGEST_SCALE, LEAST_SNR, Sightings
from aztecfilt.coadding.sketch import Sketch, as_rows
from aztecfilt.model.images import Floats, Integers

_SHARED_NOISE = 0.2  # Two maps share data if their fine noise correlates by this much,
_SHARED_SIGMAS = 6  # and by this many σ.
_SURE_SNR = LEAST_SNR + 2  # A source that is expected at this S/N is hardly ever missed.
_HEAVIEST_SNR = 20  # No brighter source gets more weight, since it may vary or move.
_SURE_SIGMAS = 4  # A flux scale must be off by this many errors to condemn its map.
_WRONG_FLUX = 0.02  # A local kernel is wrong if it puts a bright source's flux off by this share,
_WRONG_SHAPE = 0.12  # or if it differs from the mean kernel by this share of its norm.
_NOTABLE_AREA = 0.15  # The user is told if it is wrong over this share of the coadd.


class Status(StrEnum):
    USED = "used"
    REPEATED = "repeated"
    MISPOINTED = "mispointed"
    NO_SOURCES = "no sources"
    NEGATED = "negated"
    UNREADABLE = "unreadable"


@dataclass(frozen=True)
class Repeat:
    """The map `worse` repeats `better`, which covers the share `overlap` of it.

    `correlation` is that of their noise, and `identifiers` are those that they share.
    """

    worse: int
    better: int
    overlap: float
    correlation: float
    identifiers: frozenset[str]

    @property
    def is_whole(self) -> bool:
        """Whether most of the worse map is a repeat, so that it can be left out."""
        return self.overlap > 0.5


def repeats(
    sketches: Sequence[Sketch], depths: Floats, identifiers: Sequence[frozenset[str]], nodes: int
) -> Iterator[Repeat]:
    """The pairs of maps that share noise or an observation's ID, from the best map on."""
    signs = as_rows(sketches, [each.sign for each in sketches], nodes)
    covered = as_rows(sketches, [each.weight > 0 for each in sketches], nodes)
    agreement = (signs @ signs.T).toarray()
    known = (abs(signs) @ abs(signs).T).toarray()
    overlap = (covered @ covered.T).toarray()
    # This is the correlation of two Gaussian variables, given that of their signs.
    correlation = np.sin(np.pi / 2 * agreement / np.maximum(known, 1))
    shared = (correlation > _SHARED_NOISE) & (agreement > _SHARED_SIGMAS * np.sqrt(known))
    order = np.argsort([-each.weight.sum() for each in sketches] / depths**2, kind="stable")
    for rank, worse in enumerate(order.tolist()):
        for better in order[:rank].tolist():
            same = identifiers[worse] & identifiers[better]
            if overlap[worse, better] and (same or shared[worse, better]):
                share = overlap[worse, better] / overlap[worse, worse]
                yield Repeat(worse, better, share, correlation[worse, better], same)


@dataclass(frozen=True, eq=False)
class Expected:
    """The sources that a map should show, at the `place`s where it should show them.

    `witnesses` is the number of other maps that have most of them.
    """

    place: Floats
    flux: Floats
    witnesses: int


class Consensus:
    """The sources that the maps show. `place` is [source, axis], with the pointing corrected."""

    def __init__(self, maps: Sequence[Sightings], comparison: Comparison) -> None:
        self._maps = maps
        self._offset = np.nan_to_num(comparison.offset)
        self._owner = np.repeat(range(len(maps)), [len(each.snr) for each in maps])
        self._source = comparison.source
        count = np.bincount(comparison.source)
        places = np.vstack([each.place for each in maps]) - self._offset[self._owner]
        self.place = np.array([np.bincount(self._source, each) / count for each in places.T]).T
        self._fluxes = np.full((len(maps), len(count)), np.nan, np.float32)
        self._fluxes[self._owner, self._source] = np.concatenate([each.flux for each in maps])

    def missed(self, errors: Floats) -> Iterator[tuple[int, Expected]]:
        """The maps that lack most of what the others have. `errors` is [map, source]."""
        seen = np.isfinite(self._fluxes)
        if not seen.any():
            return
        flux = np.nanmedian(self._fluxes, axis=0)
        snr = flux / errors
        could_see = seen | (snr > _SURE_SNR)
        for index in range(len(self._maps)):
            witnesses = seen.sum(axis=0) - seen[index]
            others = could_see.sum(axis=0) - could_see[index]
            # A source is due in this map if half of the others that could see it do.
            due = (snr[index] > _SURE_SNR) & (witnesses > 0) & (2 * witnesses >= others)
            weight = np.minimum(snr[index], _HEAVIEST_SNR) ** 2 * due
            faint = ~(self._fluxes[index] > flux / LARGEST_SCALE)
            if (weight * faint).sum() > weight.sum() / 2:
                place = self.place[due] + self._offset[index]
                most = witnesses[due].max()
                yield index, Expected(place, flux[due], int(most))


def diagnosis(
    own: Sightings, expected: Expected, flux: Floats, error: Floats
) -> tuple[Status, float, float]:
    """A map's status, its flux scale and that scale's error.

    `flux` and `error` are what the map has at the places of the `expected` sources.
    """
    if not (known := np.isfinite(error)).any():
        return Status.USED, np.nan, np.nan
    ratio = (flux / expected.flux)[known]
    snr = (expected.flux / error)[known]
    weight = np.minimum(snr, _HEAVIEST_SNR) ** 2
    scale = float(np.quantile(ratio, 0.5, weights=weight, method="inverted_cdf"))
    scale_error = float(np.sqrt(np.pi / 2 / (snr**2).sum()))
    if scale > min(1 / LARGEST_SCALE, 1 - _SURE_SIGMAS * scale_error):
        return Status.USED, scale, scale_error
    if scale < -max(1 / LARGEST_SCALE, _SURE_SIGMAS * scale_error):
        return Status.NEGATED, scale, scale_error
    away = cKDTree(expected.place).query(own.place)[0] > own.fwhm / 2
    elsewhere = own.flux[away].max(initial=0) > expected.flux.max() / 2
    return Status.MISPOINTED if elsewhere else Status.NO_SOURCES, scale, scale_error


def uneven_beam(
    sketches: Sequence[Sketch], depths: Floats, kernels: Floats, mean: Floats, nodes: int
) -> tuple[int, float] | None:
    """The map that most makes the `mean` kernel wrong in part of the coadd, and the flux error.

    The result is None if that kernel holds nearly everywhere.
    """
    weights = as_rows(sketches, [each.weight for each in sketches], nodes).astype(float)
    weights = (weights * (depths.min() / depths[:, None]) ** 2).tocsc()
    covered = np.flatnonzero(weights.sum(axis=0))
    if not len(covered):
        return None
    shares = weights[:, covered[:: 1 + len(covered) // 2000]].toarray()
    shares = shares / shares.sum(axis=0)
    norm = np.linalg.norm(mean)
    misfits = (kernels - mean).reshape(len(kernels), -1) / norm
    bias = misfits @ mean.ravel() / norm @ shares
    shape = np.sqrt(np.abs((shares * (misfits @ misfits.T @ shares)).sum(axis=0)))
    wrong: Integers = np.flatnonzero((np.abs(bias) > _WRONG_FLUX) | (shape > _WRONG_SHAPE))
    if len(wrong) < _NOTABLE_AREA * len(bias):
        return None
    worst = wrong[shape[wrong].argmax()]
    return int(shares[:, worst].argmax()), float(np.abs(bias[wrong]).max())
