"""Telling a source that has changed from a glitch or a streak, by its shape in one epoch."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from aztecfilt.catalog.ridges import on_ridge
from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.detection.windows import NEIGHBOURHOOD
from aztecfilt.epochs.changes import Change, Changes
from aztecfilt.epochs.differences import MeanChange, scene_of
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import WORST_MISFIT
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Box, Mask
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.runtime.planes import read

_FOLLOWED_SNR = 2.0  # An artefact is followed as far as its pulls stay above this without a break.
_LOUD_SNR = 3.0  # Pulls of either sign above this join it across a gap. Noise is seldom so loud.
_LEAST_NOISE = 1e-4  # of an epoch's own variance, however far it outweighs the others
_FURTHEST_MOVE = 1.0  # FWHM. At an edge, the S/N can peak nearly so far from its source.
_JOINED = 0.5  # FWHM around those pulls, so that an artefact's side lobes are a part of it
_MARGIN = 1.0  # FWHM around all that, which is left out too


@dataclass(frozen=True, eq=False)
class Inspection:
    """A point fitted to one epoch's change: its `place` in the season's pixels, and its S/N."""

    place: Sources
    snr: float
    is_point: bool


def inspect(changes: Changes, mean: MeanChange, change: Change, place: Sources) -> Inspection:
    """`place` is one peak of the season's search, at which this epoch departs the most."""
    beam = change.epoch.psf.shape
    (row,), (column,) = change.in_own_pixels(place).pixels
    box = Box(row, row + 1, column, column + 1).grown(beam.pixels(NEIGHBOURHOOD) + BORDER)
    # A difference lacks the part of the epoch's noise that is in the steady sky too.
    own_share = 1 / changes.variance(change)[row, column] / mean.weight[place.pixels][0]
    # Parts that are spoilt already stay in view, since a streak runs on through them.
    variance = read(change.noise.variance, box) * (change.scale * max(1 - own_share, _LEAST_NOISE))
    variance[variance == 0] = np.inf
    scene = scene_of(change.epoch, change.noise, box, read(change.residual, box), variance)

    start = change.in_own_pixels(place).shifted(-box.x0, -box.y0)
    start = start.with_amplitude(
        start.gradients(scene.numerator, FLUX)[:, 0] / scene.depth(start) ** 2
    )
    fit = Fit.of(scene, start)
    moved = Problem([fit], [Free.all_of(start)]).solve().fits[0]
    dx, dy = moved.sources.x - start.x, moved.sources.y - start.y
    if beam.distance(dx, dy)[0] < _FURTHEST_MOVE:
        fit = moved
        place = place.shifted(dx, dy)

    snr = float(fit.snr[0])
    # A point's own shape is known only so well, and less well where pixels are missing.
    tolerance = WORST_MISFIT + np.sqrt(max(1 - float(scene.observed[fit.sources.pixels][0]), 0))
    # A steady source under it leaves a misfit of its own.
    steady = change.misfit * changes.sky[place.pixels][0] / scene.error(fit.sources)[0]
    allowed = EXTENT_CHI2 * (1 + steady**2) + (tolerance * snr) ** 2
    is_point = extent_scores(fit).chi2[0] < allowed and not on_ridge(fit, np.zeros(1, bool))[0]
    return Inspection(place, snr, bool(is_point))


def spoilt_zone(changes: Changes, mean: MeanChange, change: Change, place: Sources) -> Mask:
    """The pixels of an epoch that the artefact at this place reaches."""
    beam = changes.beam
    pulls = mean.pulls(change.box, change.residual, changes.variance(change))
    at = change.in_own_pixels(place).pixels
    is_loud = np.abs(pulls) > _LOUD_SNR
    is_loud[at] = True
    is_joined = ndimage.distance_transform_edt(~is_loud) <= _JOINED * beam.fwhm
    labels = ndimage.label(is_joined | (pulls * np.sign(pulls[at]) > _FOLLOWED_SNR))[0]
    zone: Mask = ndimage.distance_transform_edt(labels != labels[at]) <= _MARGIN * beam.fwhm
    return zone
