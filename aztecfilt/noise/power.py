"""The noise's power on a grid of modes."""

from typing import NamedTuple

from aztecfilt.model.images import Floats
from aztecfilt.model.records import Psd
from aztecfilt.numerics.spectra import power_at


class Level(NamedTuple):
    """A place's relative weight w and its cirrus a. Its whitened noise has V² + w(S + aC)."""

    weight: float = 0.0
    cirrus: float = 0.0


INSTRUMENT = Level()


def radial_power(psd: Psd, level: Level, k: Floats, measured: bool = False) -> Floats:
    """The mean over directions. As `measured`, it has no plateau, floor or added confusion."""
    table = psd.noise_power if measured else psd.power
    if psd.sky_power is not None:
        table = table + level.weight * psd.sky_power
    if psd.cirrus:
        table = table + level.weight * level.cirrus * psd.cirrus.power
    return power_at(k, psd.k, table)
