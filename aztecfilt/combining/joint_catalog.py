"""From several calibrated bands to one list of sources."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.combining.bands import Band, BandView
from aztecfilt.combining.joint_search import JointSearch, JointSources
from aztecfilt.combining.joint_snr import independent_trials, trial_spectra
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.filtering.levels import kernels_of
from aztecfilt.model.images import Box, Floats, Mask, Plane, Rows
from aztecfilt.model.records import NoisePeaks
from aztecfilt.model.settings import Settings
from aztecfilt.noise.peak_counts import COVERAGE_BINS, count_peaks, coverage_bin, no_peaks
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources import reliability
from aztecfilt.sources.catalog import SHADOW, inside_box, once_each
from aztecfilt.sources.search import fitted_threshold

log = logging.getLogger(__name__)

_CLEAR_SNR = 5.0
_NEIGHBOURHOOD = 10  # FWHM of the widest band, beyond which a source no longer moves a fit


@dataclass(frozen=True, eq=False)
class JointCatalog:
    """`entries` are by falling S/N, in the joint grid's pixels. An absent band's flux is NaN.

    `residual`, `depth` and `spectrum` are those of the first trial. `depth` is the 1σ of the factor
    on that spectrum, and `covariance` is that of the bands' S/N, both where the maps are deep.
    """

    entries: Rows
    residual: Plane
    spectrum: Floats
    depth: float
    covariance: Floats
    trials: float
    expected_false: float
    pixels: int


class _Noise:
    """What the tiles' residuals say of the peaks that noise gives."""

    def __init__(self) -> None:
        self.pits, self.areas = no_peaks(), np.zeros(COVERAGE_BINS)
        self._square = self._product = 0.0

    def add(self, maps: Floats, fraction: Floats, inner: tuple[slice, slice]) -> None:
        self.pits += count_peaks(-maps.min(axis=0), fraction, inner)
        own = fraction[inner]
        self.areas += np.bincount(coverage_bin(own[own > 0]), minlength=COVERAGE_BINS)
        for one, other in ((maps[:, 1:], maps[:, :-1]), (maps[:, :, 1:], maps[:, :, :-1])):
            both = (one != 0) & (other != 0)
            self._square += float(np.sum(one**2 + other**2, dtype=float, where=both)) / 2
            self._product += float(np.sum(one * other, dtype=float, where=both))

    @property
    def sharpness(self) -> float:
        """As `reliability.sharpness_of`, from the correlation between neighbouring pixels."""
        return -2 * math.log(self._product / self._square) if self._product > 0 else 1.0


def find_jointly(
    bands: Sequence[Band], shape: tuple[int, ...], settings: Settings, workspace: Workspace
) -> JointCatalog:
    depths, widths = np.array([(band.depth, band.beam.fwhm) for band in bands]).T
    spectra = np.array([settings.colours]) if settings.colours else trial_spectra(depths, widths)
    # Any scale will do, and this one keeps single precision in range.
    relative = spectra / np.abs(spectra / depths).max(axis=1, keepdims=True)
    sharpest, lowest = bands[widths.argmin()].beam, fitted_threshold(settings)
    load = sum(kernels_of(band.calibrated.model).memory_load for band in bands)
    tiles = workspace.tiles(shape, margin := math.ceil(_NEIGHBOURHOOD * widths.max()), load)
    residual, noise, parts = workspace.plane(shape, np.float32), _Noise(), []
    covariance: Floats = np.eye(len(bands))
    most_shared = 0
    for core in workspace.track(tiles, "joint sources", len(tiles)):
        box = core.grown(margin).clipped(shape)
        regrids = [band.regridding(box) for band in bands]
        used = np.array([each.overlaps for each in regrids])
        residual[core.slices] = np.full(core.shape, np.nan)
        if not used.any():
            continue
        views = [BandView(bands[n], regrids[n], workspace) for n in np.flatnonzero(used).tolist()]
        found = JointSearch(views, relative[:, used], lowest).run()
        fraction, inner = np.max([view.fraction for view in views], axis=0), core.within(box)
        residual[core.slices] = np.where(found.maps[0] != 0, found.maps[0], np.nan)[inner]
        noise.add(found.maps * ~found.fit.disturbed, fraction, inner)
        parts.append(inside_box(_entries(found, used, fraction, box), core.grown(1)))
        shared = int(used.all() * np.all([view.searched for view in views], axis=0).sum())
        if shared > most_shared:
            covariance, most_shared = found.covariances.deepest, shared

    entries = once_each(parts, sharpest)
    _mention_other_colours(entries[entries["snr"] < settings.threshold], settings)
    entries = entries[(entries["snr"] >= lowest) & (entries["coverage"] >= settings.min_coverage)]
    entries = entries[np.argsort(-entries["snr"], kind="stable")]
    trials = independent_trials(relative / depths, covariance)
    pixels = int(noise.areas[coverage_bin(np.array(settings.min_coverage)) :].sum())
    counted = NoisePeaks(noise.pits, 1)
    density = reliability.noise_density(
        trials * noise.sharpness, counted, noise.areas, settings.min_coverage
    )
    density *= pixels * math.exp(-SHADOW * len(entries) * sharpest.fwhm**2 / max(pixels, 1))
    entries["false_probability"] = reliability.false_probability(entries["snr"], density, lowest)
    signal = spectra[0] / depths
    return JointCatalog(
        entries[entries["snr"] >= settings.threshold],
        residual,
        spectra[0],
        float(signal @ np.linalg.solve(covariance, signal)) ** -0.5,
        covariance,
        trials,
        reliability.number_above(density, settings.threshold),
        pixels,
    )


def _mention_other_colours(unlisted: Rows, settings: Settings) -> None:
    clear = unlisted["flux"] > max(settings.threshold, _CLEAR_SNR) * unlisted["flux_error"]
    if settings.colours and (count := np.count_nonzero(clear.any(axis=1))):
        log.info("left out for their colours, though clear in one band: %d", count)


def _entries(found: JointSources, used: Mask, fraction: Floats, box: Box) -> Rows:
    fit, plain = found.fit, ("x", "y", "position_error", "snr", "coverage", "false_probability")
    per_band = [(name, float, (len(used),)) for name in ("flux", "flux_error")]
    rows = np.zeros(len(fit), [*((name, float) for name in plain), ("flags", np.int16), *per_band])
    amplitude_error, position_error = fit.errors
    rows["flux"] = rows["flux_error"] = np.nan
    unit = np.where(fit.present, [view.unit for view in fit.views], np.nan)
    rows["flux"][:, used], rows["flux_error"][:, used] = (
        fit.amplitude * unit,
        amplitude_error * unit,
    )
    # The fit takes the bands as independent. What they share moves a source alike in all of them.
    say = (
        fit.amplitude / amplitude_error * fit.present / [view.band.beam.fwhm for view in fit.views]
    )
    shared = np.einsum("na,ab,nb->n", say, found.covariances.deepest, say) / np.maximum(
        (say**2).sum(axis=1), 1e-30
    )
    rows["position_error"] = np.sqrt(np.mean(position_error**2, axis=1) * shared)
    rows["x"], rows["y"], rows["snr"], rows["flags"] = (
        fit.x + box.x0,
        fit.y + box.y0,
        found.snr,
        found.flags,
    )
    rows["coverage"] = bilinear(fraction, fit.x, fit.y)
    return rows
