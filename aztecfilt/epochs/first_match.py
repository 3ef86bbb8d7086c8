"""A first match of each map to those before it, from their bright sources alone.

It takes out only what is too large for the fit of the differences, which is linear.
"""

import math
from collections.abc import Sequence

import numpy as np

from aztecfilt.coadding.alignment import compare
from aztecfilt.coadding.matching import Sightings
from aztecfilt.epochs.gains import GROSS_GAIN, WORST_CALIBRATION
from aztecfilt.model.images import Floats, Mask

_FEWEST_SHARED = 3  # sources, so that no variable decides a flux scale


def first_match(maps: Sequence[Sightings]) -> tuple[Floats, Floats, Mask]:
    """Each one's clear offset as [map, axis], and its flux scale, which is 1 unless it is gross.

    The mask marks the offsets that rest on a single source.
    """
    known = maps[0]
    offsets = np.zeros((len(maps), 2))
    scales = np.ones(len(maps))
    is_lone = np.zeros(len(maps), bool)
    for number, own in enumerate(maps[1:], 1):
        # Fluxes make a match surer, unless it is they that are wrong.
        pair = compare([known, own], one_band=True)
        by_place = compare([known, own], one_band=False)
        scale = by_place.scale[1] / by_place.scale[0]
        is_sure = np.all(by_place.scale_error < WORST_CALIBRATION * by_place.scale)
        if (
            by_place.shared[1] >= _FEWEST_SHARED
            and is_sure
            and abs(math.log(scale)) > math.log(GROSS_GAIN)
        ):
            pair = by_place
            scales[number] = scale
        elif not pair.shared[1]:
            scales[number] = _commonest(scales[:number])
        if pair.is_significant.any():
            offsets[number] = pair.offset[1] - pair.offset[0]
            is_lone[number] = pair.shared[1] == 1
        is_new = ~np.isin(pair.source[len(known.snr) :], pair.source[: len(known.snr)])
        known = Sightings(
            np.vstack([known.place, own.place[is_new] - offsets[number]]),
            np.append(known.flux, own.flux[is_new] / scales[number]),
            np.append(known.snr, own.snr[is_new]),
            known.fwhm,
            max(known.area, own.area),
        )
    return offsets, scales, is_lone


def _commonest(scales: Floats) -> float:
    """The latest of those that most maps are near. The first map may be the odd one."""
    alike = np.abs(np.log(scales[:, None] / scales)) < math.log(GROSS_GAIN)
    return float(scales[::-1][alike.sum(axis=1)[::-1].argmax()])
