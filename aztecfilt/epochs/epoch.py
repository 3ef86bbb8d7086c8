"""One map of a season, on the pixels and in the unit that all of its maps share."""

from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Observation, Psf
from aztecfilt.runtime.planes import Pixels, read


@dataclass(frozen=True, eq=False)
class Epoch:
    """The `observation` fills `box` of the season's grid.

    Its weights are those of the white noise that would give a point the instrument's error.
    """

    observation: Observation
    psf: Psf
    box: Box

    @classmethod
    def for_shelf(cls, observation: Observation, psf: Psf, box: Box) -> "Epoch":
        """With planes that a shelf can keep on disk."""
        stored = replace(
            observation,
            data=Pixels(observation.data),
            weight=Pixels(observation.weight),
            fraction=Pixels(observation.fraction),
        )
        return cls(stored, psf, box)

    @property
    def values(self) -> Floats:
        return read(self.observation.data) + np.float32(self.observation.offset)

    @property
    def weight(self) -> Floats:
        return read(self.observation.weight) * np.float32(self.observation.weight_scale)
