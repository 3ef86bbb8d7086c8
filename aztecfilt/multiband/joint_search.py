"""The sources of several bands on one window of their joint grid.

Each band's own finder has already split its blends and vetted its peaks, so its sources are the
start. The peaks of the joint S/N then add those that no band shows alone.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aztecfilt.catalog.fluxes import extent_gain, measure
from aztecfilt.detection.candidates import ADMISSION, COUPLED
from aztecfilt.detection.disturbance import around
from aztecfilt.detection.halos import has_halo, with_halos, without_halos
from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.search import FOR_TESTS, MOST_ROUNDS, first_to_go
from aztecfilt.detection.significance import CLOSEST_PAIR, EXTENT_CHI2
from aztecfilt.detection.windows import inside
from aztecfilt.fitting.misfit import Misfit, own_misfit
from aztecfilt.fitting.neighbours import marked, near, nearest, pairs, within
from aztecfilt.fitting.problem import CONVERGED
from aztecfilt.fitting.sources import EXTENT, Sources
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.multiband.bands import BandView
from aztecfilt.multiband.joint_fit import JointFit
from aztecfilt.multiband.joint_snr import Covariances
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.reduction.bright_fit import CLEANING_SNR
from aztecfilt.runtime.helpers import shared

_COUNTERPART = 0.75  # FWHM. A band's entry this near a sharper band's is the same source.


class JointSearch:
    """`spectra` is [trial, band], in fluxes. `covariances` are the bands', once it has run."""

    def __init__(self, views: Sequence[BandView], spectra: Floats, threshold: float) -> None:
        self._views, self._spectra, self._threshold = views, spectra, threshold
        self._by_width = sorted(range(len(views)), key=lambda band: views[band].band.beam.fwhm)
        self._sharpest, self._widest = (views[self._by_width[end]].band.beam for end in (0, -1))
        self._inverse_error = np.array([view.inverse_error for view in views])
        self._window = Box.whole(views[0].searched.shape)
        self._wings = [Sources.none()] * len(views)

    def run(self) -> JointFit:
        joint = self._without_needless_extents(self._start().solved(FOR_TESTS))
        # As in one band, halos are left aside for the neighbours' sake.
        fits, halos = zip(*map(without_halos, joint.fits), strict=True)
        joint = joint.with_fits(list(fits))
        self.covariances = self._measured(joint)
        # As in one band, faint sources stay in, as the confusion that the others stand out from.
        self.covariances = self._measured(joint.without(self._merit(joint, CLEANING_SNR) < 1))
        tried = np.empty((2, 0))
        for _ in range(MOST_ROUNDS):
            joint = self._without_failures(joint, ADMISSION, FOR_TESTS)
            if not (new := self._candidates(joint, tried)).size:
                break
            tried, joint = np.hstack([tried, new]), joint.plus(*new)
            joint = joint.solved(FOR_TESTS, self._around(joint, *new))
        joint = self._without_failures(joint.solved(CONVERGED), 1, CONVERGED)
        joint = joint.with_fits(list(map(with_halos, joint.fits, halos)))
        return joint.solved(
            CONVERGED, joint.table([1.0 * has_halo(fit) for fit in joint.fits]).sum(axis=1) > 0
        )

    def _start(self) -> JointFit:
        """The bands' own sources, from the sharpest on. Each gives its counterpart its extent."""
        joint, owns = JointFit.empty(self._views), [view.own_sources() for view in self._views]
        # A source that an edge cuts is placed badly, so those come last.
        for cut, band in itertools.product((False, True), self._by_width):
            view, own = self._views[band], owns[band]
            there, beam = view.in_scene(own), view.band.beam
            new = (view.scene.is_cut(there) | view.scene.is_at_rim(there)) == cut
            # One that is only the wing of a source off this band's map is subtracted, not listed.
            close, other = nearest(own.x, own.y, joint.x, joint.y, beam, COUPLED)
            wing = cut & new & marked(len(own), close[~joint.present[other, band]])
            new[near(own.x, own.y, joint.x, joint.y, beam, _COUNTERPART)[0]] = False
            joint = joint.plus(own.x[new & ~wing], own.y[new & ~wing])
            owns[band], self._wings[band] = own[~wing], own[wing]
        fits = []
        for view, fit, own, wings, present in zip(
            self._views, joint.fits, owns, self._wings, joint.present.T, strict=True
        ):
            theirs, ours = nearest(
                own.x, own.y, joint.x[present], joint.y[present], view.band.beam, _COUNTERPART
            )
            values = fit.sources.values.copy()
            values[ours, 0], values[ours, EXTENT] = own.amplitude[theirs], own.extent[theirs]
            fit = fit.moved_to(Sources(values))
            light = view.scene.response(view.in_scene(wings))
            fits.append(replace(fit, residual=fit.residual - light))
        return joint.with_fits(fits).with_best_fluxes(FOR_TESTS)

    def _without_needless_extents(self, joint: JointFit) -> JointFit:
        """What one band took for a Gaussian may be a blend that a sharper band has split."""
        covariance, fits = joint.covariance(), []
        for band, fit in enumerate(joint.fits):
            measured, sources = measure(fit, joint.in_band(covariance, band)), fit.sources
            crowded = (
                np.bincount(
                    within(sources, sources, fit.scene.beam, 1.0)[1], minlength=len(sources)
                )
                > 1
            )
            needless = crowded & (extent_gain(fit, measured, extent_scores(fit)) < EXTENT_CHI2)
            points = Sources.at(sources.x, sources.y, measured.point)
            fits.append(
                fit.moved_to(Sources(np.where(needless[:, None], points.values, sources.values)))
            )
        return joint.with_fits(fits).solved(FOR_TESTS)

    def _measured(self, joint: JointFit) -> Covariances:
        """A fit takes the noise under it along with the source, so those pixels are left out."""
        places = Sources.at(joint.x, joint.y)
        quiet = ~around(places[inside(places, self._window)], self._window.shape, self._sharpest, 1)
        return Covariances.measure(self._snr(joint), self._inverse_error, quiet, self._widest.area)

    def _snr(self, joint: JointFit) -> Floats:
        bands = range(len(self._views))
        return np.array(shared(lambda n: self._views[n].snr(joint.fits[n].residual), bands))

    def maps(self, joint: JointFit) -> Floats:
        """[trial, y, x]: the residual's joint S/N."""
        snr, inverse = (
            each.reshape(len(self._views), -1) for each in (self._snr(joint), self._inverse_error)
        )
        classes = self.covariances.classes
        maps = self.covariances.combine(snr, self._spectra, inverse, classes.ravel())
        return np.reshape(maps, (len(maps), *classes.shape))

    def significance(self, joint: JointFit, snr: Floats, errors: Floats) -> Floats:
        """Each source's best trial's, from the S/N and the flux errors as [source, band]."""
        if not len(joint):
            return np.empty(0)
        classes = self.covariances.classes
        rows, columns = (
            v.clip(0, n - 1)
            for v, n in zip(Sources.at(joint.x, joint.y).pixels, classes.shape, strict=True)
        )
        own = classes[rows, columns]
        return self.covariances.combine(snr.T, self._spectra, 1 / errors.T, own).max(axis=0)

    def _merit(self, joint: JointFit, threshold: float) -> Floats:
        """Above 1 for those that pass. One of other colours does if it is clear in one band."""
        snr, errors = joint.fluxes()
        snr /= np.sqrt(joint.table([own_misfit(fit) for fit in joint.fits], 1))
        alone = np.abs(snr).max(axis=1, initial=0) / CLEANING_SNR
        return np.maximum(self.significance(joint, snr, errors) / threshold, alone)

    def _around(self, joint: JointFit, x: Floats, y: Floats) -> Mask:
        return marked(len(joint), near(joint.x, joint.y, x, y, self._widest, COUPLED)[0])

    def _without_failures(self, joint: JointFit, least: float, tolerance: float) -> JointFit:
        """`least` is the merit that is enough. Only a converged fit is held to the whole of it."""
        for _ in range(MOST_ROUNDS):
            merit = self._merit(joint, self._threshold)
            merged = pairs(joint.x, joint.y, self._sharpest, CLOSEST_PAIR)[:2]
            coupled = pairs(joint.x, joint.y, self._widest, 1.0)[:2]
            if not (failed := first_to_go(merit < least, merit, merged, coupled)).any():
                break
            x, y, joint = joint.x[failed], joint.y[failed], joint.without(failed)
            joint = joint.solved(tolerance, self._around(joint, x, y))
        return joint

    def _candidates(self, joint: JointFit, tried: Floats) -> Floats:
        """[(x, y), peak]. They pass the finder's own test, with the largest misfit of any band."""
        lowest = ADMISSION * self._threshold
        x, y, height = find_peaks(self.maps(joint).max(axis=0), lowest)
        variance = np.ones(len(x))
        for view, fit in zip(self._views, joint.fits, strict=True):
            present, points = view.points(x, y)
            misfit = Misfit.at(points, height[present], fit.sources, fit.snr, fit.scene.beam)
            variance[present] = np.maximum(variance[present], misfit.variance_in(fit))
        known_x, known_y = np.hstack([tried, [joint.x, joint.y]])
        passed = height**2 > lowest**2 * variance
        passed[near(x, y, known_x, known_y, self._sharpest, CLOSEST_PAIR)[0]] = False
        for view, wings in zip(self._views, self._wings, strict=True):
            passed[near(x, y, wings.x, wings.y, view.band.beam, COUPLED)[0]] = False
        lower, higher, _ = pairs(x, y, self._sharpest, COUPLED)
        passed[lower[passed[higher] & (height[higher] > height[lower])]] = False
        return np.array([x[passed], y[passed]])
