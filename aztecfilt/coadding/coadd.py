"""The record of a finished coadd."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.coadding.jackknives import Jackknives
from aztecfilt.coadding.weighted_mean import WeightedMean
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Plane, Rows
from aztecfilt.runtime.planes import DerivedPlane

# One map's part. `weight` is its share of the whole, `depth` and `level` are in the coadd's unit,
# and the offsets are in arcsec. `shared` counts the sources that gave its offset and its scale.
INPUT = np.dtype(
    [
        ("weight", float),
        ("depth", float),
        ("level", float),
        ("east", float),
        ("north", float),
        ("offset_error", float),
        ("scale", float),
        ("scale_error", float),
        ("shared", np.int32),
        ("aligned", bool),
        ("resampled", bool),
        ("status", "U10"),
    ]
)


@dataclass(frozen=True, eq=False)
class Coadd:
    """The `stack` and the `jackknives` are in units of `scale`. `inputs` has a row for each map."""

    stack: WeightedMean
    scale: float
    kernel: Floats
    beam: BeamShape
    jackknives: Jackknives
    inputs: Rows

    @property
    def dtype(self) -> np.dtype:
        """Single precision, unless the unit puts a weight out of its range."""
        return np.dtype(np.float32 if 1e-12 < self.scale < 1e12 else np.float64)

    @property
    def signal(self) -> Plane:
        def scaled(mean: Floats, weight: Floats) -> Floats:
            return np.where(weight > 0, mean.astype(float) * self.scale, np.nan)

        return DerivedPlane(scaled, self.dtype, self.stack.mean, self.stack.weight)

    @property
    def coverage(self) -> Plane:
        return DerivedPlane(
            lambda w: w.astype(float) / self.scale**2, self.dtype, self.stack.weight
        )
