"""Fitting a map's bright sources and its zero level, so that what is left is noise."""

import math
import zlib
from dataclasses import replace

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.interpolation import BORDER
from aztecfilt.filtering.levels import kernels_of
from aztecfilt.filtering.preparation import scaled
from aztecfilt.filtering.robust import robust_width
from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Box, Floats, Mask, Rows
from aztecfilt.model.records import BrightSources, FilterModel, Observation, Psf, storable
from aztecfilt.model.settings import DEEP_COVERAGE, Settings
from aztecfilt.noise.sky_term import LOWEST_MEASURED
from aztecfilt.noise.spectrum import Spectrum, SpectrumSurvey, trial_psd
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.sources.allowance import WORST_MISFIT, wings
from aztecfilt.sources.beam_check import bright_shapes
from aztecfilt.sources.components import Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.fitting import refine
from aztecfilt.sources.growth import grow
from aztecfilt.sources.scene import Scene, scene_unit
from aztecfilt.sources.scores import extent_scores

# Fainter sources are left in: they are the confusion that a measured source has to stand out from.
CLEANING_SNR = 4.5
# The level is settled once a step moves the S/N map by less than this, rms.
_SETTLED_LEVEL_SNR, _MOST_LEVEL_STEPS = 0.02, 4
# Pixels beyond this S/N are sources, and say nothing of the level.
_LOUD_SNR = 10.0
# The level's robust fit: Huber's corner in σ, its steps, the pixels that it needs, and the
# percentile of the imprint above which a pixel gains no more say.
_HUBER_CORNER, _HUBER_STEPS, _LEVEL_PIXELS, _LEVERAGE_PERCENTILE = 2.0, 6, 30_000, 95
_ROUNDING = 1e-5  # of the highest S/N, in single precision
# A mess has a peak that noise seldom reaches, and a mean square S/N of this over so many beams.
# Each pixel counts up to the cap, so that one peak cannot make a mess. The zone gets a margin.
_MESSY_PEAK, _MESSY_SQUARE, _MESS_BEAMS, _MESS_CAP, _MESS_MARGIN_FWHM = 4.0, 3.0, 2.5, 5.0, 1.5
# In FWHM: the radii at which a source's reach is tried.
_MESS_REACHES = (3, 6, 12)
_INNER = (slice(BORDER + 1, -BORDER - 1),) * 2


class SampleFit:
    """The bright sources and the level of an observation's sample, under one trial filter.

    D is only the rough one, and the errors come from the width of the residual. Sources lift a
    map's mean, so the two are fitted in turn.
    """

    def __init__(self, model: FilterModel, known: BrightSources | None) -> None:
        self._model, observation, kernels = model, model.observation, kernels_of(model)
        self._box = box = observation.sample.grown(BORDER + 1)
        weight = np.pad(read(observation.weight, observation.sample), BORDER + 1)
        fraction, seen = read(observation.fraction, box), weight > 0
        self._level = (known.level - observation.offset) / observation.scale if known else 0.0
        self._data = scaled(observation.data, box, 1 / observation.scale, kernels.dtype)
        linear = BlendedFilter(replace(model, method="optimal"), weight)
        self._per_level = linear.numerator(seen)
        self._deep = seen & (fraction > DEEP_COVERAGE * fraction.max())
        rough = linear.rough_denominator * seen
        noise = seen.astype(kernels.dtype)
        if model.psd.sky_power is not None:
            noise *= np.sqrt(linear.variance_ratio())
        scene = Scene.build(
            linear, self._data - self._level, rough, noise, fraction > LOWEST_MEASURED
        )
        sources = in_scene(known, model, box, scene)
        self._found = Extraction(scene, sources, scene.residual(sources))

    def search(self) -> None:
        """Add the sources that this filter shows beyond the known ones."""
        self._found = grow(self._found.scene, CLEANING_SNR, self._found.sources, self._adjust)
        self.settle()

    def settle(self) -> None:
        for _ in range(_MOST_LEVEL_STEPS):
            before = self._level
            self._found = self._adjust(refine(self._found, 1, 0))
            imprint = (self._per_level * self._found.scene.gain)[self._deep]
            if (self._level - before) ** 2 * np.mean(imprint**2) < _SETTLED_LEVEL_SNR**2:
                break

    def _adjust(self, found: Extraction) -> Extraction:
        found = with_unit_width(found, self._deep)
        quiet = found.scene.searched & (np.abs(found.residual_snr) < _LOUD_SNR)
        imprint = (self._per_level * found.scene.gain)[quiet]
        change = _robust_slope(imprint, found.residual_snr[quiet])
        self._level += change
        shift = change * self._per_level
        moved = replace(found.scene, numerator=found.scene.numerator - shift)
        return with_unit_width(Extraction(moved, found.sources, found.residual - shift), self._deep)

    @property
    def bright(self) -> BrightSources:
        sources, observation = self._found.sources, self._model.observation
        return BrightSources(
            sources.x + self._box.x0,
            sources.y + self._box.y0,
            sources.amplitude * scene_unit(self._model),
            sources.extent,
            storable(observation.offset + observation.scale * self._level),
            fingerprint(observation, self._model.psf),
        )

    @property
    def cleaned(self) -> Floats:
        """The sample without the sources and the level, in units of the observation's scale."""
        linear, impulses = self._found.scene.filter, self._found.scene.impulses(self._found.sources)
        return ((self._data - self._level - linear.model(impulses)) * (linear.root > 0))[_INNER]

    @property
    def snr(self) -> Floats:
        """Of each of the `bright` sources."""
        return self._found.snr

    @property
    def unit_error(self) -> float:
        """The measured error of a point's amplitude where the relative weight is 1."""
        noise = float(np.median(self._found.scene.noise[self._deep]))
        depth = math.sqrt(kernels_of(self._model).uniform_denominator)
        return noise / depth * scene_unit(self._model)

    @property
    def shapes(self) -> Rows:
        """For `common_shape`. The rim is left out, since its noise makes sources of any shape."""
        sources = self._found.sources
        deep = self._deep[np.rint(sources.y).astype(int), np.rint(sources.x).astype(int)]
        return bright_shapes(self._found, extent_scores(self._found), deep)

    @property
    def disturbed(self) -> Mask:
        return disturbed_zone(self._found)[_INNER]


def quick_fit(
    observation: Observation, psf: Psf, settings: Settings, workspace: Workspace
) -> SampleFit:
    """With one term of noise, from the map itself. Only a second spectrum is free of sources."""
    survey = SpectrumSurvey(observation, psf, settings, workspace)

    def searched(spectrum: Spectrum, known: BrightSources | None) -> SampleFit:
        fit = SampleFit(FilterModel(observation, psf, trial_psd(spectrum), "optimal"), known)
        fit.search()
        return fit

    first = searched(survey.of_clipped_map(), None)
    return searched(survey.of_cleaned_map(first.cleaned, first.disturbed), first.bright)


def fingerprint(observation: Observation, psf: Psf) -> int:
    """Tells whether stored sources belong to this map, or only to another of the same field."""
    planes = (read(observation.data, observation.sample), psf.image)
    return zlib.crc32(b"".join(plane.astype("<f4").tobytes() for plane in planes))


def in_scene(bright: BrightSources | None, model: FilterModel, box: Box, scene: Scene) -> Sources:
    """Those that lie where the scene of `box` may hold a source."""
    if bright is None:
        return Sources.none()
    amplitude = bright.amplitude / scene_unit(model)
    sources = Sources(bright.x - box.x0, bright.y - box.y0, amplitude, bright.extent)
    return sources[scene.allows(sources.x, sources.y)]


def with_unit_width(found: Extraction, where: Mask) -> Extraction:
    """Rescale the scene's noise to the width of the residual at `where`."""
    # A noiseless map has no width, and its rounding errors are not sources.
    floor = _ROUNDING * float(np.abs(found.scene.numerator * found.scene.gain).max())
    width = max(robust_width(found.residual_snr[where]), floor) or 1.0
    return replace(found, scene=found.scene.with_noise(width))


def _robust_slope(imprint: Floats, snr: Floats) -> float:
    """The level whose imprint on the S/N map best fits it, with Huber's weights."""
    step = 1 + len(snr) // _LEVEL_PIXELS
    imprint, snr = imprint[::step].astype(float), snr[::step]
    if not imprint.any():
        return 0.0
    # The imprint is strongest at edges, where the noise is too, so those may not decide alone.
    cap = np.percentile(np.abs(imprint), _LEVERAGE_PERCENTILE) or np.abs(imprint).max()
    lever, slope = imprint.clip(-cap, cap), 0.0
    for _ in range(_HUBER_STEPS):
        trust = lever / np.maximum(np.abs(snr - slope * imprint), _HUBER_CORNER)
        slope = float(trust @ snr / (trust @ imprint))
    return slope


def disturbed_zone(found: Extraction) -> Mask:
    """Where a bright source that is not quite a point has left a mess, which is not noise."""
    beam, square = found.scene.beam, np.minimum(found.residual_snr**2, _MESS_CAP**2)
    nearby = np.zeros(square.shape, bool)
    if square.max() < _MESSY_PEAK**2:
        return nearby
    # A source reaches twice as far as its worst misfit stands above the noise.
    for reach in _MESS_REACHES:
        felt = WORST_MISFIT * found.snr * wings(np.array(reach / 2)) > 1
        nearby |= around(found.sources[felt], square.shape, beam, reach)
    if not nearby.any():
        return nearby
    loud = fft.smooth(square, beam.gaussian(_MESS_BEAMS)) > _MESSY_SQUARE
    return widened(loud & nearby, beam, _MESS_MARGIN_FWHM)


def around(sources: Sources, shape: tuple[int, ...], beam: BeamShape, beams: float) -> Mask:
    """Pixels within so many FWHM of a source."""
    points = np.zeros(shape, bool)
    points[np.rint(sources.y).astype(int), np.rint(sources.x).astype(int)] = True
    return widened(points, beam, beams)


def widened(mask: Mask, beam: BeamShape, beams: float) -> Mask:
    if not mask.any():
        return mask
    return fft.correlate(mask, beam.distance(*offsets(beam.pixels(beams))) < beams) > 0.5
