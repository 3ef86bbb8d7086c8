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

# Nodes on a usual map, or on each part of it that is as large as the sample, up to the most.
_NODES, _SAMPLE_PIXELS, _MOST_NODES = 4000, 768**2, 100_000
_BEAM_SCALES = (0.2, 0.5)  # cycles per FWHM
_SMOOTHED = 1e-3  # of the power at the beam's scales. Less at the fine ones may be the sky's leak.
_MEASURED_COVERAGE = 0.1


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
        """x and y of the nodes, in the order of their numbers."""
        box = box.clipped(self.shape)
        axes = (
            np.arange(-(-low // self.step) * self.step, high, self.step, dtype=float)
            for low, high in ((box.x0, box.x1), (box.y0, box.y1))
        )
        x, y = np.meshgrid(*axes)
        return x.ravel(), y.ravel()


@dataclass(frozen=True, eq=False)
class Sketch:
    """At the `nodes` that a map covers well: its relative weight, and the sign of its fine noise.

    The sign is 0 where it is not known.
    """

    nodes: Integers
    weight: Floats
    sign: Integers

    def weight_at(self, nodes: Integers) -> Floats:
        """0 for those that it does not cover."""
        found = self.nodes.searchsorted(nodes)
        return np.append(self.weight, 0)[found] * (np.append(self.nodes, -1)[found] == nodes)


@dataclass(frozen=True, eq=False)
class Texture:
    """What a sketch is drawn from, on the map's own pixels. It does not depend on other maps.

    `fraction` and `weight` have every `step`-th pixel of its `shape`. `fine` is its fine noise in
    the box `sample`.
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
    """The map lies within `covered` of the lattice's grid, whose pixels `to_map` places on it."""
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
    fine, broad = ((k > low) & (k < high) for low, high in (FINE_SCALES, _BEAM_SCALES))
    power = np.abs(spectrum) ** 2
    if not fine.any() or np.median(power[fine]) < _SMOOTHED * np.median(power[broad]):
        return np.zeros_like(cleaned)
    image = np.fft.irfft2(spectrum * fine, (rows, columns), (0, 1))[
        : len(window), : window.shape[1]
    ]
    # An edge makes fine detail of any sky.
    return image * (inside > 0.99)


def as_rows(
    sketches: Sequence[Sketch], values: Sequence[NDArray[Any]], nodes: int
) -> sparse.csr_array:
    """[map, node], of each sketch's own `values`."""
    starts = np.cumsum([0, *(len(each.nodes) for each in sketches)])
    columns = np.concatenate([each.nodes for each in sketches])
    data = np.concatenate(values).astype(np.float32)
    return sparse.csr_array((data, columns, starts), (len(sketches), nodes))
