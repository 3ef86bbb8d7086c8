"""How the instrument's noise depends on direction, as scan stripes make it."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Shape
from aztecfilt.noise.direction_pattern import PatternFit
from aztecfilt.noise.evidence import Evidence
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Candidate, Term, TermImage
from aztecfilt.numerics.spectra import power_at

log = logging.getLogger(__name__)

# Noise that is as smooth as the beam has been through the instrument's response, so its pattern is
# that of the sources too, in part: an interferometer's uncleaned flux has the shape of its noise.
# A filter that gains the factor g loses up to 1 − 1/g² of that part, which is 40% at this limit.
_MOST_GAIN_IF_SMOOTHED = 1.3
_FEWEST_BEAMS = 400  # A smaller area cannot show a pattern that is worth its errors.


@dataclass(frozen=True, eq=False)
class Directions(Candidate):
    """The instrument's noise is its `radial` spectrum times a `pattern` on the Fourier plane.

    This term is what the pattern adds or takes away, so its own mean `spectrum` is 0.
    """

    radial: Floats
    pattern: Floats

    is_instrumental = True
    label = "Directions"
    image_name = "ANISOTROPY"
    image_title = "Noise, over its mean in all directions"

    @classmethod
    def on(cls, instrument: Term, pattern: Floats) -> Self:
        radial = np.minimum(instrument.measured, instrument.spectrum)
        return cls(np.zeros_like(radial), radial, pattern)

    @classmethod
    def fit(cls, evidence: Evidence, noise: NoiseModel) -> NoiseModel:
        maps = evidence.of_instrument
        if maps.region.sum() < _FEWEST_BEAMS * maps.psf.shape.area:
            return noise
        instrument = noise.terms[0]
        assert isinstance(instrument, Instrument)
        most_gain = _MOST_GAIN_IF_SMOOTHED if instrument.is_smoothed else math.inf
        if not (found := PatternFit(maps, noise, most_gain).best()):
            return noise
        pattern, floor = found
        instrument = replace(instrument, spectrum=instrument.spectrum + floor)
        return noise.plus(instrument).plus(cls.on(instrument, pattern))

    def report(self, noise: NoiseModel, map_name: str) -> None:
        log.info("noise: it depends on direction, so the filter uses a 2-D spectrum")

    @property
    def image(self) -> TermImage:
        return TermImage(self.pattern)

    def by_direction(self, k: Floats, grid: PixelGrid, shape: Shape) -> Floats:
        side = len(self.pattern)
        rows = side * np.fft.fftfreq(shape[0])
        columns = side * np.fft.rfftfreq(shape[1])
        cells = np.meshgrid(rows, columns, indexing="ij")
        logarithm = ndimage.map_coordinates(np.log(self.pattern), cells, order=1, mode="grid-wrap")
        return np.expm1(logarithm) * power_at(grid.frequencies(shape), k, self.radial)

    def scaled(self, factor: Floats | float) -> Self:
        return replace(self, radial=factor * self.radial)

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self | None:
        return cls.on(Instrument.from_stored(columns, None), image.values) if image else None
