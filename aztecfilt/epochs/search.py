"""The search of a season's differences for sources that vary.

It goes in rounds. Each takes the peaks that chance would not give, leaves out those that are
artefacts, and subtracts the rest from every epoch, so that the next sees what lay under them.
"""

import math

import numpy as np

from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.epochs.artefacts import inspect, spoilt_zone
from aztecfilt.epochs.chance import VARIABLE_CHANCE, Chance, departures
from aztecfilt.epochs.changes import Changes
from aztecfilt.epochs.differences import MeanChange, is_measured
from aztecfilt.fitting.misfit import wings
from aztecfilt.fitting.neighbours import marked, near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.numerics.peaks import find_peaks

_MOST_ROUNDS = 8
# A peak between pixels may be this many times rarer than a parabola through them says.
_HIDDEN_RARITY = 20.0
_SIDE_LOBES = 3.0  # A filter's rings are at most this many times as high as a beam's wings.
_SHARP_SNR = 8.0  # One epoch at this S/N gives a position to under a tenth of the beam.


def find_variables(changes: Changes, chance: Chance) -> Sources:
    """Their places. The `changes` are left with them fitted, and with the artefacts marked."""
    found = Sources.none()
    for _ in range(_MOST_ROUNDS):
        mean = changes.mean()
        candidates, loudest = _candidates(changes, mean, chance, found)
        if not len(candidates):
            break
        before = len(found)
        for index, number in enumerate(loudest):
            found += _if_a_source(changes, mean, number, candidates[index : index + 1])
        if len(found) > before:
            changes.fit_variables(found)
        changes.measure_errors()
    return found


def _if_a_source(changes: Changes, mean: MeanChange, number: int, place: Sources) -> Sources:
    """The candidate at its best place, or nothing. An artefact's zone is marked in its epoch."""
    change = changes.epochs[number]
    if not is_measured(change.noise_variance, change.in_own_pixels(place))[0]:
        return Sources.none()  # It was a part of an artefact that this round has marked.
    seen = inspect(changes, mean, change, place)
    if not seen.is_point:
        changes.spoil(number, spoilt_zone(changes, mean, change, place))
        return Sources.none()
    return seen.place if seen.snr > _SHARP_SNR else place


def _candidates(
    changes: Changes, mean: MeanChange, chance: Chance, known: Sources
) -> tuple[Sources, Integers]:
    """The strongest first, each with the epoch in which it departs the most."""
    peaks = _peaks(changes, mean, chance)
    taken = near(peaks.x, peaks.y, known.x, known.y, changes.beam, CLOSEST_PAIR)[0]
    peaks = peaks[~marked(len(peaks), taken)]
    samples = changes.sample(peaks)
    is_rare = chance.of_curves(samples.flux, samples.variance) < VARIABLE_CHANCE
    strength = np.sqrt(departures(samples.flux, samples.noise)[0])
    order = np.argsort(-strength)
    order = order[is_rare[order]]
    pulls = departures(samples.flux, samples.variance)[1]
    # Two epochs depart equally. An artefact is then likelier in the one that is higher.
    loudest = np.argmax(np.abs(pulls) + 1e-6 * pulls, axis=0)
    order = order[~_is_outshone(peaks[order], strength[order], changes)]
    return peaks[order], loudest[order]


def _peaks(changes: Changes, mean: MeanChange, chance: Chance) -> Sources:
    chi2 = np.zeros(changes.sky.shape, np.float32)
    loudest = np.zeros(changes.sky.shape, np.float32)
    for change, variance, pulls in changes.pulls(mean):
        at = change.box.slices
        chi2[at] += np.square(change.residual - mean.mean[at]) / variance
        loudest[at] = np.maximum(loudest[at], np.square(pulls))
    expected = chance.log_expected(chi2, loudest, np.maximum(mean.count, 2))
    # Its root grows as a S/N does, and so has a peak of the same shape.
    ordinary = float(expected.max())
    height = np.sqrt(ordinary - expected) * (mean.count > 1)
    least = math.sqrt(max(ordinary - math.log(VARIABLE_CHANCE * _HIDDEN_RARITY), 1))
    x, y, _ = find_peaks(height, least)
    return Sources.at(x, y)


def _is_outshone(places: Sources, strength: Floats, changes: Changes) -> Mask:
    """Those that may be a stronger one's ring. They wait for a round that is free of it."""
    apart = changes.beam.distance(places.x[:, None] - places.x, places.y[:, None] - places.y)
    reaching = _SIDE_LOBES * strength * wings(apart) > strength[:, None]
    return np.asarray(np.tril(reaching, -1).any(axis=1))
