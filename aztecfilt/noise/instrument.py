"""The instrument's noise, which falls as 1/w and has a spectrum that is the same everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.model.records import Exposure
from aztecfilt.noise import restraint
from aztecfilt.noise.evidence import NoiseMaps
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Term, TermImage
from aztecfilt.numerics.stamps import template_power


@dataclass(frozen=True, eq=False)
class Instrument(Term):
    """The filter divides by `spectrum`, which is `as_measured` with any plateau or floor.

    Every model has this term first. Where the sky cannot be told apart, it stands for that too.
    """

    as_measured: Floats

    is_instrumental = True
    label = "Instrument"

    @property
    def measured(self) -> Floats:
        return self.as_measured

    @property
    def is_smoothed(self) -> bool:
        return restraint.is_smoothed(self.as_measured, self.spectrum)

    def scaled(self, factor: Floats | float) -> Self:
        return replace(super().scaled(factor), as_measured=factor * self.as_measured)

    def columns(self) -> dict[str, tuple[Floats, str]]:
        return {
            "POWER": (self.spectrum, "what the filter divides by"),
            "NOISE_POWER": (self.as_measured, "as measured"),
        }

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self:
        return cls(columns["POWER"], columns.get("NOISE_POWER", columns["POWER"]))

    @classmethod
    def restrained(cls, k: Floats, measured: Floats, maps: NoiseMaps) -> Self:
        """The term for a spectrum that was measured on these maps, with any plateau or floor."""
        psf = maps.psf
        settings = maps.settings
        passed = template_power(psf, maps.observation.grid, k)
        last = restraint.trusted_band(k, measured, passed)
        power = measured
        # A fall to low k means that the map was high-passed, and its sources with it. A kernel
        # includes that loss. A mere beam does not, and would give most weight to the lost scales.
        if settings.plateau or not (maps.realizations or psf.origin in ("kernel", "supplied")):
            is_smoothed = restraint.is_smoothed(measured, restraint.floored(measured, last))
            power = restraint.without_troughs(power) if is_smoothed else restraint.plateau(power)
        elif not maps.realizations:
            power = restraint.falling_with_kernel(power, passed)
        if confusion := _given_confusion(maps):
            # In the whitened map, the sky's power goes with the weight.
            weight = float(np.mean(maps.root[maps.region] ** 2))
            variance = (confusion / maps.observation.scale) ** 2 * weight
            power = power + variance * passed / (psf.image**2).sum()
        return cls(restraint.floored(power, last), measured)


def _given_confusion(maps: NoiseMaps) -> float:
    """The rms of --confusion, if it is to be added. A spectrum from the map holds it already."""
    return (maps.settings.confusion or 0.0) if maps.realizations else 0.0


def instrument_alone(maps: NoiseMaps, exposure: Exposure) -> NoiseModel:
    """The model of one term, with which every other begins."""
    k, measured = maps.spectrum
    return NoiseModel(
        exposure,
        k,
        (Instrument.restrained(k, measured, maps),),
        maps.observation.scale**2,
        maps.origin,
        maps.coverage_cut,
        _given_confusion(maps),
    )
