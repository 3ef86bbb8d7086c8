"""The parts of a map in which sources are found, and the walk over them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from aztecfilt.detection.seams import WindowRows, once_each
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered
from aztecfilt.filtering.kernels import Kernels, longest_reach
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import BrightSources, Observation, Psf
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.runtime.planes import read, scaled
from aztecfilt.runtime.workspace import Workspace

R = TypeVar("R")

# In FWHM. A source further away than this no longer moves a fit.
NEIGHBOURHOOD = 8
_SURROUNDINGS = 1.2  # the width, in beams, of the Gaussian that says what is around a source
_SOURCE_ROW = np.dtype([("amplitude", float), ("x", float), ("y", float), ("extent", float, 3)])


def scene_unit(observation: Observation, kernels: Kernels) -> float:
    """The unit of a scene's amplitudes, in the map's unit."""
    return observation.scale / kernels.peak


def window_margin(kernels: Kernels) -> int:
    """In pixels. It holds the neighbours of a tile's sources, and all that affects those."""
    return kernels.margin + kernels.beam.pixels(NEIGHBOURHOOD)


def widest_margin(psf: Psf) -> int:
    """The largest `window_margin` that any noise could need."""
    return max(psf.image.shape) // 2 + longest_reach(psf.shape) + psf.shape.pixels(NEIGHBOURHOOD)


class Window:
    """One tile of a map, with a margin, as a `Scene`.

    `core` is the tile and `box` includes its margin, both in the map's pixels. The `scene` is in
    the box's own pixels. Sources may lie where the coverage fraction is at least `lowest`. A `sign`
    of -1 negates the map. `coverage` is the true 1/variance of a flux, for maps that lack it.
    """

    def __init__(
        self,
        maps: Filtered | Calibrated,
        core: Box,
        lowest: float,
        workspace: Workspace,
        sign: int = 1,
        coverage: Plane | None = None,
    ) -> None:
        self.maps = maps
        self.core = core
        self._sign = sign
        observation = maps.observation
        kernels = maps.filter.kernels
        box = core.grown(window_margin(kernels)).clipped(observation.data.shape).grown(BORDER + 1)
        self.box = box
        self.inner = core.within(box)
        self.unit = scene_unit(observation, kernels)
        self._fraction = read(observation.fraction, box)
        denominator = read(maps.filter.denominator, box)
        if coverage is None:
            coverage = maps.coverage
        weight = scaled(coverage, box, self.unit**2, kernels.dtype)
        gaps = maps.filter.gaps_on(box, workspace)
        gap_scale = maps.gap_scale if isinstance(maps, Calibrated) else None
        if (leak := gaps.slow_leak) is not None and gap_scale is not None:
            leak = leak * gap_scale**0.5
        self.scene = Scene.build(
            linear=gaps.filter,
            data=scaled(observation.data, box, sign / observation.scale, kernels.dtype),
            denominator=denominator,
            noise=np.sqrt(denominator / np.where(weight > 0, weight, np.inf)),
            searched=self._fraction >= lowest,
            gap_variance=(
                None if gap_scale is None else lambda: gap_scale * gaps.variance(workspace)
            ),
            leak=leak,
        )

    @cached_property
    def surroundings(self) -> Floats:
        """The share of the pixels around each one that have data."""
        stamp = self.scene.beam.gaussian(width=_SURROUNDINGS)
        return np.maximum(fft.smooth(self.scene.filter.root > 0, stamp), 1e-6)

    @cached_property
    def fraction(self) -> Floats:
        """The coverage fraction. An unobserved pixel takes that of the observed ones near it."""
        seen = self.scene.filter.root > 0
        nearby = fft.smooth(self._fraction, self.scene.beam.gaussian(width=_SURROUNDINGS))
        return np.where(seen, self._fraction, np.minimum(nearby / self.surroundings, 1))

    def fraction_at(self, sources: Sources) -> Floats:
        """`fraction` at the sources. Its map is made only if one lies on an unobserved pixel."""
        is_seen = self.scene.filter.root[sources.pixels].all()
        return (self._fraction if is_seen else self.fraction)[sources.pixels]

    def known_sources(self) -> Sources:
        """The bright sources that earlier stages have found, in the scene's pixels and unit."""
        return in_scene(self.maps.bright, self.unit * self._sign, self.box, self.scene)

    def known(self) -> Fit:
        return Fit.of(self.scene, self.known_sources())

    def own_rows(self, sources: Sources) -> WindowRows:
        """The sources that this window may own, in the map's pixels and unit, for `as_bright`."""
        found = self.on_map(sources).with_amplitude(sources.amplitude * self.unit)
        return WindowRows.near(self.core, found.values.view(_SOURCE_ROW)[:, 0], self.scene.beam)

    def on_map(self, sources: Sources) -> Sources:
        return sources.shifted(self.box.x0, self.box.y0)

    def owns(self, sources: Sources) -> Mask:
        """Which of the scene's sources lie in the core."""
        return inside(self.on_map(sources), self.core)


def over_windows(
    function: Callable[[Box], R],
    map_filter: Filter,
    workspace: Workspace,
    load: float = 1,
    label: str = "",
    longest: int | None = None,
    within: Box | None = None,
) -> list[R]:
    """Call the function on each window's core. `load` is its memory, over that of one search.

    No core is more than `longest` pixels across. They cover the map, or the box `within`.
    """
    kernels = map_filter.kernels
    shape = map_filter.shape
    return workspace.over_tiles(
        function, shape, window_margin(kernels), load * kernels.memory_load, label, longest, within
    )


def over_own_windows(
    function: Callable[[Box], R],
    maps: Calibrated,
    workspace: Workspace,
    load: float = 1,
    label: str = "",
    longest: int | None = None,
) -> list[R]:
    """As `over_windows`, but a sector's margin is left to its neighbours."""
    core = maps.observation.sector.own_core
    return over_windows(function, maps.filter, workspace, load, label, longest, core)


def as_bright(parts: Sequence[WindowRows], maps: Filtered | Calibrated) -> BrightSources:
    """The whole map's bright sources, from the `own_rows` of every window."""
    rows = once_each(parts, maps.filter.kernels.beam)
    zero_level = maps.observation.offset
    fingerprint = maps.bright.fingerprint if maps.bright else 0
    return BrightSources(
        rows["x"], rows["y"], rows["amplitude"], rows["extent"], zero_level, fingerprint
    )


def in_scene(bright: BrightSources | None, unit: float, box: Box, scene: Scene) -> Sources:
    """The bright sources that the scene of `box` may hold, in its pixels and its `unit`."""
    if bright is None:
        return Sources.none()
    sources = Sources.at(
        bright.x - box.x0, bright.y - box.y0, bright.amplitude / unit, bright.extent
    )
    return sources[scene.allows(sources.x, sources.y)]


def inside(sources: Sources, box: Box) -> Mask:
    x, y = np.rint(sources.x), np.rint(sources.y)
    return (x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1)
