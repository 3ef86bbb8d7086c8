"""Which bright sources of several maps are the same, though the maps' pointing may differ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import pdtrc

from aztecfilt.model.images import Floats, Integers

LEAST_SNR = 5.0  # Fainter peaks may be noise.
MOST_SOURCES = 150  # This many fix an offset far more closely than it matters.
_SAME_SOURCE = 0.5  # FWHM. Once the maps are aligned, two detections this close are one source.
_NEAR = 2.0  # FWHM, the largest offset that is tried first
_FURTHEST = 30.0  # FWHM, the largest offset that is tried at all
LARGEST_SCALE = 3.0  # Two fluxes of one source in one band differ by under this factor.
_CHANCE = 0.01  # An offset is accepted if unrelated sources would line up as well less often.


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
    """The result of `match`.

    `source` and `rival` have an entry for each detection, map after map. `source` numbers the
    source that it is. `rival` is the distance to the second nearest source if that is within the
    beam, and else 0. `offset` is a rough pointing offset for each map.
    """

    source: Integers
    rival: Floats
    offset: Floats


def match(maps: Sequence[Sightings], order: Integers, one_band: bool) -> Matches:
    """Compare each map, in this order, with the sources of those before it.

    A map that has a source near a known one goes first, if a small offset aligns it. So a chain of
    tiles is followed link by link.
    """
    places = np.empty((0, 2))
    fluxes = np.empty(0)
    offsets = np.zeros((len(maps), 2))
    sources = [np.empty(0, int)] * len(maps)
    rivals = [np.empty(0)] * len(maps)
    area = 0.0
    owner = np.repeat(range(len(maps)), [len(each.place) for each in maps])
    everything = cKDTree(np.vstack([each.place for each in maps]))
    waiting = order.tolist()
    adjacent: set[int] = set()
    while waiting:
        index = next((each for each in waiting if each in adjacent), waiting[0])
        own = maps[index]
        is_adjacent = index in adjacent
        offset = _likeliest_offset(own, places, fluxes if one_band else None, area, is_adjacent)
        if offset is None and is_adjacent:
            adjacent.remove(index)
            continue
        waiting.remove(index)
        offsets[index] = 0 if offset is None else offset
        moved = own.place - offsets[index]
        distance, nearest = cKDTree(places).query(moved, 2)
        new = ~(distance[:, 0] < _SAME_SOURCE * own.fwhm)
        sources[index] = np.where(new, len(places) + np.cumsum(new) - 1, nearest[:, 0])
        rivals[index] = np.where(distance[:, 1] < own.fwhm, distance[:, 1], 0)
        places = np.vstack([places, moved[new]])
        fluxes = np.append(fluxes, own.flux[new])
        area = max(area, own.area)
        around = everything.query_ball_point(moved[new], _NEAR * own.fwhm)
        adjacent.update(owner[np.concatenate([[], *around]).astype(int)].tolist())
    return Matches(np.concatenate(sources), np.concatenate(rivals), offsets)


def _likeliest_offset(
    own: Sightings, places: Floats, fluxes: Floats | None, area: float, only_near: bool
) -> Floats | None:
    """The offset whose pairs of sources would least often line up by chance, if there is one.

    With `fluxes`, only sources of like flux are paired.
    """
    reach = (_NEAR if only_near else _FURTHEST) * own.fwhm
    near = cKDTree(own.place).sparse_distance_matrix(cKDTree(places), reach, output_type="ndarray")
    if fluxes is not None:
        near = near[np.abs(np.log(own.flux[near["i"]] / fluxes[near["j"]])) < np.log(LARGEST_SCALE)]
    if not len(near):
        return None
    moves = own.place[near["i"]] - places[near["j"]]
    tolerance = _SAME_SOURCE / 2 * own.fwhm
    agreeing = cKDTree(moves).query_ball_point(moves, tolerance, return_length=True)
    expected = len(own.place) * len(places) / area * np.pi * tolerance**2
    # The larger an offset, the more offsets of its size could have been tried.
    chance = pdtrc(agreeing - 1, expected) * (1 + (near["v"] / tolerance) ** 2)
    best = int(np.argmin(chance))
    if chance[best] > _CHANCE:
        return None
    # A single pair beyond the beam may be two sources, such as one that only each band shows.
    furthest_single = own.fwhm if fluxes is None else 2 * own.fwhm
    if agreeing[best] == 1 and (only_near or near["v"][best] > furthest_single):
        return None
    return np.median(moves[np.hypot(*(moves - moves[best]).T) <= tolerance], axis=0)
