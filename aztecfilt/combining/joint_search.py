"""The sources of several bands on one window of their joint grid.

Each band's own finder has already split its blends and vetted its peaks, so its sources are the
start. The peaks of the joint S/N then add those that no band shows alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.combining.bands import BandView
from aztecfilt.combining.joint_fit import JointFit
from aztecfilt.combining.joint_snr import Covariances
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.filtering.peaks import find_peaks
from aztecfilt.model.images import Floats, Integers
from aztecfilt.sources.allowance import circles, exposure, variances
from aztecfilt.sources.bright import CLEANING_SNR, around
from aztecfilt.sources.components import Sources
from aztecfilt.sources.flags import Flag
from aztecfilt.sources.neighbours import marked, near, pairs
from aztecfilt.sources.selection import CLOSEST_PAIR

# A peak is tried from a little under the threshold, since fitting its neighbours can raise it.
_ADMISSION = 0.92
_COUPLED = 1.5  # FWHM of the widest band, within which sources are added or dropped in turn
_SAME_SOURCE = 0.75  # FWHM. A band's entry this near a sharper band's is its counterpart.
_MOST_ROUNDS = 6
_ROUGH_FIT, _FINAL_FIT = (3, 0.5), (12, 0.03)  # steps, and the share of an error that is settled
_OF_ONE_BAND = Flag.POOR_FIT | Flag.RESOLVED | Flag.ON_RIDGE | Flag.NO_MODEL_FITS


@dataclass(frozen=True, eq=False)
class JointSources:
    """`snr` is each source's best trial's, and `maps` is the residual's z as [trial, y, x]."""

    fit: JointFit
    snr: Floats
    flags: Integers
    covariances: Covariances
    maps: Floats


class JointSearch:
    """`spectra` is [trial, band], in fluxes."""

    def __init__(self, views: Sequence[BandView], spectra: Floats, threshold: float) -> None:
        self._views, self._spectra, self._threshold = views, spectra, threshold
        self._by_width = sorted(range(len(views)), key=lambda band: views[band].band.beam.fwhm)
        self._sharpest, self._widest = (views[self._by_width[end]].band.beam for end in (0, -1))
        self._inverse_error = np.array([view.inverse_error for view in views])

    def run(self) -> JointSources:
        fit = self._start().refined(*_ROUGH_FIT)
        self._covariances = self._measured(fit)
        # As in one band, faint sources stay in, as the confusion that the others stand out from.
        bright = np.maximum(self._significance(fit), self._in_one_band(fit)) > CLEANING_SNR
        self._covariances = self._measured(fit.changed(bright, np.empty(0), np.empty(0)))
        tried = np.empty((2, 0))
        for _ in range(_MOST_ROUNDS):
            fit = self._without_failures(fit, _ADMISSION * self._threshold)
            new = self._candidates(fit, tried)
            if not new.size:
                break
            tried = np.hstack([tried, new])
            fit = fit.changed(np.ones(len(fit), bool), *new).refined(*_ROUGH_FIT)
        fit = self._without_failures(fit, self._threshold).refined(*_FINAL_FIT)
        return JointSources(
            fit, self._significance(fit), self._flags(fit), self._covariances, self._maps(fit)
        )

    def _measured(self, fit: JointFit) -> Covariances:
        """A fit takes the noise under it along with the source, so those pixels are left out."""
        shape = self._inverse_error.shape[1:]
        places = Sources.points(fit.x.clip(0, shape[1] - 1), fit.y.clip(0, shape[0] - 1), fit.x)
        quiet = ~around(places, shape, self._sharpest, 1)
        return Covariances.measure(self._snr(fit), self._inverse_error, quiet, self._widest.area)

    def _start(self) -> JointFit:
        x, y = np.empty(0), np.empty(0)
        for band in self._by_width:
            view = self._views[band]
            _, own_x, own_y = view.fitted()
            known = near(own_x, own_y, x, y, view.band.beam, _SAME_SOURCE)[0]
            new = ~marked(len(own_x), known) & view.points(own_x, own_y, own_x)[0]
            height, width = view.searched.shape
            new &= (own_x >= 0) & (own_x <= width - 1) & (own_y >= 0) & (own_y <= height - 1)
            x, y = np.append(x, own_x[new]), np.append(y, own_y[new])
        for view in self._views:
            view.shrink_to_points(x, y)
        return JointFit(
            self._views, self._sharpest.fwhm, x, y, np.zeros((len(x), len(self._views)))
        )

    def _snr(self, fit: JointFit) -> Floats:
        return np.array(
            [view.snr(each) for view, each in zip(self._views, fit.residuals, strict=True)]
        )

    def _maps(self, fit: JointFit) -> Floats:
        snr, inverse = (
            each.reshape(len(self._views), -1) for each in (self._snr(fit), self._inverse_error)
        )
        classes = self._covariances.classes
        maps = [
            self._covariances.combine(
                snr, (spectrum[:, None] * inverse)[None].astype(np.float32), classes.ravel()
            )
            for spectrum in self._spectra
        ]
        return np.reshape(maps, (len(maps), *classes.shape))

    def _significance(self, fit: JointFit) -> Floats:
        if not len(fit):
            return np.empty(0)
        errors, classes = fit.errors[0], self._covariances.classes
        signal = self._spectra[:, :, None] / (errors * [view.unit for view in self._views]).T
        rows, columns = (
            np.rint(v).clip(0, n - 1).astype(int)
            for v, n in zip((fit.y, fit.x), classes.shape, strict=True)
        )
        snr = (fit.amplitude / errors * fit.present).T
        return self._covariances.combine(snr, signal, classes[rows, columns]).max(axis=0)

    def _in_one_band(self, fit: JointFit) -> Floats:
        return np.abs(fit.amplitude / fit.errors[0] * fit.present).max(axis=1, initial=0)

    def _without_failures(self, fit: JointFit, threshold: float) -> JointFit:
        """A source of other colours stays in the fit, if it is clear in one band."""
        for _ in range(_MOST_ROUNDS):
            merit = np.maximum(
                self._significance(fit) / threshold, self._in_one_band(fit) / CLEANING_SNR
            )
            rank, failed = np.argsort(np.argsort(merit)), merit < 1
            this, other, _ = pairs(fit.x, fit.y, self._sharpest, CLOSEST_PAIR)
            failed[this[rank[this] < rank[other]]] = True
            # A source may yet pass once it has taken over the flux of a weaker one.
            this, other, _ = pairs(fit.x, fit.y, self._widest, _COUPLED)
            failed &= ~marked(len(fit), this[failed[other] & (rank[other] < rank[this])])
            if not failed.any():
                break
            fit = fit.changed(~failed, np.empty(0), np.empty(0)).refined(*_ROUGH_FIT)
        return fit

    def _candidates(self, fit: JointFit, tried: Floats) -> Floats:
        """[(x, y), peak]. They pass the finder's own test, with the widest band's allowance."""
        best, lowest = self._maps(fit).max(axis=0), _ADMISSION * self._threshold
        peaks = Sources.points(*find_peaks(best, lowest))
        known_x, known_y = np.hstack([tried, [fit.x, fit.y]])
        barred = marked(
            len(peaks), near(peaks.x, peaks.y, known_x, known_y, self._sharpest, CLOSEST_PAIR)[0]
        )
        hosts = Sources.points(fit.x, fit.y, np.ones(len(fit)))
        exposed = exposure(peaks, peaks.amplitude, hosts, self._in_one_band(fit), self._widest)
        x, y, clear = circles(peaks, exposed.hosts, self._widest)
        values = bilinear(best, x, y)
        barred |= peaks.amplitude**2 < lowest**2 * exposed.allowance(
            variances(values, clear & (values != 0))
        )
        peaks = peaks[~barred]
        lower, higher, _ = pairs(peaks.x, peaks.y, self._widest, _COUPLED)
        peaks = peaks[~marked(len(peaks), lower[peaks.amplitude[higher] > peaks.amplitude[lower]])]
        return np.array([peaks.x, peaks.y])

    def _flags(self, fit: JointFit) -> Integers:
        """Blends and edges count in any band, and the rest in the sharpest that can tell."""
        flags, (placed, judged) = np.zeros(len(fit), int), np.zeros((2, len(fit)), bool)
        for band in self._by_width:
            view, (present, points) = self._views[band], fit.in_bands[band]
            flags[present] |= view.search.flags(points) & ~(Flag.NEAR_BRIGHT * placed[present])
            placed |= present
            rows, x, y = view.fitted()
            ours, theirs, _ = near(fit.x, fit.y, x, y, view.band.beam, _SAME_SOURCE)
            flags[ours] |= rows["flags"][theirs] * ~judged[ours] & _OF_ONE_BAND
            judged[ours] = True
        return flags
