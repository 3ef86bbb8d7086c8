"""The little that is kept of each map between its readings, to compare it with the others.

A sketch samples the map at the nodes of one lattice, which all the maps share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from aztecfilt.coadding.regridding import PixelMap
from aztecfilt.coadding.weights import FINE_SCALES
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Integers, Mask, Plane
from aztecfilt.model.records import Observation
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.reduction.bright_fit import BrightFit
from aztecfilt.runtime.planes import Pixels, read, thinned

_NODES = 4000  # on a usual map, or on each part of a larger one that has `_SAMPLE_PIXELS`
_SAMPLE_PIXELS = 768**2
_MOST_NODES = 100_000  # on one map
_BEAM_SCALES = (0.2, 0.5)  # cycles per FWHM
# A map was smoothed if its fine scales have under this share of the power at the beam's. What is
# left there may have leaked from the sky.
_SMOOTHED = 1e-3
_MEASURED_COVERAGE = 0.1  # Pixels under this coverage fraction are not sampled.


@dataclass(frozen=True)
class Lattice:
    """Every `step`-th pixel of a grid of this `shape`. Nodes are numbered along its rows."""

    shape: tuple[int, ...]
    step: int

    @classmethod
    def over(cls, shape: tuple[int, ...], map_pixels: float) -> "Lattice":
        nodes = min(_NODES * max(map_pixels / _SAMPLE_PIXELS, 1), _MOST_NODES)
        return cls(shape, max(1, round(math.sqrt(map_pixels / nodes))))

    @property
    def _sides(self) -> tuple[int, int]:
        return self.shape[0] // self.step + 1, self.shape[1] // self.step + 1

    def __len__(self) -> int:
        return math.prod(self._sides)

    def nearest(self, x: Floats, y: Floats) -> Integers:
        rows, columns = np.rint(np.array([y, x]) / self.step).astype(int)
        return np.asarray(np.ravel_multi_index((rows, columns), self._sides, mode="clip"))

    def within(self, box: Box) -> tuple[Floats, Floats]:
        """The x and y of the nodes in a box, in the order of their numbers."""
        box = box.clipped(self.shape)
        x, y = np.meshgrid(self._between(box.x0, box.x1), self._between(box.y0, box.y1))
        return x.ravel(), y.ravel()

    def _between(self, start: int, stop: int) -> Floats:
        first = math.ceil(start / self.step) * self.step
        return np.arange(first, stop, self.step, dtype=float)


@dataclass(frozen=True, eq=False)
class Sketch:
    """A map's relative weight, and the sign of its fine noise, at the `nodes` that it covers well.

    The sign is 0 where it is not known. Two maps that share data have correlated signs.
    """

    nodes: Integers
    weight: Floats
    sign: Integers

    def weight_at(self, nodes: Integers) -> Floats:
        """The weight at these nodes, which is 0 at those that the map does not cover."""
        found = self.nodes.searchsorted(nodes)
        return np.append(self.weight, 0)[found] * (np.append(self.nodes, -1)[found] == nodes)


@dataclass(frozen=True, eq=False)
class Texture:
    """The images from which a sketch is sampled, on the map's own pixels and without the lattice.

    `fraction` and `weight` have every `step`-th pixel of the map's `shape`. `fine` is its fine
    noise in the box `sample`.
    """

    shape: tuple[int, ...]
    step: int
    fraction: Plane
    weight: Plane
    sample: Box
    fine: Plane


def texture_of(observation: Observation, fit: BrightFit) -> Texture:
    shape = observation.weight.shape
    step = 1 + max(shape) // 1024
    cleaned = fit.cleaned
    usable = read(observation.fraction, observation.sample) > _MEASURED_COVERAGE
    fine = _fine_noise(cleaned, usable & (cleaned != 0) & ~fit.disturbed, fit.fit.scene.beam)
    return Texture(
        shape,
        step,
        Pixels(thinned(observation.fraction, step)),
        Pixels(thinned(observation.weight, step)),
        observation.sample,
        Pixels(fine.astype(np.float32)),
    )


def sketch_of(texture: Texture, lattice: Lattice, covered: Box, to_map: PixelMap) -> Sketch:
    """Sample a map at the lattice's nodes in the box `covered`. `to_map` gives their map pixels."""
    places = lattice.within(covered)
    x, y = np.nan_to_num(to_map(*places), nan=-1e6) if len(places[0]) else places
    fraction = bilinear(read(texture.fraction), x / texture.step, y / texture.step)
    weight = bilinear(read(texture.weight), x / texture.step, y / texture.step)
    height, width = texture.shape
    kept = (np.minimum(x, y) > -0.5) & (x < width - 0.5) & (y < height - 0.5)
    kept &= (fraction > _MEASURED_COVERAGE) & (weight > 0)
    sample = texture.sample
    sign = np.sign(bilinear(read(texture.fine), x[kept] - sample.x0, y[kept] - sample.y0))
    nodes = lattice.nearest(*places)[kept]
    return Sketch(nodes.astype(np.int32), weight[kept].astype(np.float32), sign.astype(np.int8))


def _fine_noise(cleaned: Floats, usable: Mask, beam: BeamShape) -> Floats:
    """The part of a map that is too fine to be sky. It is all 0 if the map was smoothed."""
    stamp = beam.gaussian()
    inside = fft.smooth(usable.astype(np.float32), stamp)
    window = (2 * inside - 1).clip(0) ** 2 * usable
    rows, columns = fft.padded_shape(cleaned.shape, 0)
    spectrum = np.fft.rfft2(cleaned * window, (rows, columns), (0, 1))
    k = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns)) * beam.axes[0]
    fine = (k > FINE_SCALES[0]) & (k < FINE_SCALES[1])
    broad = (k > _BEAM_SCALES[0]) & (k < _BEAM_SCALES[1])
    power = np.abs(spectrum) ** 2
    if not fine.any() or np.median(power[fine]) < _SMOOTHED * np.median(power[broad]):
        return np.zeros_like(cleaned)
    height, width = window.shape
    image = np.fft.irfft2(spectrum * fine, (rows, columns), (0, 1))[:height, :width]
    # An edge turns any sky into fine detail, so the pixels near one are left out.
    return image * (inside > 0.99)


def as_rows(
    sketches: Sequence[Sketch], values: Sequence[NDArray[Any]], nodes: int
) -> sparse.csr_array:
    """Each sketch's own `values`, as a sparse matrix [map, node]."""
    starts = np.cumsum([0, *(len(each.nodes) for each in sketches)])
    columns = np.concatenate([each.nodes for each in sketches])
    data = np.concatenate(values).astype(np.float32)
    return sparse.csr_array((data, columns, starts), (len(sketches), nodes))
