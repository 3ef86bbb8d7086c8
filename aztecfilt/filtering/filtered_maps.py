"""The filtered maps of a whole field: the signal, its coverage and every realization."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.filter import Filter, flux_gain
from aztecfilt.filtering.zero_level import level_weights
from aztecfilt.model.images import Box, Floats, Plane, Realizations
from aztecfilt.model.records import BrightSources, NoisePeaks, Observation, Verdict
from aztecfilt.model.sectors import Sector
from aztecfilt.noise.model import StoredNoise
from aztecfilt.runtime.planes import DerivedPlane, finite, read
from aztecfilt.runtime.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the calibration has found for one sector. See `Calibrated`."""

    eta: float
    gap_scale: float
    verdict: Verdict
    noise_peaks: NoisePeaks
    sky_share: float | None


@dataclass(frozen=True, eq=False)
class SectorModel:
    """What the stages so far have found for one sector of a mosaic, in the pixels of its box.

    `level` is its zero level. `denominator` and `coverage` are those of its own filter, also in
    the margin, where the mosaic's maps show a neighbour's.
    """

    sector: Sector
    noise: StoredNoise
    bright: BrightSources | None
    level: float = math.nan
    denominator: Plane | None = None
    coverage: Plane | None = None
    calibration: Calibration | None = None


@dataclass(frozen=True, eq=False)
class GivenPsd:
    """What a user's file says of the noise. If it is a mosaic's, `noise` is a typical sector's."""

    noise: StoredNoise
    bright: BrightSources | None = None
    sectors: tuple[SectorModel, ...] = ()


@dataclass(frozen=True, eq=False)
class Filtered:
    """`signal` is N/D and `coverage` is its predicted 1/variance, in the map's units.

    Both are 0 or NaN where the filter's D is 0. The observation's offset is the zero level.
    `noise_square` is the mean square of the realizations' S/N, if they have been read already.

    A mosaic has `sectors`, and its maps are pasted from their cores. Its own `filter` is then only
    a typical one, for figures and for what all sectors share, such as the template.
    """

    observation: Observation
    filter: Filter
    signal: Plane
    coverage: Plane
    denominator_error: float
    noise: Realizations | None
    bright: BrightSources | None
    noise_square: Plane | None = None
    sectors: tuple[SectorModel, ...] = ()


@dataclass(frozen=True, eq=False)
class Calibrated:
    """`coverage` is the true 1/variance of `signal`; `eta` is η, measured over predicted.

    `empirical` is T, one over the variance of the filtered realizations, if there are any.
    """

    observation: Observation
    filter: Filter
    signal: Plane
    coverage: Plane
    empirical: Plane | None
    eta: float
    # The measured variance that missing pixels add, over that which the PSD predicts.
    gap_scale: float
    realizations: int
    verdict: Verdict
    noise_peaks: NoisePeaks
    # The sky's share of a flux's variance where the map is deepest, if the data can tell.
    sky_share: float | None
    bright: BrightSources | None
    sectors: tuple[SectorModel, ...] = ()


@dataclass(frozen=True, eq=False)
class FilteredNoise:
    """Realizations that pass through the filter as they are read, a few at a time.

    If the signal's zero level was fitted, so is each of theirs.
    """

    raw: Realizations
    observation: Observation
    filter: Filter
    fit_level: bool
    workspace: Workspace

    def __len__(self) -> int:
        return len(self.raw)

    @functools.cached_property
    def _level_weights(self) -> Floats:
        observation = self.observation
        linear = BlendedFilter(self.filter.bank, observation.sample)
        return level_weights(linear).astype(observation.data.dtype)

    @functools.cached_property
    def _levels(self) -> list[float]:
        """Each realization's zero level, for tiles that lack the pixels that it is fitted to."""
        weights = self._level_weights
        planes = self.raw.planes(self.observation.sample)
        return [
            _zero_level(finite(plane, weights == 0, weights.dtype), weights) for plane in planes
        ]

    def _filter_for(self, core: Box, given: Box) -> Callable[[Floats], Floats]:
        """A function from the pixels of the box `given` to the filtered ones of `core`."""
        observation = self.observation
        kernels = self.filter.kernels
        window = core.grown(kernels.margin).overlap(given)
        dtype = observation.data.dtype
        linear = self.filter.on(window)
        inner = core.within(window)
        before = linear.root.astype(np.result_type(dtype, linear.root)) / observation.scale
        after = np.zeros(window.shape, dtype)
        after[inner] = flux_gain(
            self.filter.denominator[core.slices], observation.scale / kernels.peak, dtype
        )
        return lambda plane: linear.numerator(plane[window.within(given)], before, after)[inner]

    def planes(self, box: Box) -> Iterator[Floats]:
        observation = self.observation
        kernels = self.filter.kernels
        shape = observation.data.shape
        dtype = observation.data.dtype
        window = box.grown(kernels.margin).clipped(shape)
        unobserved = read(observation.weight, window) == 0
        whole = window == Box.whole(shape)
        # Long rows are read and written fastest whole, but are transformed fastest in parts.
        parts = [
            (part.within(box), self._filter_for(part, window))
            for part in self.workspace.side_by_side(box, kernels.margin)
        ]
        weights = self._level_weights if self.fit_level and whole else None
        levels = self._levels if self.fit_level and not whole else [0.0] * len(self)

        def apply(item: tuple[Floats, float]) -> Floats:
            raw, level = item
            plane = finite(raw, unobserved, dtype)
            if weights is not None:
                level = _zero_level(plane[observation.sample.slices], weights)
            plane -= level
            filtered = np.empty(box.shape, dtype)
            for at, filter_part in parts:
                filtered[at] = filter_part(plane)
            return filtered

        return self.workspace.map(apply, zip(self.raw.planes(window), levels, strict=True))


def _zero_level(plane: Floats, weights: Floats) -> float:
    return float(np.einsum("ij,ij->i", plane, weights).sum(dtype=float))


def noise_in_pieces(filtered: Filtered, workspace: Workspace) -> Iterator[tuple[int, Box, Floats]]:
    """Every filtered realization, as (its number, a box, its values there)."""
    noise = filtered.noise
    assert noise
    kernels = filtered.filter.kernels
    for box in workspace.wide_tiles(filtered.signal.shape, kernels.margin, kernels.memory_load):
        for index, plane in enumerate(workspace.track(noise.planes(box), "filter", len(noise))):
            yield index, box, plane


class KeptNoise:
    """A map's filtered realizations, stored one above the other so as not to need their input."""

    def __init__(self, filtered: Filtered, workspace: Workspace) -> None:
        self._count = len(filtered.noise or ())
        self._height, width = filtered.signal.shape
        self._stack = workspace.store((self._count * self._height, width), filtered.signal.dtype)
        for index, box, values in noise_in_pieces(filtered, workspace):
            self._stack[box.moved(0, index * self._height).slices] = values

    def __len__(self) -> int:
        return self._count

    def planes(self, box: Box) -> Iterator[Floats]:
        for index in range(self._count):
            yield self._stack[box.moved(0, index * self._height).slices].copy()


def snr_plane(maps: Filtered | Calibrated) -> Plane:
    return DerivedPlane(lambda s, w: s * np.sqrt(w), maps.signal.dtype, maps.signal, maps.coverage)
