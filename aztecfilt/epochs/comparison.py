"""A season's epochs compared: their calibration, their changes, and the sources that vary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.epochs.calibration import (
    calibrators,
    corrected,
    gains_of,
    on_usual_scale,
    shows_the_field,
)
from aztecfilt.epochs.chance import Chance
from aztecfilt.epochs.changes import Change, Changes
from aztecfilt.epochs.differences import difference_of, mean_sky
from aztecfilt.epochs.epoch import Epoch
from aztecfilt.epochs.epoch_noise import EpochNoise
from aztecfilt.epochs.gains import Gains
from aztecfilt.epochs.pointing import slopes
from aztecfilt.epochs.search import find_variables
from aztecfilt.epochs.steady_sky import SteadySky
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Mask
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.shelf import Shelf
from aztecfilt.runtime.workspace import Workspace

# Slopes under so many σ of the steady sky's own noise would pull a fitted offset towards 0.
_SLOPE_SIGMAS = 4.0
_FIRST_ERROR_STEPS = 2


@dataclass(frozen=True, eq=False)
class Comparison:
    """`gains`, the (x, y) `offsets` and `is_good` are for every epoch. `changes` has the good ones.

    `sky_scale` brings the steady sky to the epochs' mean scale.
    """

    gains: Gains
    offsets: Floats
    is_good: Mask
    sky_scale: float
    changes: Changes
    chance: Chance
    variables: Sources


def compare_epochs(
    epochs: Sequence[Epoch],
    noises: Sequence[EpochNoise],
    sky: SteadySky,
    beam: BeamShape,
    settings: Settings,
    shelf: Shelf,
    workspace: Workspace,
) -> Comparison:
    pairs = workspace.track(zip(epochs, noises, strict=True), "filter", len(epochs))
    differences = [difference_of(epoch, noise, sky, shelf) for epoch, noise in pairs]
    slope_variance = float(np.mean([each.slope_variance for each in noises]))

    height, width = sky.weight().shape
    steady, weight = mean_sky(differences, (height, width))
    gains = gains_of(differences, calibrators(steady, weight), settings.trust_calibration)
    is_good = shows_the_field(gains)
    gains, sky_scale = on_usual_scale(gains)
    steepness = np.square(slopes(steady)).sum(axis=0) * weight / (2 * slope_variance)
    is_sloping = (steepness > _SLOPE_SIGMAS**2) & settings.align

    offsets = np.full((len(epochs), 2), np.nan)
    good = []
    for number in np.flatnonzero(is_good):
        each = differences[number]
        gain = float(gains.gain[number])
        flux_error = float(gains.flux_error[number])
        found = corrected(each, gain, flux_error, sky_scale, is_sloping[each.box.slices])
        offsets[number] = found.offset
        flux = shelf.put_aside(Pixels(found.change))
        good.append(Change(each.epoch, each.noise, flux, gain**-2, flux_error))

    changes = Changes(good, steady * np.float32(sky_scale), beam, shelf)
    for _ in range(_FIRST_ERROR_STEPS):
        changes.measure_errors()
    changes.measure_edges()
    chance = Chance(np.count_nonzero(changes.is_shared) * slope_variance / math.pi)
    variables = find_variables(changes, chance)
    return Comparison(gains, offsets, is_good, sky_scale, changes, chance, variables)


def depth_of(change: Change) -> float:
    """The median error of a point in the better half of an epoch."""
    variance = read(change.noise.variance)
    variance = variance[np.isfinite(variance)]
    return float(np.sqrt(np.quantile(variance, 0.25) * change.scale)) if len(variance) else np.nan
