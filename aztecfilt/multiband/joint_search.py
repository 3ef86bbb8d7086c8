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
from aztecfilt.fitting.fit import Fit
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
    """The search of one window. `spectra` are the fluxes to try, as [trial, band].

    `run` also sets `covariances`, the covariance of the bands' S/N.
    """

    def __init__(self, views: Sequence[BandView], spectra: Floats, threshold: float) -> None:
        self._views = views
        self._spectra = spectra
        self._threshold = threshold
        self._by_width = sorted(range(len(views)), key=lambda band: views[band].band.beam.fwhm)
        self._sharpest = views[self._by_width[0]].band.beam
        self._widest = views[self._by_width[-1]].band.beam
        self._inverse_error = np.array([view.inverse_error for view in views])
        self._window = Box.whole(views[0].searched.shape)
        # For each band, its sources that are only the wing of one that lies off its map.
        self._wings = [Sources.none()] * len(views)

    def run(self) -> JointFit:
        joint = self._without_needless_extents(self._start().solved(FOR_TESTS))
        # As in one band, halos are subtracted during the search, so that they hide no neighbour.
        fits, halos = zip(*map(without_halos, joint.fits), strict=True)
        joint = joint.with_fits(list(fits))
        # A first covariance says which sources are faint. As in one band, those count as
        # confusion, so it is measured again with their light back in the residual.
        self.covariances = self._measured_covariances(joint)
        is_faint = self._merit(joint, CLEANING_SNR) < 1
        self.covariances = self._measured_covariances(joint.without(is_faint))
        tried = np.empty((2, 0))
        for _ in range(MOST_ROUNDS):
            joint = self._without_failures(joint, ADMISSION, FOR_TESTS)
            if not (new := self._candidates(joint, tried)).size:
                break
            tried = np.hstack([tried, new])
            joint = joint.plus(*new)
            joint = joint.solved(FOR_TESTS, self._around(joint, *new))
        joint = self._without_failures(joint.solved(CONVERGED), 1, CONVERGED)
        joint = joint.with_fits(list(map(with_halos, joint.fits, halos)))
        with_halo = joint.table([has_halo(fit).astype(float) for fit in joint.fits]).any(axis=1)
        return joint.solved(CONVERGED, np.asarray(with_halo))

    def _start(self) -> JointFit:
        """The first model, which merges the bands' own lists, from the sharpest band on."""
        joint = JointFit.empty(self._views)
        lists = [view.own_sources() for view in self._views]
        # A source that an edge cuts is placed badly, so a first pass takes only the whole ones.
        for cut, band in itertools.product((False, True), self._by_width):
            view = self._views[band]
            own = lists[band]
            in_scene = view.in_scene(own)
            beam = view.band.beam
            new = (view.scene.is_cut(in_scene) | view.scene.is_at_rim(in_scene)) == cut
            # One that is only the wing of a source off this band's map is subtracted, not listed.
            close, other = nearest(own.x, own.y, joint.x, joint.y, beam, COUPLED)
            wing = cut & new & marked(len(own), close[~joint.present[other, band]])
            has_counterpart = near(own.x, own.y, joint.x, joint.y, beam, _COUNTERPART)[0]
            new[has_counterpart] = False
            joint = joint.plus(own.x[new & ~wing], own.y[new & ~wing])
            lists[band] = own[~wing]
            self._wings[band] = own[wing]
        fits = [self._first_fit(joint, band, own) for band, own in enumerate(lists)]
        return joint.with_fits(fits).with_best_fluxes(FOR_TESTS)

    def _first_fit(self, joint: JointFit, band: int, own: Sources) -> Fit:
        """A band's fit, with the amplitudes and extents of its `own` list, and less its wings."""
        view = self._views[band]
        present = joint.present[:, band]
        theirs, ours = nearest(
            own.x, own.y, joint.x[present], joint.y[present], view.band.beam, _COUNTERPART
        )
        values = joint.fits[band].sources.values.copy()
        values[ours, 0] = own.amplitude[theirs]
        values[ours, EXTENT] = own.extent[theirs]
        fit = joint.fits[band].moved_to(Sources(values))
        light = view.scene.response(view.in_scene(self._wings[band]))
        return replace(fit, residual=fit.residual - light)

    def _without_needless_extents(self, joint: JointFit) -> JointFit:
        """Turn a Gaussian with a close neighbour into a point, unless its extent is significant.

        What one band took for a Gaussian may be a blend that a sharper band has split.
        """
        covariance = joint.covariance()
        fits = []
        for band, fit in enumerate(joint.fits):
            measured = measure(fit, joint.in_band(covariance, band))
            sources = fit.sources
            overlapping = within(sources, sources, fit.scene.beam, 1.0)[1]
            crowded = np.bincount(overlapping, minlength=len(sources)) > 1
            needless = crowded & (extent_gain(fit, measured, extent_scores(fit)) < EXTENT_CHI2)
            points = Sources.at(sources.x, sources.y, measured.point)
            values = np.where(needless[:, None], points.values, sources.values)
            fits.append(fit.moved_to(Sources(values)))
        return joint.with_fits(fits).solved(FOR_TESTS)

    def _measured_covariances(self, joint: JointFit) -> Covariances:
        """Measured away from the sources, since a fit removes the noise under its source too."""
        places = Sources.at(joint.x, joint.y)
        quiet = ~around(places[inside(places, self._window)], self._window.shape, self._sharpest, 1)
        return Covariances.measure(self._snr(joint), self._inverse_error, quiet, self._widest.area)

    def _snr(self, joint: JointFit) -> Floats:
        bands = range(len(self._views))
        return np.array(shared(lambda n: self._views[n].snr(joint.fits[n].residual), bands))

    def maps(self, joint: JointFit) -> Floats:
        """The joint S/N of the residual, as [trial, y, x]."""
        snr = self._snr(joint).reshape(len(self._views), -1)
        inverse_error = self._inverse_error.reshape(len(self._views), -1)
        classes = self.covariances.classes
        maps = self.covariances.combine(snr, self._spectra, inverse_error, classes.ravel())
        return np.reshape(maps, (len(maps), *classes.shape))

    def significance(self, joint: JointFit, snr: Floats, errors: Floats) -> Floats:
        """Each source's joint S/N in its best trial. `snr` and `errors` are [source, band]."""
        if not len(joint):
            return np.empty(0)
        classes = self.covariances.classes
        height, width = classes.shape
        rows, columns = Sources.at(joint.x, joint.y).pixels
        own = classes[rows.clip(0, height - 1), columns.clip(0, width - 1)]
        return self.covariances.combine(snr.T, self._spectra, 1 / errors.T, own).max(axis=0)

    def _merit(self, joint: JointFit, threshold: float) -> Floats:
        """Each source's significance over the threshold, so that it passes above 1.

        A source whose colours match no trial still passes if it is bright in one band.
        """
        snr, errors = joint.fluxes()
        snr /= np.sqrt(joint.table([own_misfit(fit) for fit in joint.fits], 1))
        alone = np.abs(snr).max(axis=1, initial=0) / CLEANING_SNR
        return np.maximum(self.significance(joint, snr, errors) / threshold, alone)

    def _around(self, joint: JointFit, x: Floats, y: Floats) -> Mask:
        return marked(len(joint), near(joint.x, joint.y, x, y, self._widest, COUPLED)[0])

    def _without_failures(self, joint: JointFit, least: float, tolerance: float) -> JointFit:
        """Drop the sources whose merit is under `least`, weakest first, and refit their neighbours.

        The caller asks for a merit of 1 only once the fit has converged.
        """
        for _ in range(MOST_ROUNDS):
            merit = self._merit(joint, self._threshold)
            merged = pairs(joint.x, joint.y, self._sharpest, CLOSEST_PAIR)[:2]
            coupled = pairs(joint.x, joint.y, self._widest, 1.0)[:2]
            if not (failed := first_to_go(merit < least, merit, merged, coupled)).any():
                break
            x = joint.x[failed]
            y = joint.y[failed]
            joint = joint.without(failed)
            joint = joint.solved(tolerance, self._around(joint, x, y))
        return joint

    def _candidates(self, joint: JointFit, tried: Floats) -> Floats:
        """The peaks of the joint S/N to try next, as [(x, y), peak].

        They pass the test of a single band's finder, under the largest misfit of any band.
        """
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
        # Of two close peaks, the lower waits for a later round.
        lower, higher, _ = pairs(x, y, self._sharpest, COUPLED)
        passed[lower[passed[higher] & (height[higher] > height[lower])]] = False
        return np.array([x[passed], y[passed]])
