"""Which bright sources of several maps are the same, though the maps may point apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import pdtrc

from aztecfilt.model.images import Floats, Integers

LEAST_SNR = 5.0  # Fainter peaks may be noise.
MOST_SOURCES = 150  # which fix an offset far better than it matters
_SAME_SOURCE, _NEAR, _FURTHEST = 0.5, 2.0, 30.0  # FWHM
LARGEST_SCALE = 3.0  # between two sightings of one source in one band
_CHANCE = 0.01  # that unrelated sources line up as well as those of an accepted offset


@dataclass(frozen=True, eq=False)
class Sightings:
    """One map's bright sources. `place` is [source, axis], on axes that all the maps share.

    `fwhm`, and the `area` that was searched, are in the unit of those axes.
    """

    place: Floats
    flux: Floats
    snr: Floats
    fwhm: float
    area: float


@dataclass(frozen=True, eq=False)
class Matches:
    """For all the maps' sightings in turn: the `source` that each is, and how far off another is.

    That `rival` is 0 unless it lies within the beam. `offset` is a rough one for each map.
    """

    source: Integers
    rival: Floats
    offset: Floats


def match(maps: Sequence[Sightings], order: Integers, one_band: bool) -> Matches:
    """Each map in this order is compared with the sources of those before it.

    Those that line up nearly as they are go first. So a chain of tiles is followed link by link.
    """
    places, fluxes, offsets = np.empty((0, 2)), np.empty(0), np.zeros((len(maps), 2))
    sources, rivals, area = [np.empty(0, int)] * len(maps), [np.empty(0)] * len(maps), 0.0
    owner = np.repeat(range(len(maps)), [len(each.place) for each in maps])
    everything = cKDTree(np.vstack([each.place for each in maps]))
    waiting, touched = order.tolist(), set[int]()
    while waiting:
        own = maps[index := next(filter(touched.__contains__, waiting), waiting[0])]
        offset = _likeliest_offset(
            own, places, fluxes if one_band else None, area, index in touched
        )
        if offset is None and index in touched:
            touched.remove(index)
            continue
        waiting.remove(index)
        offsets[index] = 0 if offset is None else offset
        moved = own.place - offsets[index]
        distance, nearest = cKDTree(places).query(moved, 2)
        new = ~(distance[:, 0] < _SAME_SOURCE * own.fwhm)
        sources[index] = np.where(new, len(places) + np.cumsum(new) - 1, nearest[:, 0])
        rivals[index] = np.where(distance[:, 1] < own.fwhm, distance[:, 1], 0)
        places, fluxes = np.vstack([places, moved[new]]), np.append(fluxes, own.flux[new])
        area = max(area, own.area)
        around = everything.query_ball_point(moved[new], _NEAR * own.fwhm)
        touched.update(owner[np.concatenate([[], *around]).astype(int)].tolist())
    return Matches(np.concatenate(sources), np.concatenate(rivals), offsets)


def _likeliest_offset(
    own: Sightings, places: Floats, fluxes: Floats | None, area: float, only_near: bool
) -> Floats | None:
    """The one whose pairs of sources chance would least often line up, if there is one."""
    near = cKDTree(own.place).sparse_distance_matrix(
        cKDTree(places), (_NEAR if only_near else _FURTHEST) * own.fwhm, output_type="ndarray"
    )
    if fluxes is not None:
        near = near[np.abs(np.log(own.flux[near["i"]] / fluxes[near["j"]])) < np.log(LARGEST_SCALE)]
    if not len(near):
        return None
    moves, tolerance = own.place[near["i"]] - places[near["j"]], _SAME_SOURCE / 2 * own.fwhm
    agreeing = cKDTree(moves).query_ball_point(moves, tolerance, return_length=True)
    expected = len(own.place) * len(places) / area * np.pi * tolerance**2
    # A larger offset is one of more that could have been tried.
    chance = pdtrc(agreeing - 1, expected) * (1 + (near["v"] / tolerance) ** 2)
    best = int(np.argmin(chance))
    # A single pair beyond the beam may be two sources, such as one that only each band shows.
    if chance[best] > _CHANCE or (
        agreeing[best] == 1
        and (only_near or near["v"][best] > (1 + (fluxes is not None)) * own.fwhm)
    ):
        return None
    return np.median(moves[np.hypot(*(moves - moves[best]).T) <= tolerance], axis=0)
