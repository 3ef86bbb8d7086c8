"""The finder on one window: every source in it, with its errors and flags."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.gaps import gap_leaks
from aztecfilt.filtering.interpolation import bilinear, derivatives
from aztecfilt.filtering.peaks import find_peaks
from aztecfilt.model.images import Box, Floats, Integers, Rows
from aztecfilt.model.records import FITTED, SIZE, Calibrated
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources.beam_check import bright_shapes
from aztecfilt.sources.components import POINT, Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.flags import Flag, placement_flags, shape_flags
from aztecfilt.sources.growth import finish, grow
from aztecfilt.sources.halos import without_halos
from aztecfilt.sources.ridges import on_ridge
from aztecfilt.sources.scene import Scene, scene_of
from aztecfilt.sources.scores import extent_scores
from aztecfilt.sources.sizes import sizes
from aztecfilt.sources.uncertainty import full_errors, lone_errors

# Sources are fitted down to here whatever the threshold, so a higher one only shortens the list.
_FITTED_SNR = 3.5
# Under this share of observed pixels around a source, the gaps show in its error.
_FEELS_GAPS = 0.9999
_SURROUNDINGS = 1.2  # the width, in beams, of the Gaussian that says what is around a source
_PEAK_MARGIN = 0.95  # A peak's height is only estimated until the map is sampled there.

ENTRY = np.dtype(
    [
        *((name, float) for name in ("x", "y", "position_error", "amplitude", "snr", "coverage")),
        ("flags", int),
        ("size", SIZE),
    ]
)


@dataclass(frozen=True, eq=False)
class Findings:
    """An `ENTRY` for each positive source and a `SHAPE` for each bright one, in the map's pixels.

    There is a `FITTED` for every source. Amplitudes are in the scene's unit.
    """

    entries: Rows
    shapes: Rows
    fitted: Rows
    extraction: Extraction


def fitted_threshold(settings: Settings) -> float:
    return min(settings.threshold, _FITTED_SNR)


class Search:
    """The window `box` of a calibrated map, negated if the settings ask for that."""

    def __init__(
        self, calibrated: Calibrated, box: Box, settings: Settings, workspace: Workspace
    ) -> None:
        self._calibrated, self._settings, self._workspace = calibrated, settings, workspace
        self.box = box
        self._kept_leaks: list[Floats] | None = None
        # A bright source outside the coverage cut still rings into it, so it is fitted too.
        lowest, sign = min(settings.min_coverage, TRUSTED_COVERAGE), -1 if settings.negative else 1
        self.scene = scene_of(
            calibrated, calibrated.coverage, box, lowest, sign, self._gap_variance
        )
        seen, stamp = self.scene.filter.root > 0, self.scene.beam.gaussian(width=_SURROUNDINGS)
        self._observed = np.maximum(fft.smooth(seen, stamp), 1e-6)
        # Unobserved pixels have no coverage fraction, so they take that of those near them.
        self.fraction = read(calibrated.model.observation.fraction, box)
        if (self.scene.searched & ~seen).any():
            nearby = fft.smooth(self.fraction, stamp) / self._observed
            self.fraction = np.where(seen, self.fraction, np.minimum(nearby, 1))

    def leaks(self, sources: Sources) -> Iterable[Floats]:
        """For `full_errors`. None are computed unless a source is near enough to a gap."""
        if (bilinear(self._observed, sources.x, sources.y) > _FEELS_GAPS).all():
            return ()
        return self._all_leaks(self.scene.filter) if self._kept_leaks is None else self._kept_leaks

    def keep_leaks(self) -> None:
        """For many runs, or runs on the workspace's own threads."""
        self._kept_leaks = list(self._all_leaks(self.scene.filter))

    def _gap_variance(self, linear: BlendedFilter) -> Floats:
        return sum((leak**2 for leak in self._all_leaks(linear)), np.zeros_like(linear.root))

    def _all_leaks(self, linear: BlendedFilter) -> Iterable[Floats]:
        calibrated, scale = self._calibrated, math.sqrt(self._calibrated.gap_scale)
        maps = gap_leaks(calibrated.model, linear, self.box, self._workspace)
        return (scale * leak for leak in maps)

    def run(self, scene: Scene) -> Findings:
        threshold = fitted_threshold(self._settings)
        if self._settings.deblend:
            found = finish(grow(scene, threshold), threshold)
            measured = full_errors(scene, found.sources, found.residual, self.leaks(found.sources))
        else:
            found = _peaks(scene, threshold)
            measured = lone_errors(scene, found.sources)
        sources, grid = found.sources, self._calibrated.model.observation.grid
        position = grid.matrix @ measured.covariance[:, 1:POINT, 1:POINT] @ grid.matrix.T
        variance = np.abs(np.trace(position, axis1=1, axis2=2)) / 2
        entries, scores = np.zeros(len(sources), ENTRY), extent_scores(found)
        entries["x"], entries["y"] = sources.x + self.box.x0, sources.y + self.box.y0
        entries["position_error"] = np.sqrt(variance) / np.maximum(sources.strength, 1e-30)
        entries["amplitude"] = measured.point
        entries["snr"] = measured.point / measured.point_error
        entries["coverage"] = self.coverage(sources)
        entries["flags"] = self.flags(Sources.points(sources.x, sources.y, measured.point))
        entries["flags"] += Flag.ON_RIDGE * on_ridge(without_halos(found))
        if self._settings.deblend:
            entries["flags"] += shape_flags(found, measured, scores)
        entries["size"] = sizes(found, measured, scores, entries["flags"] & Flag.RESOLVED > 0, grid)
        shapes = bright_shapes(found, scores, entries["flags"] & Flag.NEAR_EDGE == 0)
        shapes["x"] += self.box.x0
        shapes["y"] += self.box.y0
        fitted = np.empty(len(sources), FITTED)
        for name in ("x", "y", "snr", "flags"):
            fitted[name] = entries[name]
        fitted["total"], fitted["point"], fitted["extent"] = (
            sources.amplitude,
            measured.point,
            sources.extent,
        )
        return Findings(entries[sources.amplitude > 0], shapes, fitted, found)

    def flags(self, points: Sources) -> Integers:
        """Those that follow from where the points lie."""
        return placement_flags(
            points, bilinear(self._observed, points.x, points.y), self.scene.beam
        )

    def coverage(self, sources: Sources) -> Floats:
        return self.fraction[np.rint(sources.y).astype(int), np.rint(sources.x).astype(int)]


def _peaks(scene: Scene, threshold: float) -> Extraction:
    """The paper's list: every peak of S/N, each measured as if it stood alone."""
    x, y, _ = find_peaks(scene.numerator * scene.gain, _PEAK_MARGIN * threshold)
    amplitude = derivatives(scene.numerator, x, y, 0)[:, 0, 0] / bilinear(scene.denominator, x, y)
    return Extraction.of(scene, Sources.points(x, y, amplitude))
