"""How the instrument's noise depends on direction, as scan stripes make it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Shape
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.term import Term, TermImage
from aztecfilt.numerics.spectra import power_at


@dataclass(frozen=True, eq=False)
class Directions(Term):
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

    @property
    def image(self) -> TermImage:
        return TermImage(self.pattern)

    def by_direction(self, k: Floats, grid: PixelGrid, shape: Shape) -> Floats:
        side = len(self.pattern)
        rows, columns = side * np.fft.fftfreq(shape[0]), side * np.fft.rfftfreq(shape[1])
        cells = np.meshgrid(rows, columns, indexing="ij")
        logarithm = ndimage.map_coordinates(np.log(self.pattern), cells, order=1, mode="grid-wrap")
        return np.expm1(logarithm) * power_at(grid.frequencies(shape), k, self.radial)

    def scaled(self, factor: Floats | float) -> Self:
        return replace(self, radial=factor * self.radial)

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self | None:
        return cls.on(Instrument.from_stored(columns, None), image.values) if image else None
