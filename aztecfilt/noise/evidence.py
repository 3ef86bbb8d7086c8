"""What a map shows of its noise, which is all that the terms are fitted to."""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Mask, Plane, Realizations
from aztecfilt.model.records import Exposure, Observation, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise import periodogram
from aztecfilt.noise.high_pass_variance import HighPassVariance
from aztecfilt.noise.outliers import clipped, wide_outliers
from aztecfilt.noise.term import Candidate
from aztecfilt.numerics.interpolation import spread
from aztecfilt.runtime.planes import (
    ComputedPlane,
    DerivedPlane,
    PatchedPlane,
    best_window,
    bounds,
    finite,
    read,
    thinned,
)
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# The region of a spectrum is widened until it holds this many beams...
_FEWEST_BEAMS = 800
# ...but not below this coverage, where the noise follows its weights poorly.
_WIDEST_CUT = 0.2
_ROUNDING = 1e-4  # of a coverage fraction, which is smoothed in single precision
# More realizations than hold this many beams in all no longer change the filter.
_ENOUGH_BEAMS = 20_000
# Misfits are left out of a region, unless less than this share of it would remain.
_LEAST_KEPT = 0.2


@dataclass(frozen=True, eq=False)
class NoiseMaps:
    """Maps of noise, to be measured in the sample of an `observation` and in units of its scale.

    They are the `realizations` if there are any, and otherwise the one map `residual`. That is
    the whole map less its known sources, and `disturbed` is 1 where those have left a misfit.
    """

    observation: Observation
    psf: Psf
    settings: Settings
    workspace: Workspace
    residual: Plane
    disturbed: Plane | None = None
    realizations: Realizations | None = None

    @property
    def origin(self) -> str:
        return "realizations" if self.realizations else "map"

    @cached_property
    def root(self) -> Floats:
        """√w, which whitens a map."""
        return np.sqrt(read(self.observation.weight, self.observation.sample), dtype=np.float32)

    @cached_property
    def is_noise(self) -> Mask:
        """Where the sample holds neither a misfit nor a source that was missed."""
        sample = self.observation.sample
        if self.realizations:
            return np.ones(sample.shape, bool)
        clear = read(self.observation.fraction, sample) > 0
        if self.disturbed is not None:
            clear &= read(self.disturbed, sample) == 0
        weight = read(self.observation.weight, sample) * clear
        return clear & ~wide_outliers(read(self.residual, sample), weight, self.psf.shape)

    @cached_property
    def coverage_cut(self) -> float:
        fraction = read(self.observation.fraction, self.observation.sample) * self.is_noise
        asked = self.settings.psd_coverage
        wanted = math.ceil(_FEWEST_BEAMS * self.psf.shape.area)
        if np.count_nonzero(fraction >= asked) >= wanted or asked <= _WIDEST_CUT:
            return asked
        lowest = float(np.sort(fraction, axis=None)[-min(wanted, fraction.size)])
        # Just under it, or rounding would cut an evenly covered part into specks.
        return max(lowest * (1 - _ROUNDING), _WIDEST_CUT)

    @cached_property
    def region(self) -> Mask:
        """The well-covered pixels."""
        fraction = read(self.observation.fraction, self.observation.sample)
        covered = (fraction >= self.coverage_cut) & (fraction > 0)
        clear = covered & self.is_noise
        return clear if clear.sum() > _LEAST_KEPT * covered.sum() else covered

    def maps(self) -> Iterator[Floats]:
        """The maps to measure, in the sample. They are finite, and not yet whitened."""
        observation = self.observation
        if not self.realizations:
            return iter([read(self.residual, observation.sample)])
        needed = math.ceil(_ENOUGH_BEAMS * self.psf.shape.area / self.region.sum())
        count = min(len(self.realizations), needed)
        log.debug("taking the PSD from %d of %d noise realizations", count, len(self.realizations))
        planes = itertools.islice(self.realizations.planes(observation.sample), count)
        return (
            finite(plane, ~self.region, observation.data.dtype) / observation.scale
            for plane in self.workspace.track(planes, "PSD", count)
        )

    def first_map(self, box: Box) -> Floats:
        """The first realization, in any box."""
        assert self.realizations
        return next(self.realizations.planes(box)) / self.observation.scale

    @cached_property
    def window(self) -> Floats:
        return periodogram.taper(self.region, self.psf.shape)

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """k in cycles per arcsec, and the power of the whitened maps there."""
        inner = bounds(self.window).slices
        window = self.window[inner]
        root = self.root[inner]
        share = (window * root) ** 2 / ((window * root) ** 2).sum()
        whitened = ((image[inner] - (image[inner] * share).sum()) * root for image in self.maps())
        grid = self.observation.grid
        with np.errstate(divide="ignore", invalid="ignore"):
            k, power = periodogram.measure(whitened, window, grid, self.psf.shape, self.workspace)
        if not (np.isfinite(power).all() and power.min() > 0):
            raise AztecfiltError(
                f"{self.observation.name} has no noise to measure where it is best covered; if it "
                "is a model, supply the spectrum with --psd and the errors' scale with --eta"
            )
        return k, power

    def clipped(self) -> Self:
        """The maps with their highest values clipped, for one that still has its bright points."""
        sample = self.observation.sample
        values = clipped(read(self.residual, sample), read(self.observation.weight, sample))
        return replace(self, residual=PatchedPlane(self.residual, sample, values))

    def within(self, cells: Mask, side: int) -> Self:
        """The maps, restricted to these cells. Coverage is counted from the deepest of them."""
        observation = self.observation
        shape = observation.data.shape
        ones = cells.astype(np.float32)
        kept = ComputedPlane(lambda box: np.rint(spread(ones, side, box)), shape, np.float32)
        some = thinned(DerivedPlane(np.multiply, np.float32, observation.fraction, kept), side)
        top = np.percentile(some[some > 0], 99)
        fraction = DerivedPlane(
            lambda own, used: np.minimum(own * used / top, 1),
            np.float32,
            observation.fraction,
            kept,
        )
        sample = best_window(some, side, shape, max(observation.sample.shape))
        return replace(self, observation=replace(observation, fraction=fraction, sample=sample))

    def without(self, held_out: Plane) -> Self:
        """The maps, without the pixels where `held_out` is not 0."""
        fraction = DerivedPlane(
            lambda own, out: own * (out == 0), np.float32, self.observation.fraction, held_out
        )
        return replace(self, observation=replace(self.observation, fraction=fraction))


@dataclass(frozen=True, eq=False)
class Evidence:
    """`whole` is the map's residual. An uneven sky is least in `quiet`, and most in `loud`.

    `high_pass` is its power from place to place, if any term is to be measured so.
    Nothing may be learnt from the pixels where `held_out` is not 0.
    """

    whole: NoiseMaps
    quiet: NoiseMaps
    loud: NoiseMaps
    realizations: NoiseMaps | None
    high_pass: HighPassVariance | None
    held_out: Plane | None = None

    @classmethod
    def of(
        cls,
        whole: NoiseMaps,
        realizations: NoiseMaps | None,
        kinds: Sequence[type[Candidate]],
        high_pass: HighPassVariance | None = None,
    ) -> Self:
        """The evidence that these kinds of term need. A `high_pass` replaces the residual's own."""
        if not any(kind.fold_beams for kind in kinds):
            return cls(whole, whole, whole, realizations, None)
        high_pass = high_pass or HighPassVariance(
            whole.residual, whole.disturbed, whole.observation, whole.psf.shape
        )
        if not high_pass.is_uneven:
            return cls(whole, whole, whole, realizations, high_pass)
        quiet = whole.within(high_pass.quiet, high_pass.side)
        loud = whole.within(high_pass.loud, high_pass.side)
        return cls(whole, quiet, loud, realizations, high_pass)

    @property
    def exposure(self) -> Exposure:
        return self.whole.observation.exposure

    @property
    def of_instrument(self) -> NoiseMaps:
        """Where the instrument's noise shows best."""
        return self.realizations or self.quiet

    def without(self, held_out: Plane) -> Self:
        return replace(self, quiet=self.quiet.without(held_out), held_out=held_out)
