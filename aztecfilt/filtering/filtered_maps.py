"""The filtered maps of a whole field: the signal, its coverage and every realization."""

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.filtering.blend import Part, filter_on
from aztecfilt.filtering.denominator import VERIFIED_COVERAGE, denominator
from aztecfilt.filtering.levels import filter_margin, kernels_of
from aztecfilt.model.images import Box, Floats, Plane, Realizations
from aztecfilt.model.records import Calibrated, Filtered, FilterModel
from aztecfilt.runtime.planes import DerivedPlane, finite, read, scaled
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# Where D is a smaller share of its usual value, rounding from the deep pixels swamps it.
_FAINTEST_DENOMINATOR = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-10}


def denominator_map(
    model: FilterModel, tolerance: float, workspace: Workspace
) -> tuple[Plane, float]:
    """D for the observation's relative weights, 0 where it is unusable, and its largest error."""
    observation, kernels = model.observation, kernels_of(model)
    shape, margin = observation.data.shape, filter_margin(kernels)
    result = workspace.plane(shape, observation.weight.dtype)

    def fill(core: Box) -> tuple[float, int]:
        # D sees no further than the template does, but the levels' shares do.
        box = core.grown(margin if model.psd.sky_power is not None else kernels.half).clipped(shape)
        inner, linear = core.within(box), filter_on(model, box)
        verified = np.zeros(box.shape, bool)
        verified[inner] = observation.fraction[core.slices] > VERIFIED_COVERAGE
        found = []

        def of_part(part: Part, size: float = 1) -> Floats:
            """`size` is the part's D over the whole D, at most."""
            own = np.zeros(part.window.shape, bool)
            own[part.box.within(part.window)] = verified[part.box.slices] & (part.share != 0)
            fitted = linear.fitted[part.window.slices]
            each = denominator(fitted, own, part.kernels, min(tolerance / size, 0.5), workspace)
            found.append((each.error * size, each.terms))
            return each.values

        def of_overlap(part: Part) -> Floats:
            usual = linear.levels.kernels[part.level].uniform_denominator
            return of_part(part, max(part.kernels.uniform_denominator / usual, tolerance))

        values = linear.blend(of_part, linear.parts)
        if overlaps := linear.overlaps:
            values += linear.blend(of_overlap, overlaps)
        usual = linear.blend(
            lambda part: np.broadcast_to(part.kernels.uniform_denominator, part.window.shape),
            linear.parts,
        )
        usable = (linear.fitted > 0) & (values > _FAINTEST_DENOMINATOR[kernels.dtype] * usual)
        result[core.slices] = np.where(usable, values, 0)[inner]
        return max(error for error, _ in found), sum(terms for _, terms in found)

    errors, terms = zip(
        *workspace.over_tiles(fill, shape, margin, kernels.memory_load), strict=True
    )
    log.debug("D has a largest error of %.1e, with %d terms", max(errors), max(terms))
    if max(errors) > tolerance:
        log.warning(
            "D reached an error of %.1e, short of the tolerance of %.1e, and fluxes are off by as "
            "much; raise --tolerance if that will do, or check the weights and the template",
            max(errors),
            tolerance,
        )
    return result, max(errors)


def signal_maps(model: FilterModel, relative: Plane, workspace: Workspace) -> tuple[Plane, Plane]:
    """N/D and its predicted 1/variance, in the map's units, given `denominator_map`'s D."""
    observation, kernels = model.observation, kernels_of(model)
    shape, dtype, margin = observation.data.shape, observation.data.dtype, filter_margin(kernels)
    signal, coverage = workspace.plane(shape, dtype), workspace.plane(shape, dtype)

    def fill(core: Box) -> None:
        box = core.grown(margin).clipped(shape)
        inner, values = core.within(box), relative[core.slices]
        data = scaled(observation.data, box, 1 / observation.scale, kernels.dtype)
        gain = _gain(values, observation.scale / kernels.peak, dtype)
        linear = filter_on(model, box)
        signal[core.slices] = linear.numerator(data)[inner] * gain
        depth = values.astype(float) * observation.weight_scale * kernels.peak**2
        if model.method == "matched" or model.psd.sky_power is not None:
            depth /= linear.variance_ratio()[inner]
        coverage[core.slices] = depth

    workspace.over_tiles(fill, shape, margin, kernels.memory_load)
    return signal, coverage


def _gain(denominator_values: Floats, factor: float, dtype: np.dtype) -> Floats:
    return factor / np.where(denominator_values > 0, denominator_values, np.nan).astype(dtype)


@dataclass(frozen=True, eq=False)
class FilteredNoise:
    """Realizations that pass through the filter as they are read, a few at a time.

    If the signal's zero level was fitted, so is each of theirs.
    """

    raw: Realizations
    model: FilterModel
    denominator: Plane
    fit_level: bool
    workspace: Workspace

    def __len__(self) -> int:
        return len(self.raw)

    @functools.cached_property
    def _level_weights(self) -> Floats:
        observation = self.model.observation
        linear = filter_on(replace(self.model, method="optimal"), observation.sample)
        return linear.level_weights().astype(observation.data.dtype)

    @functools.cached_property
    def _levels(self) -> list[float]:
        """For tiles, which do not hold the pixels that the level is fitted to."""
        weights, planes = self._level_weights, self.raw.planes(self.model.observation.sample)
        return [_level(finite(plane, weights == 0, weights.dtype), weights) for plane in planes]

    def _filter_for(self, core: Box, given: Box) -> Callable[[Floats], Floats]:
        """From the pixels of the box `given` to the filtered ones of `core`."""
        observation, kernels = self.model.observation, kernels_of(self.model)
        window, dtype = core.grown(filter_margin(kernels)).overlap(given), observation.data.dtype
        linear, inner = filter_on(self.model, window), core.within(window)
        before = linear.root.astype(np.result_type(dtype, linear.root)) / observation.scale
        after = np.zeros(window.shape, dtype)
        after[inner] = _gain(self.denominator[core.slices], observation.scale / kernels.peak, dtype)
        return lambda plane: linear.numerator(plane[window.within(given)], before, after)[inner]

    def planes(self, box: Box) -> Iterator[Floats]:
        observation, kernels = self.model.observation, kernels_of(self.model)
        shape, dtype = observation.data.shape, observation.data.dtype
        window = box.grown(filter_margin(kernels)).clipped(shape)
        unobserved, whole = read(observation.weight, window) == 0, window == Box.whole(shape)
        # Long rows are read and written fastest whole, but are transformed fastest in parts.
        parts = [
            (part.within(box), self._filter_for(part, window))
            for part in self.workspace.side_by_side(box, filter_margin(kernels))
        ]
        weights = self._level_weights if self.fit_level and whole else None
        levels = self._levels if self.fit_level and not whole else [0.0] * len(self)

        def apply(item: tuple[Floats, float]) -> Floats:
            plane, level = finite(item[0], unobserved, dtype), item[1]
            plane -= level if weights is None else _level(plane[observation.sample.slices], weights)
            filtered = np.empty(box.shape, dtype)
            for at, filter_part in parts:
                filtered[at] = filter_part(plane)
            return filtered

        return self.workspace.map(apply, zip(self.raw.planes(window), levels, strict=True))


def _level(plane: Floats, weights: Floats) -> float:
    return float(np.einsum("ij,ij->i", plane, weights).sum(dtype=float))


def snr_plane(maps: Filtered | Calibrated) -> Plane:
    return DerivedPlane(lambda s, w: s * np.sqrt(w), maps.signal.dtype, maps.signal, maps.coverage)
