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
    """Fits the listed sources' fluxes, with their positions held.

    `fit` has the listed sources first, and then the map's bright sources that are not listed.
    """

    def __init__(self, window: Window, listed: Sources) -> None:
        self._window = window
        self._count = len(listed)
        scene = window.scene
        bright = window.known_sources()
        # Closer than this, the map cannot tell a bright source from the listed one.
        found, place = nearest(bright.x, bright.y, listed.x, listed.y, scene.beam, CLOSEST_PAIR)
        self.fit = Fit.of(scene, listed.with_amplitude(0) + bright[~marked(len(bright), found)])
        self._fit_fluxes()
        self._resolve(bright[found], place)
        self._fit_shapes()
        unlisted = np.arange(len(self.fit.sources)) >= self._count
        if unlisted.any():
            # An unlisted source that is no longer bright was a blend of listed ones.
            variance = amplitude_variance(self._covariance())
            weak = self.fit.sources.amplitude**2 < CLEANING_SNR**2 * variance
            self.fit = self.fit.replacing(weak & unlisted)
        self._fit_fluxes()

    def _fluxes(self) -> Free:
        return Free.first(np.full(len(self.fit.sources), FLUX))

    def _fit_fluxes(self) -> None:
        solution = Problem([self.fit], [self._fluxes()]).solve()
        self.fit = solution.fits[0]
        self.converged = solution.converged

    def _resolve(self, found: Sources, place: Integers) -> None:
        """Give the listed sources at `place` the extents of the bright ones `found` there.

        A source stays a point if its listed neighbours already account for its width.
        """
        place = place[found.is_gaussian]
        found = found[found.is_gaussian]
        wanted = extent_scores(self.fit, place).chi2 > EXTENT_CHI2 / 2
        values = self.fit.sources.values.copy()
        place = place[wanted]
        values[place, 0] = found.amplitude[wanted]
        values[place, EXTENT] = found.extent[wanted]
        self.fit = self.fit.moved_to(Sources(values))

    def _shaped(self, reach: float) -> tuple[Mask, Free]:
        """The sources within `reach` FWHM of a Gaussian or an unlisted one, and their parameters.

        The listed positions stay fixed.
        """
        sources = self.fit.sources
        shaped = sources[sources.is_gaussian | (np.arange(len(sources)) >= self._count)]
        around = marked(len(sources), within(sources, shaped, self.fit.scene.beam, reach)[0])
        free = Free.all_of(sources, around)
        free.numbers[: self._count, POSITION] = FIXED
        return around, free

    def _fit_shapes(self) -> None:
        """Fit the extents and the unlisted positions, along with the fluxes around them.

        Points that the map cannot tell apart are held, since only the linear fit is stable there.
        """
        sources = self.fit.sources[: self._count]
        free = self._shaped(COUPLED)[1]
        crowded = pairs(sources.x, sources.y, self.fit.scene.beam, CLOSEST_PAIR)[0]
        free.numbers[crowded[~sources.is_gaussian[crowded]]] = FIXED
        self.fit = Problem([self.fit], [free]).solve().fits[0]

    def _covariance(self) -> Floats:
        """Each source's covariance, with shapes free only near the sources that have them.

        A dense list has too many links to give each one a block of a Gaussian's size.
        """
        fluxes = self._fluxes()
        _, shapes = self._shaped(2 * COUPLED)
        uneven = [is_uneven(self.fit) & self.fit.sources.is_gaussian]
        covariance = Problem([self.fit], [fluxes]).covariance(uneven).of_each(fluxes.numbers)
        if (around := self._shaped(COUPLED)[0]).any():
            with_shapes = Problem([self.fit], [shapes]).covariance(uneven)
            covariance[around] = with_shapes.of_each(shapes.numbers)[around]
        return covariance

    def measured(self) -> tuple[Floats, Floats, Integers]:
        """The listed sources' point fluxes and errors, in the map's unit, and their flags."""
        fit = self.fit
        own = slice(self._count)
        measured = measure(fit, self._covariance())
        flags = placement_flags(fit.sources.with_amplitude(measured.point), self._window)
        of_shape = shape_flags(fit, measured, extent_scores(fit)) & (Flag.POOR_FIT | Flag.RESOLVED)
        flags += np.where(fit.sources.is_gaussian, of_shape, 0)
        flags += np.where(fit.is_stalled, Flag.NOT_CONVERGED, 0)
        return (
            measured.point[own] * self._window.unit,
            measured.point_error[own] * self._window.unit,
            flags[own],
        )

    def response_to_level(self, footprint: Mask) -> tuple[Floats, Floats]:
        """What one map unit over the footprint adds to each listed flux, and to the S/N."""
        scene = self.fit.scene
        sources = self.fit.sources
        # The constant is as high as the noise, in which the fit's tolerance is measured.
        height = float(np.median(scene.noise[scene.searched])) if scene.searched.any() else 1.0
        constant = replace(scene, numerator=height * scene.filter.numerator(footprint))
        start = Fit(constant, sources.with_amplitude(0), constant.numerator)
        fit = Problem([start], [self._fluxes()]).solve().fits[0]
        per_unit = 1 / (height * self._window.maps.observation.scale)
        # A Gaussian's point flux is a small part of its total, so its change is taken as 0.
        flux = fit.sources.amplitude * ~sources.is_gaussian * self._window.unit
        return flux[: self._count] * per_unit, fit.residual_snr * per_unit
