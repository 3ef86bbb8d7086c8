"""True errors for a filtered map, from its realizations or from its own residual."""

import itertools
import logging
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, FilteredNoise
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Integers, Mask, Plane, Realizations, WritablePlane
from aztecfilt.model.records import NoisePeaks, Verdict, storable
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.reduction.mean_square import SquaredInPassing, variance_unit
from aztecfilt.reduction.peak_counts import count_peaks, no_peaks
from aztecfilt.reduction.residual_noise import residual_noise
from aztecfilt.reduction.widths import Samples, WidthModel, fit_widths
from aztecfilt.runtime.planes import read, strips, thinned
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# With fewer, T scatters by over half its value.
FEWEST_FOR_EMPIRICAL = 10
_FEWEST_VALUES = 5  # independent ones, from which η can be measured at all
_FEWEST_TO_BEAT_A_NEIGHBOUR = 100  # They give the errors to 7%.
_MOST_SAMPLES = 400_000
# Realizations are searched for peaks until they hold this many beams in all.
_ENOUGH_BEAMS = 100_000


def _confusion_variance(filtered: Filtered) -> float:
    """Faint sources are white noise seen through f, so in the filtered map it is seen through ρ."""
    kernels = filtered.filter.kernels
    spread = ((kernels.response / kernels.uniform_denominator) ** 2).sum()
    return float(filtered.filter.noise.confusion**2 * spread / (filtered.filter.psf.image**2).sum())


def calibrate(
    filtered: Filtered, settings: Settings, workspace: Workspace, lent_eta: float | None = None
) -> Calibrated:
    """Of one sector. `lent_eta` is a neighbour's, for a sector that is too small to measure it."""
    calibration = _Calibration(filtered, settings.eta, lent_eta, workspace)
    # Jackknives cancel the sky, so where it matters only the map itself shows the whole noise.
    if filtered.noise and filtered.filter.noise.follows_weights:
        return calibration.on_realizations(filtered.noise)
    return calibration.on_residual()


def coverage_from_noise(filtered: Filtered, usable: Mask, workspace: Workspace) -> Plane:
    """The true 1/variance of a filtered map that holds only noise wherever it is `usable`."""
    calibration = _Calibration(filtered, None, None, workspace)
    square = read(filtered.signal) ** 2 * read(filtered.coverage) / calibration.unit
    widths, _ = calibration.fit(np.where(usable, square, np.nan), 0)
    return calibration.coverage(widths)


class _Calibration:
    """The passes over one filtered map. Its S/N is divided by √`unit`, which brings it near 1."""

    def __init__(
        self, filtered: Filtered, eta: float | None, lent_eta: float | None, workspace: Workspace
    ) -> None:
        self.filtered = filtered
        self.workspace = workspace
        self.observation = filtered.observation
        self.kernels = filtered.filter.kernels
        self.unit = variance_unit(filtered)
        self.eta = eta and eta * self.unit
        self._lent_eta = lent_eta and lent_eta * self.unit
        self.shape = filtered.signal.shape
        self.gaps = workspace.plane(self.shape, np.float32)
        margin = self.kernels.margin
        self._tiles = workspace.tiles(self.shape, margin, self.kernels.memory_load)

        def fill(core: Box) -> None:
            depth = filtered.filter.denominator[core.slices]
            added = filtered.filter.gap_variance(core, workspace)
            self.gaps[core.slices] = added / np.where(depth > 0, depth, np.inf)

        workspace.over_tiles(fill, self.shape, margin, self.kernels.memory_load)

    def on_realizations(self, noise: Realizations) -> Calibrated:
        square = self._mean_square(noise)
        widths, verdict = self.fit(square, len(noise))
        peaks = self._realization_peaks(noise, self.coverage(widths))
        return self.result(widths, verdict, peaks, square)

    def on_residual(self) -> Calibrated:
        log.debug("calibrating on the map's own S/N, with its sources removed")
        own = replace(self.filtered, observation=self.observation.on_its_own())
        residual = residual_noise(own, self.coverage(WidthModel(1.0)), self.workspace)
        widths, verdict = self.fit(residual.square, 0)
        peaks = residual.peaks(self.coverage(widths), self.observation, self.workspace)
        return replace(self.result(widths, verdict, peaks), bright=residual.bright)

    def result(
        self,
        widths: WidthModel,
        verdict: Verdict,
        peaks: NoisePeaks,
        square: Plane | None = None,
    ) -> Calibrated:
        """`square` is the mean square of the realizations' S/N, if that is already known."""
        filtered = self.filtered
        count = len(filtered.noise or ())
        empirical = None
        if filtered.noise and count >= FEWEST_FOR_EMPIRICAL:
            empirical = self._empirical(
                self._mean_square(filtered.noise) if square is None else square, count
            )
        log.debug("η = %.4g", widths.eta / self.unit)
        _report(widths, verdict, square is not None)
        confusion = _confusion_variance(filtered)
        coverage = self.coverage(widths, confusion)
        share = self._sky_share(coverage, confusion)
        return Calibrated(
            filtered.observation, filtered.filter, filtered.signal, coverage, empirical,
            widths.eta / self.unit, storable(widths.gap_scale), count, verdict, peaks, share,
            filtered.bright,
        )  # fmt: skip

    def _sky_share(self, coverage: Plane, confusion: float) -> float | None:
        map_filter = self.filtered.filter
        if confusion:
            share = confusion * float(np.percentile(read(coverage, self.observation.sample), 97))
        elif map_filter.noise.sky_sought:
            share = map_filter.bank.regimes.sky_share
        else:
            return None
        return share

    def _mean_square(self, noise: Realizations) -> Plane:
        if self.filtered.noise_square is not None:
            return self.filtered.noise_square
        squared = SquaredInPassing(noise, self.filtered, self.workspace)
        # A file is read fastest in whole rows, and the filter works fastest on tiles.
        boxes = self._tiles if isinstance(noise, FilteredNoise) else strips(self.shape)
        for box in self.workspace.track(boxes, "calibrate", len(boxes)):
            for _ in squared.planes(box):
                pass
        return squared.mean_square

    def _empirical(self, square: Plane, count: int) -> Plane:
        """The paper's T. For noise of zero mean, (n − 2)/Σs² is unbiased."""

        def values(box: Box) -> Floats:
            measured = square[box.slices].astype(float)
            measured = np.where(measured > 0, measured, np.inf) * (self.unit * count / (count - 2))
            return self.filtered.coverage[box.slices] / measured

        return self._like_coverage(values)

    def _like_coverage(self, values: Callable[[Box], Floats]) -> WritablePlane:
        plane = self.workspace.plane(self.shape, self.filtered.coverage.dtype)
        return self.workspace.fill(plane, values)

    def fit(self, square: Plane, realizations: int) -> tuple[WidthModel, Verdict]:
        beam = self.kernels.beam
        response = self.kernels.response
        step = max(
            1, int(beam.axes[0] / 3), math.ceil(math.sqrt(math.prod(self.shape) / _MOST_SAMPLES))
        )
        start = len(response) // 2 % step
        correlation = response[start::step, start::step] / self.kernels.uniform_denominator
        noise = self.filtered.filter.noise
        samples = Samples(
            thinned(square, step),
            thinned(self.gaps, step),
            thinned(self.observation.own_fraction, step),
            step=step,
            worth=max(realizations, 1) / float((correlation**2).sum()),
            # A filter against stripes has long, thin wings, along which a sample predicts itself.
            correlation=correlation if noise.depends_on_direction else None,
            has_sources=not realizations,
            strength=thinned(noise.strength_plane, step) if noise.greatest_strength else None,
        )
        known = (samples.square > 0) & (samples.fraction >= TRUSTED_COVERAGE)
        count = known.sum() * samples.worth
        eta = self.eta or (self._lent_eta if count < _FEWEST_TO_BEAT_A_NEIGHBOUR else None)
        if count < _FEWEST_VALUES:
            if eta:
                none = np.empty(0)
                return WidthModel(eta), Verdict(none, none, none, math.nan, math.nan, False)
            raise AztecfiltError(
                f"{self.observation.name} has too little source-free area to measure its noise; "
                "pass realizations with --noise, or the errors' scale with --eta"
            )
        return fit_widths(samples, beam, eta)

    def coverage(self, widths: WidthModel, confusion: float = 0.0) -> WritablePlane:
        def values(box: Box) -> Floats:
            relative = widths.variance(
                self.gaps[box.slices], self.observation.own_fraction[box.slices], box
            )
            weight = self.filtered.coverage[box.slices].astype(float) * (widths.eta / self.unit)
            return weight / (relative + confusion * weight)

        return self._like_coverage(values)

    def _realization_peaks(self, noise: Realizations, coverage: Plane) -> NoisePeaks:
        wanted = math.ceil(_ENOUGH_BEAMS * self.kernels.beam.area / math.prod(self.shape))
        maps = min(len(noise), wanted)

        def in_tile(core: Box) -> Integers:
            box = core.grown(1).clipped(self.shape)
            gain = np.sqrt(coverage[box.slices])
            fraction = self.observation.fraction[box.slices]
            each = self.workspace.map(
                lambda plane: count_peaks(plane * gain, fraction, core.within(box)),
                itertools.islice(noise.planes(box), maps),
            )
            return sum(each, no_peaks())

        return NoisePeaks(sum(map(in_tile, self.workspace.tiles(self.shape, 1)), no_peaks()), maps)


def _report(widths: WidthModel, verdict: Verdict, realizations: bool) -> None:
    bins = ", ".join(
        f"{width:.2f} above {edge:.0%}"
        for edge, width in zip(verdict.edges, verdict.width, strict=False)
        if np.isfinite(width)
    )
    log.debug("S/N width by coverage: %s", bins or "not measured")
    log.debug(
        "%s over ηD is %.3f; between patches it scatters %.1f times as much as chance",
        "T" if realizations else "the residual's 1/variance",
        verdict.agreement,
        verdict.scatter,
    )
    if widths.rescaled:
        ways = [("with coverage", widths.trend), ("across the map", widths.local)]
        log.debug(
            "the S/N width changes %s more than the noise model says, so the errors were rescaled "
            "by a smooth local width",
            " and ".join(way for way, part in ways if part is not None),
        )
