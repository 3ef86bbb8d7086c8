"""A season's calibrated differences, and the errors that each has against the others.

An epoch's *change* is its filtered map less the steady sky, and its *residual* is that less the
variables found so far. A *pull* is the residual's departure from the other epochs', in σ. It is
exactly 0 where there is nothing to compare. A *misfit* is the share of a source that a wrong beam
leaves around it, and an *envelope* is the variance that a misfit of 100% would give.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from aztecfilt.epochs.beam_errors import Envelope, fit_misfit
from aztecfilt.epochs.differences import MeanChange, flux_at, is_measured, scene_of
from aztecfilt.epochs.epoch import Epoch
from aztecfilt.epochs.epoch_noise import EpochNoise
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import BEAM_ERROR, WORST_MISFIT
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.numerics.robust import capped_mean, some_of
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.shelf import Shelf

_MOST_PIXELS = 50_000  # which give a width to well under a per cent
_CLEAR_SHARE = 0.7  # the share of a point that must fall on pixels that can be compared
_QUIET_RATIO = 1.2  # The noise is measured where the sources raise the variance by less than this.
_OUTLIER_SNR = 4.0  # Leaving out noise that passes this lowers its width by under 1%.
_OBSERVED_SHARES = (0, 0.5, 0.9, 0.995)  # of a point. Each range has its own errors.
_FEWEST_BEAMS = 30  # With fewer to compare, an epoch keeps the errors of its noise model.


@dataclass(frozen=True, eq=False)
class Variables:
    """The variable sources as one epoch shows them.

    `change` and `blending` are for each: its flux less the steady sky's, and the factor by which
    the others raise its variance. `residual` is the epoch's change without them, and `envelope`
    says where a `misfit` of theirs would show, if any is bright enough for that.
    """

    change: Floats
    blending: Floats
    residual: Plane
    envelope: Plane | None
    misfit: float = BEAM_ERROR


@dataclass(frozen=True, eq=False)
class Change:
    """One epoch's calibrated `flux` less the steady sky's. It is of no use where it is `spoilt`.

    `scale` multiplies the variance of its noise. `flux_error` and `misfit` are the shares of a
    steady source that it may leave at the centre and around it.
    """

    epoch: Epoch
    noise: EpochNoise
    flux: Plane
    scale: float
    flux_error: float
    misfit: float = BEAM_ERROR
    spoilt: Plane | None = None
    variables: Variables | None = None

    @property
    def box(self) -> Box:
        return self.epoch.box

    @property
    def residual(self) -> Floats:
        return read(self.variables.residual if self.variables else self.flux)

    @property
    def noise_variance(self) -> Floats:
        variance = read(self.noise.variance) * np.float32(self.scale)
        if self.spoilt is not None:
            variance[read(self.spoilt) > 0] = np.inf
        return variance

    @property
    def is_clear_of_gaps(self) -> Mask:
        return read(self.noise.observed) > _CLEAR_SHARE

    def in_own_pixels(self, places: Sources) -> Sources:
        """From the season's pixels to the epoch's."""
        return places.shifted(-self.box.x0, -self.box.y0)


@dataclass(frozen=True, eq=False)
class Samples:
    """[epoch, place]. The three variances are infinite where there is no `flux`.

    `noise` is the noise's alone, `misfit` adds that of bright neighbours, and `variance` adds the
    error of the calibration for a steady source there.
    """

    flux: Floats
    noise: Floats
    misfit: Floats
    variance: Floats


class Changes:
    """`sky` is the filtered steady sky on the season's grid, and `beam` is its mean beam."""

    def __init__(self, epochs: list[Change], sky: Floats, beam: BeamShape, shelf: Shelf) -> None:
        self.epochs = epochs
        self.sky = sky
        self.beam = beam
        self._shelf = shelf
        self._envelope = Envelope(sky, beam)
        self._sky_squared = np.square(sky)
        whole = np.zeros(sky.shape, np.int32)
        for each in epochs:
            whole[each.box.slices] += each.is_clear_of_gaps
        # At an edge of the others, a difference holds only a part of an epoch's noise.
        self.is_shared = whole > 1

    def variance(self, change: Change) -> Floats:
        """The variance of an epoch's residual, if nothing more varies.

        It is the noise, plus what a wrong beam leaves around the steady and the variable sources,
        plus what a wrong gain leaves at the steady ones.
        """
        variance = change.noise_variance
        variance += np.float32(change.misfit**2) * self._envelope.image[change.box.slices]
        if (variables := change.variables) and variables.envelope is not None:
            variance += np.float32(variables.misfit**2) * read(variables.envelope)
        variance += np.float32(change.flux_error**2) * self._sky_squared[change.box.slices]
        return variance

    def mean(self) -> MeanChange:
        total = MeanChange.empty((self.sky.shape[0], self.sky.shape[1]))
        for each in self.epochs:
            total.add(each.box, each.residual, self.variance(each))
        return total

    def pulls(self, mean: MeanChange) -> Iterator[tuple[Change, Floats, Floats]]:
        """Each epoch, with the variance of its residual and its pulls from the others."""
        for each in self.epochs:
            variance = self.variance(each)
            yield each, variance, mean.pulls(each.box, each.residual, variance)

    def measure_errors(self) -> None:
        """One step towards the errors under which every epoch's pulls have a width of 1."""
        self.epochs = [self._rescaled(*each) for each in self.pulls(self.mean())]

    def measure_edges(self) -> None:
        """Raise the errors at edges and holes, as far as the pulls of all the epochs there ask.

        One epoch has too little edge to measure that, and χ² adds up the same error in every one.
        """
        squares: list[list[Floats]] = [[] for _ in _OBSERVED_SHARES[1:]]
        for change, _, pulls in self.pulls(self.mean()):
            observed = read(change.noise.observed)
            at_gap = (pulls != 0) & (observed < _OBSERVED_SHARES[-1])
            classes = np.digitize(observed[at_gap], _OBSERVED_SHARES[1:])
            for number, found in enumerate(squares):
                own = pulls[at_gap][classes == number]
                found.append(own[:: 1 + len(own) * len(self.epochs) // _MOST_PIXELS] ** 2)
        factors = [max(capped_mean(np.concatenate(found)), 1) for found in squares]
        self.epochs = [
            self._with_edges(each, np.array([*factors, 1], np.float32)) for each in self.epochs
        ]

    def _with_edges(self, change: Change, factors: Floats) -> Change:
        classes = np.digitize(read(change.noise.observed), _OBSERVED_SHARES[1:])
        variance = self._shelf.put_aside(Pixels(read(change.noise.variance) * factors[classes]))
        return replace(change, noise=replace(change.noise, variance=variance))

    def _rescaled(self, change: Change, variance: Floats, pulls: Floats) -> Change:
        """With the noise measured away from the sources, and then the misfits around them."""
        noise = change.noise_variance
        is_quiet = (pulls != 0) & (variance < _QUIET_RATIO * noise)
        is_quiet &= change.is_clear_of_gaps & self.is_shared[change.box.slices]
        if (is_outlier := np.abs(pulls) > _OUTLIER_SNR).any():
            # A variable that is yet to be found raises the pulls all around its peak.
            is_quiet &= ~ndimage.maximum_filter(is_outlier, 2 * self.beam.pixels(1) + 1)
        if np.count_nonzero(is_quiet) > _FEWEST_BEAMS * self.beam.area:
            square = capped_mean(pulls.take(some_of(is_quiet, _MOST_PIXELS)) ** 2)
            change = replace(change, scale=change.scale * square)
            variance = variance + np.float32(square - 1) * np.where(is_quiet, noise, 0)
        steady = self._envelope.image[change.box.slices]
        change = replace(
            change, misfit=fit_misfit(pulls, variance, steady, change.misfit, self.beam)
        )
        if (own := change.variables) and own.envelope is not None:
            misfit = fit_misfit(pulls, variance, read(own.envelope), own.misfit, self.beam)
            change = replace(change, variables=replace(own, misfit=max(misfit, BEAM_ERROR)))
        return change

    def spoil(self, number: int, zone: Mask) -> None:
        """Leave these pixels of an epoch out from now on."""
        change = self.epochs[number]
        if change.spoilt is not None:
            zone = zone | (read(change.spoilt) > 0)
        stored = self._shelf.put_aside(Pixels(zone.astype(np.float16)))
        self.epochs[number] = replace(change, spoilt=stored)

    def fit_variables(self, places: Sources) -> None:
        """Fit their fluxes in every epoch. They take the place of any earlier variables."""
        self.epochs = [
            replace(each, variables=self._fitted(each, places) if len(places) else None)
            for each in self.epochs
        ]

    def _fitted(self, change: Change, places: Sources) -> Variables:
        """Only the fluxes are free. A variable that this epoch does not cover gets 0."""
        variance = change.noise_variance
        flux = read(change.flux)
        own = change.in_own_pixels(places)
        seen = is_measured(variance, own)
        amplitude = np.zeros(len(places))
        blending = np.ones(len(places))
        residual = flux
        if seen.any():
            scene = scene_of(change.epoch, change.noise, Box.whole(flux.shape), flux, variance)
            free = Free.first(np.full(seen.sum(), FLUX))
            fit = Problem([Fit.of(scene, own[seen].with_amplitude(0))], [free]).solve().fits[0]
            amplitude[seen] = fit.sources.amplitude
            if seen.sum() > 1:
                joint = Problem([fit], [free]).covariance().of_each(free.numbers[:, :FLUX])
                blending[seen] = np.maximum(joint[:, 0, 0] / scene.error(fit.sources) ** 2, 1)
            residual = (fit.residual / scene.denominator).astype(np.float32)
        around = None
        if np.any((WORST_MISFIT * amplitude[seen]) ** 2 > variance[own[seen].pixels]):
            fitted = np.where(np.isfinite(variance), flux - residual, 0)
            around = Pixels(Envelope(fitted, self.beam).image)
        misfit = change.variables.misfit if change.variables else BEAM_ERROR
        found = Variables(amplitude, blending, Pixels(residual), around, misfit)
        return self._shelf.put_aside(found)

    def sample(self, places: Sources, with_variables: bool = False) -> Samples:
        """The residuals there, or else the whole changes."""
        flux = np.zeros((len(self.epochs), len(places)))
        noise = np.full(flux.shape, np.inf)
        misfit = noise.copy()
        variance = noise.copy()
        for row, each in enumerate(self.epochs):
            own_noise = each.noise_variance
            own = each.in_own_pixels(places)
            seen = is_measured(own_noise, own)
            own = own[seen]
            change = read(each.flux) if with_variables else each.residual
            flux[row, seen] = flux_at(change, read(each.noise.denominator), own)
            noise[row, seen] = own_noise[own.pixels]
            misfit[row, seen] = noise[row, seen] + self._misfit_at(each, places[seen])
            steady = self.sky_at(places[seen]) ** 2
            variance[row, seen] = misfit[row, seen] + each.flux_error**2 * steady
        return Samples(flux, noise, misfit, variance)

    def sky_at(self, places: Sources) -> Floats:
        return bilinear(self.sky, places.x, places.y)

    def steady_misfit(self, change: Change, places: Sources) -> Floats:
        """The variance that the steady sources leave at some places of an epoch."""
        return change.misfit**2 * self._envelope.at(places)

    def _misfit_at(self, change: Change, places: Sources) -> Floats:
        variance = self.steady_misfit(change, places)
        if (own := change.variables) and own.envelope is not None:
            variance += own.misfit**2 * read(own.envelope)[change.in_own_pixels(places).pixels]
        return variance
