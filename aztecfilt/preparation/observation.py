"""From a field as it was given to an observation that is safe to compute with."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import Field, Observation, storable
from aztecfilt.noise.inferred_weights import with_inferred_weights
from aztecfilt.numerics import fft
from aztecfilt.numerics.robust import robust_width
from aztecfilt.preparation.glitches import REACH, find_glitches
from aztecfilt.preparation.weights import (
    NEIGHBOURS,
    drop_rising_rim,
    tame_outliers,
    without_nonsense,
)
from aztecfilt.runtime.planes import DerivedPlane, best_window, strips, thinned
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

_TOP_PERCENTILE = 99  # of the smoothed weight: the robust maximum, where the coverage fraction is 1
# The sample is the box in which the noise is measured. Its side is the larger of these two.
_SAMPLE_SIDE = 768  # pixels
_SAMPLE_BEAMS = 48  # FWHM
_STATISTICS_PIXELS = 100_000  # The map is thinned to about this many for medians and percentiles.
_FEWEST_BEAMS = 10  # With fewer observed beams, sources cannot be told from noise.
# Beyond these, single precision would add errors that show beside the noise or the tolerance.
_SINGLE_PRECISION_PEAK = 3e4  # the highest pixel, over the noise
_SINGLE_PRECISION_TOLERANCE = 5e-5  # the tightest tolerance
_TILE_SIDE = 1024  # pixels. Glitches are judged against the noise of their own tile.
_HUGE = 1e25  # A value beyond this is taken for a filler, such as −1e30.


class _TileCounts(NamedTuple):
    """How many of a tile's pixels were mended or are observed, and its highest weighted value."""

    outliers: int
    rising: int
    glitches: int
    observed: int
    peak: float


def prepare(field: Field, beam: BeamShape, tolerance: float, workspace: Workspace) -> Observation:
    """Blank the unusable pixels, mend the weights, and find the map's scales and its coverage."""
    shape = field.signal.shape
    step = max(1, round(math.sqrt(math.prod(shape) / _STATISTICS_PIXELS)))
    side = max(_SAMPLE_SIDE, beam.pixels(_SAMPLE_BEAMS))
    workspace.check_room(shape, math.prod(min(length, side) for length in shape))
    field = _without_padding(without_nonsense(field, beam, step, workspace), step)
    field = with_inferred_weights(field, beam, workspace)
    offset, scale, weight_scale = map(storable, _scales(field, step))
    double = tolerance < _SINGLE_PRECISION_TOLERANCE
    moderate = all(1e-12 < value < 1e12 for value in (scale, weight_scale**0.5))
    data = workspace.plane(shape, np.float32 if moderate and not double else np.float64)
    weight = workspace.plane(shape, np.float64 if double else np.float32)
    fraction = workspace.plane(shape, np.float32)

    stamp = beam.gaussian()
    margin = len(stamp) // 2 + 2 * NEIGHBOURS + 2 + REACH

    def fill(core: Box) -> _TileCounts:
        """Write one tile of the three planes."""
        box = core.grown(margin).clipped(shape)
        inner = core.within(box)
        values, weights = _valid_in(field, box)
        weights = np.minimum(weights / weight_scale, 1e12).astype(weight.dtype)
        outliers = int(tame_outliers(weights)[inner].sum())
        rising = int(drop_rising_rim(weights)[inner].sum())
        values = np.where(weights > 0, values - offset, 0)
        scaled = (values / scale).clip(-_HUGE, _HUGE).astype(weights.dtype)
        glitches = find_glitches(scaled, weights, beam)
        weights[glitches] = 0
        values[glitches] = 0
        seen = weights > 0
        values = values[inner]
        data[core.slices] = values
        weight[core.slices] = weights[inner]
        fraction[core.slices] = (np.maximum(fft.smooth(weights, stamp), 1e-12) * seen)[inner]
        peak = float((np.abs(values) * np.sqrt(weights[inner])).max())
        return _TileCounts(
            outliers, rising, int(glitches[inner].sum()), int(seen[inner].sum()), peak
        )

    tiles = workspace.over_tiles(fill, shape, margin, longest=_TILE_SIDE)
    observed = sum(tile.observed for tile in tiles)
    if observed < _FEWEST_BEAMS * beam.area:
        raise AztecfiltError(
            f"{field.name} has only {observed} observed pixels, under {_FEWEST_BEAMS} beams, which "
            "is too few to tell sources from noise; check the weights and the beam's size"
        )
    _report_mending(tiles)

    some = thinned(fraction, step)
    top = np.float32(np.percentile(some[some > 0], _TOP_PERCENTILE))
    workspace.fill(fraction, lambda box: np.minimum(fraction[box.slices] / top, 1))
    sample = best_window(some, step, shape, side)
    double = double or max(tile.peak for tile in tiles) > _SINGLE_PRECISION_PEAK * scale
    return Observation(
        field.name,
        data,
        weight,
        fraction,
        field.grid,
        offset,
        scale,
        weight_scale,
        sample,
        double,
        field.distortion,
    )


def _report_mending(tiles: list[_TileCounts]) -> None:
    if glitches := sum(tile.glitches for tile in tiles):
        log.info(
            "%d hot or cold pixel%s narrower than the beam, and left out",
            glitches,
            "s are" if glitches > 1 else " is",
        )
    if outliers := sum(tile.outliers for tile in tiles):
        log.debug("%d weights far above their neighbours' were set to the local median", outliers)
    if rising := sum(tile.rising for tile in tiles):
        log.debug("%d pixels whose weights rise towards an edge count as unobserved", rising)


def _without_padding(field: Field, step: int) -> Field:
    """Blank any filler of missing pixels, such as 0 or −999.

    It is known by repeating far more often than any other value, which noise never does.
    """
    values, weights = _valid(*_thinned(field, step))
    distinct, counts = np.unique(values[weights > 0], return_counts=True)
    if len(distinct) < 100:
        return field
    # Arithmetic on a map may leave a filler no longer exact, but one like −1e30 still stands out.
    if np.abs(distinct).max() > _HUGE and np.sort(np.abs(distinct))[99] < 1e-10 * _HUGE:
        log.warning("pixels beyond %g, of either sign, are taken as unobserved", _HUGE)
        return _without_padding(_blanked(field, lambda signal: np.abs(signal) > _HUGE), step)
    if counts.max() <= 3 * np.partition(counts, -2)[-2] + 3:
        return field
    filler = distinct[counts.argmax()]
    others = np.delete(distinct, counts.argmax())
    # Where there are weights, a value among the others may be a model's empty sky.
    apart = abs(filler - np.median(others)) > 10 * robust_width(others - np.median(others))
    if not (apart or (filler == 0 and field.weight is None)):
        return field
    severity = logging.WARNING if filler else logging.INFO
    log.log(severity, "pixels that are exactly %g are taken as unobserved", filler)
    return _blanked(field, lambda signal: signal == filler)


def _blanked(field: Field, is_filler: Callable[[Floats], Mask]) -> Field:
    masked = DerivedPlane(
        lambda signal: np.where(is_filler(signal), np.nan, signal), field.signal.dtype, field.signal
    )
    return replace(field, signal=masked)


def _thinned(field: Field, step: int) -> tuple[Floats, Floats | None]:
    weight = None if field.weight is None else thinned(field.weight, step)
    return thinned(field.signal, step), weight


def _valid(signal: Floats, weight: Floats | None) -> tuple[Floats, Floats]:
    """Both in double precision, with zero weight wherever either is unusable."""
    weight = np.ones(signal.shape) if weight is None else weight.astype(float)
    usable = np.isfinite(signal) & np.isfinite(weight) & (weight > 0)
    return np.where(usable, signal, 0).astype(float), np.where(usable, weight, 0)


def _valid_in(field: Field, box: Box) -> tuple[Floats, Floats]:
    weight = None if field.weight is None else field.weight[box.slices]
    return _valid(field.signal[box.slices], weight)


def _scales(field: Field, step: int) -> tuple[float, float, float]:
    """A first zero level, and the typical noise and weight, from a thinned copy of the map."""
    signal, weight = _thinned(field, step)
    values, weights = _valid(signal, weight)
    if not np.isfinite(signal).any():
        raise AztecfiltError(
            f"{field.name} has no finite pixels (all NaN or blank); "
            "pick the signal with FILE[EXTNAME], or remake the map"
        )
    if not weights.any():
        raise AztecfiltError(
            f"{field.name} has zero weight at every pixel that holds a value; "
            "pass the right plane with --coverage, --variance or --sigma"
        )
    values = values[weights > 0]
    weights = weights[weights > 0]
    weight_scale = float(np.percentile(weights, 90))
    offset = float(np.median(values))
    whitened = (values - offset) * np.sqrt(np.minimum(weights / weight_scale, 1e12))
    # A noiseless model has no robust width, but can still be filtered with a supplied PSD.
    scale = max(robust_width(whitened), 1e-9 * float(np.percentile(np.abs(whitened), 99.9)))
    scale = scale or float(np.abs(whitened).max()) or _largest_departure(field, offset)
    return offset, scale, weight_scale


def _largest_departure(field: Field, level: float) -> float:
    """How far any observed pixel lies from `level`. A map that is constant is refused."""
    largest = 0.0
    for box in strips(field.signal.shape):
        values, weights = _valid_in(field, box)
        largest = max(largest, float(np.abs(values - level).max(where=weights > 0, initial=0)))
    if not largest:
        raise AztecfiltError(
            f"{field.name} is constant ({level:g} at every observed pixel), so it is not a sky "
            "map; pick the signal with FILE[EXTNAME]"
        )
    return largest


def with_offset(observation: Observation, level: float, workspace: Workspace) -> Observation:
    """The same observation, with its data counted from `level`."""
    level = storable(level)

    def values(box: Box) -> Floats:
        moved = observation.data[box.slices] + (observation.offset - level)
        return np.where(observation.weight[box.slices] > 0, moved, 0)

    data = workspace.plane(observation.data.shape, observation.data.dtype)
    return replace(observation, data=workspace.fill(data, values), offset=level)
