"""Fitting a map's bright sources and its zero level, so that what is left is noise."""

import math
import zlib
from dataclasses import replace

import numpy as np

from aztecfilt.detection.disturbance import disturbed_zone
from aztecfilt.detection.measured_noise import MeasuredNoise
from aztecfilt.detection.search import FOR_TESTS, find_bright_sources, roughly_solved
from aztecfilt.detection.windows import in_scene, inside, scene_unit
from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.gaps import Gaps
from aztecfilt.filtering.zero_level import fit_level
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import BrightSources, Observation, Psf, storable
from aztecfilt.noise.coverage_bands import LOWEST_MEASURED
from aztecfilt.noise.model import INSTRUMENT_ALONE
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.runtime.planes import read, scaled

# Fainter sources are left in: they are the confusion that a measured source has to stand out from.
CLEANING_SNR = 4.5
# The level is settled once a step moves the S/N map by less than this, rms.
_SETTLED_LEVEL_SNR = 0.02
_MOST_LEVEL_STEPS = 4
# In FWHM. A source this near a line that cuts the map is only partly seen, and is fitted wrongly.
_CUT_REACH = 4
_INNER = (slice(BORDER + 1, -BORDER - 1),) * 2


class BrightFit:
    """The bright sources and the level of an observation's sample or `area`, under one filter.

    D is only the rough one, and the errors come from the width of the residual. Sources lift a
    map's mean, so the two are fitted in turn.
    """

    def __init__(
        self,
        observation: Observation,
        map_filter: Filter,
        known: BrightSources | None,
        area: Box | None = None,
    ) -> None:
        self.observation = observation
        self.filter = map_filter
        self.known = known
        self._is_solved = False
        kernels = map_filter.kernels
        self.area = area = area or map_filter.noise.quietest_area()
        self.box = box = area.grown(BORDER + 1)
        weight = np.pad(read(observation.weight, area), BORDER + 1)
        fraction = read(observation.fraction, box)
        seen = weight > 0
        self.level = (known.level - observation.offset) / observation.scale if known else 0.0
        self._data = scaled(observation.data, box, 1 / observation.scale, kernels.dtype)
        linear = BlendedFilter(map_filter.bank, box, weight)
        self._per_level = linear.numerator(seen)
        self._last_step = math.inf
        rough = linear.rough_denominator * seen
        noise = seen.astype(kernels.dtype)
        if not map_filter.noise.follows_weights:
            noise *= np.sqrt(linear.variance_ratio(is_rough=True))
        leaked: Floats | float = 1.0
        if (leak := Gaps(linear).slow_leak) is not None:
            leaked = np.sqrt(1 + leak**2 / np.where(rough > 0, rough, 1))
            noise *= leaked
        # The level is there to keep the leak small, so edges count in full, unless under cirrus.
        self._level_weights = leaked * linear.noise.quietness
        searched = fraction > LOWEST_MEASURED
        scene = Scene.build(linear, self._data - self.level, rough, noise, searched, leak=leak)
        sources = in_scene(known, self.unit, box, scene)
        self._measured = MeasuredNoise(scene, fraction * seen)
        self.deep = self._measured.deep & seen
        self.fit = self._measured(Fit.of(scene, sources))

    def search(self) -> None:
        """Add the sources that this filter shows beyond the known ones."""
        self.solve()
        self.fit = find_bright_sources(self.fit, CLEANING_SNR, self._adjust)
        self.settle()

    def solve(self) -> None:
        """Bring the known sources to their best under this filter."""
        if not self._is_solved:
            self.fit = roughly_solved(self.fit)
            self._is_solved = True

    def settle(self) -> None:
        fluxes = Free.first(np.full(len(self.fit.sources), FLUX))
        for _ in range(_MOST_LEVEL_STEPS):
            if self._last_step < _SETTLED_LEVEL_SNR:
                break
            self.fit = self._adjust(Problem([self.fit], [fluxes]).solve(FOR_TESTS).fits[0])

    def _adjust(self, fit: Fit) -> Fit:
        gain = fit.scene.gain * self._level_weights
        level = fit_level(self._per_level * gain, fit.residual * gain, fit.scene.searched)
        self.level += level.value
        self._last_step = abs(level.value) * level.rms
        shift = level.value * self._per_level
        scene = replace(fit.scene, numerator=fit.scene.numerator - shift)
        return self._measured(Fit(scene, fit.sources, fit.residual - shift))

    @property
    def unit(self) -> float:
        """The map's amplitude for a unit one in the scene."""
        return scene_unit(self.observation, self.filter.kernels)

    def in_scene(self, x: Floats, y: Floats) -> Sources:
        """Unit points at these pixels of the map."""
        return Sources.at(x, y).shifted(-self.box.x0, -self.box.y0)

    @property
    def bright(self) -> BrightSources:
        sources = self.fit.sources
        observation = self.observation
        return BrightSources(
            sources.x + self.box.x0,
            sources.y + self.box.y0,
            sources.amplitude * self.unit,
            sources.extent,
            storable(observation.offset + observation.scale * self.level),
            fingerprint(observation, self.filter.psf),
        )

    @property
    def _clear_of_cuts(self) -> Box:
        """The area, less a strip along each of its sides that is not an edge of the map."""
        reach = self.filter.psf.shape.pixels(_CUT_REACH)
        area = self.area
        height, width = self.filter.shape
        return Box(
            area.y0 + reach if area.y0 else -reach,
            area.y1 - reach if area.y1 < height else height + reach,
            area.x0 + reach if area.x0 else -reach,
            area.x1 - reach if area.x1 < width else width + reach,
        )

    @property
    def whole_sources(self) -> BrightSources:
        """The `bright` ones that no cut has spoilt. Later stages find the others anew."""
        found = self.bright
        kept = inside(Sources.at(found.x, found.y), self._clear_of_cuts)
        return replace(
            found,
            x=found.x[kept],
            y=found.y[kept],
            amplitude=found.amplitude[kept],
            extent=found.extent[kept],
        )

    @property
    def cleaned(self) -> Floats:
        """The sample without the sources and the level, in units of the observation's scale."""
        linear = self.fit.scene.filter
        impulses = self.fit.scene.impulses(self.fit.sources)
        return ((self._data - self.level - linear.model(impulses)) * (linear.root > 0))[_INNER]

    def covariance(self) -> Floats:
        """[source, 6, 6] of the `bright` sources' amplitude, x, y and extent, neighbours free."""
        free = Free.all_of(self.fit.sources)
        unit = np.array([self.unit, 1, 1, 1, 1, 1])
        return Problem([self.fit], [free]).covariance().of_each(free.numbers) * np.outer(unit, unit)

    @property
    def reduced_chi2(self) -> float:
        """The mean square of the filtered residual, over what the noise model predicts."""
        predicted = self.filter.noise.unit * self.filter.noise.mean_power(INSTRUMENT_ALONE)
        snr = self._measured.as_predicted(self.fit)[self.deep]
        return float(np.mean(snr**2, dtype=float)) * self.observation.scale**2 / predicted

    @property
    def unit_error(self) -> float:
        """The measured error of a point's amplitude where the relative weight is 1."""
        noise = float(np.median(self.fit.scene.noise[self.deep]))
        depth = math.sqrt(self.filter.kernels.uniform_denominator)
        return noise / depth * self.unit

    @property
    def disturbed(self) -> Mask:
        zone = np.ones(self.area.shape, bool)
        clear = self._clear_of_cuts.overlap(self.area).within(self.area)
        zone[clear] = disturbed_zone(self.fit.without_local_excess())[_INNER][clear]
        return zone


def fingerprint(observation: Observation, psf: Psf) -> int:
    """Tells whether stored sources belong to this map, or only to another of the same field."""
    planes = (read(observation.data, observation.sample), psf.image)
    return zlib.crc32(b"".join(plane.astype("<f4").tobytes() for plane in planes))
