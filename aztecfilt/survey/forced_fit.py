"""The fit of listed positions on one window, among the bright sources that the map itself shows."""

from dataclasses import replace

import numpy as np

from aztecfilt.catalog.flags import Flag, placement_flags, shape_flags
from aztecfilt.catalog.fluxes import is_uneven, measure
from aztecfilt.detection.candidates import COUPLED
from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.significance import CLOSEST_PAIR, EXTENT_CHI2
from aztecfilt.detection.windows import Window
from aztecfilt.fitting.covariance import amplitude_variance
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import marked, nearest, pairs, within
from aztecfilt.fitting.parameters import FIXED, Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import EXTENT, FLUX, POSITION, Sources
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.reduction.bright_fit import CLEANING_SNR


class ForcedFit:
    """The `fit` has the listed sources first, and then the unlisted ones."""

    def __init__(self, window: Window, listed: Sources) -> None:
        self._window, self._count, scene = window, len(listed), window.scene
        bright = window.known_sources()
        # Closer than this, the map cannot tell a bright source from the listed one.
        found, place = nearest(bright.x, bright.y, listed.x, listed.y, scene.beam, CLOSEST_PAIR)
        self.fit = Fit.of(scene, listed.with_amplitude(0) + bright[~marked(len(bright), found)])
        self._fit_fluxes()
        self._resolve(bright[found], place)
        self._fit_shapes()
        unlisted = np.arange(len(self.fit.sources)) >= self._count
        if unlisted.any():
            # Such a peak was a blend of listed sources.
            weak = self.fit.sources.amplitude**2 < CLEANING_SNR**2 * amplitude_variance(
                self._covariance()
            )
            self.fit = self.fit.replacing(weak & unlisted)
        self._fit_fluxes()

    def _fluxes(self) -> Free:
        return Free.first(np.full(len(self.fit.sources), FLUX))

    def _fit_fluxes(self) -> None:
        solution = Problem([self.fit], [self._fluxes()]).solve()
        self.fit, self.converged = solution.fits[0], solution.converged

    def _resolve(self, found: Sources, place: Integers) -> None:
        """A listed source takes the extent that the search gave it, if its neighbours leave one."""
        found, place = found[found.is_gaussian], place[found.is_gaussian]
        wanted = extent_scores(self.fit, place).chi2 > EXTENT_CHI2 / 2
        values, place = self.fit.sources.values.copy(), place[wanted]
        values[place, 0], values[place, EXTENT] = found.amplitude[wanted], found.extent[wanted]
        self.fit = self.fit.moved_to(Sources(values))

    def _shaped(self, reach: float) -> tuple[Mask, Free]:
        """The sources within `reach` FWHM of one with more than a flux, and their parameters."""
        sources = self.fit.sources
        more = sources.is_gaussian | (np.arange(len(sources)) >= self._count)
        around = marked(len(sources), within(sources, sources[more], self.fit.scene.beam, reach)[0])
        free = Free.all_of(sources, around)
        free.numbers[: self._count, POSITION] = FIXED
        return around, free

    def _fit_shapes(self) -> None:
        """Fluxes that the map cannot tell apart are held, since only the linear fit bears them."""
        sources, free = self.fit.sources[: self._count], self._shaped(COUPLED)[1]
        crowded = pairs(sources.x, sources.y, self.fit.scene.beam, CLOSEST_PAIR)[0]
        free.numbers[crowded[~sources.is_gaussian[crowded]]] = FIXED
        self.fit = Problem([self.fit], [free]).solve().fits[0]

    def _covariance(self) -> Floats:
        """A dense list has too many links to give each the room that a Gaussian needs."""
        fluxes, (_, shapes) = self._fluxes(), self._shaped(2 * COUPLED)
        uneven = [is_uneven(self.fit) & self.fit.sources.is_gaussian]
        covariance = Problem([self.fit], [fluxes]).covariance(uneven).of_each(fluxes.numbers)
        if (around := self._shaped(COUPLED)[0]).any():
            covariance[around] = (
                Problem([self.fit], [shapes]).covariance(uneven).of_each(shapes.numbers)[around]
            )
        return covariance

    def measured(self) -> tuple[Floats, Floats, Integers]:
        """Of the listed sources: a point's flux and its error, in the map's unit, and the flags."""
        fit, own = self.fit, slice(self._count)
        measured = measure(fit, self._covariance())
        flags = placement_flags(fit.sources.with_amplitude(measured.point), self._window)
        flags += (
            shape_flags(fit, measured, extent_scores(fit))
            & (Flag.POOR_FIT | Flag.RESOLVED) * fit.sources.is_gaussian
        )
        flags += Flag.NOT_CONVERGED * fit.is_stalled
        return (
            measured.point[own] * self._window.unit,
            measured.point_error[own] * self._window.unit,
            flags[own],
        )

    def response_to_level(self, footprint: Mask) -> tuple[Floats, Floats]:
        """What one map unit over the footprint adds to each listed flux, and to the S/N."""
        scene, sources = self.fit.scene, self.fit.sources
        # As high as the noise, which the fit's tolerance is measured in.
        height = float(np.median(scene.noise[scene.searched])) if scene.searched.any() else 1.0
        constant = replace(scene, numerator=height * scene.filter.numerator(footprint))
        start = Fit(constant, sources.with_amplitude(0), constant.numerator)
        fit = Problem([start], [self._fluxes()]).solve().fits[0]
        per_unit = 1 / (height * self._window.maps.observation.scale)
        # The flux of a Gaussian's point is a small part of its total.
        flux = fit.sources.amplitude * ~sources.is_gaussian * self._window.unit
        return flux[: self._count] * per_unit, fit.residual_snr * per_unit
