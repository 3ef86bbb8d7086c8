"""The noise's power on a grid of modes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Shape
from aztecfilt.model.records import Psd


class Level(NamedTuple):
    """A place's relative weight w and its cirrus a. Its whitened noise has V² + w(S + aC)."""

    weight: float = 0.0
    cirrus: float = 0.0


INSTRUMENT = Level()


def power_at(k: Floats, table_k: Floats, table_power: Floats) -> Floats:
    """A tabulated spectrum, interpolated log-log and held flat beyond its ends."""
    tiny = 1e-3 * table_k[table_k > 0][0]
    log_k, log_table = np.log(np.maximum(k, tiny)), np.log(np.maximum(table_k, tiny))
    return np.exp(np.interp(log_k, log_table, np.log(table_power)))


def radial_power(psd: Psd, level: Level, k: Floats, measured: bool = False) -> Floats:
    """The mean over directions. As `measured`, it has no plateau, floor or added confusion."""
    table = psd.noise_power if measured else psd.power
    if psd.sky_power is not None:
        table = table + level.weight * psd.sky_power
    if psd.cirrus:
        table = table + level.weight * level.cirrus * psd.cirrus.power
    return power_at(k, psd.k, table)


def power_on(
    psd: Psd, level: Level, grid: PixelGrid, shape: Shape, measured: bool = False
) -> Floats:
    """On the half-plane of a real transform."""
    k = grid.frequencies(shape)
    power = radial_power(psd, level, k, measured)
    if psd.anisotropy is None:
        return power
    side = len(psd.anisotropy)
    at = np.meshgrid(
        side * np.fft.fftfreq(shape[0]), side * np.fft.rfftfreq(shape[1]), indexing="ij"
    )
    logarithm = ndimage.map_coordinates(np.log(psd.anisotropy), at, order=1, mode="grid-wrap")
    return power + np.expm1(logarithm) * power_at(k, psd.k, np.minimum(psd.noise_power, psd.power))
