"""Building a scene's model: add its peaks, choose their shapes, drop what fails, and look again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from aztecfilt.filtering.peaks import find_peaks
from aztecfilt.model.images import Floats, Mask
from aztecfilt.sources.allowance import exposure, seen_on_circles
from aztecfilt.sources.components import Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.fitting import refine
from aztecfilt.sources.halos import halo_variance, has_halo, with_halos, without_halos
from aztecfilt.sources.neighbours import marked, near, pairs, source_pairs, within
from aztecfilt.sources.response import LONGEST_RANGE
from aztecfilt.sources.scene import Scene
from aztecfilt.sources.selection import CLOSEST_PAIR, reselect
from aztecfilt.sources.uncertainty import amplitude_variance, blend_precision

# A peak is tried from a little under the threshold, since fitting its neighbours can raise it.
_ADMISSION = 0.92
# Completing the fit may raise an S/N by a few percent. The catalog is cut after that.
_UNFINISHED = 0.97
# Negative sources are never listed, so they are fitted only where their rings could matter.
_NEGATIVE_SNR = 4.5
# Within this many FWHM, one source's fit changes another's. They are added or dropped in turn.
_COUPLED = 2.0
# A source's ring may be this much higher than a point's, until its shape has been fitted.
_RING_MARGIN = 2.0
# A peak within so many FWHM, and this factor in height, of one that has been tried is the same one.
_SAME_PLACE, _SAME_HEIGHT = 0.5, 1.4
# Limits on the work. Crowds of ordinary sources settle well within them.
_MOST_ROUNDS, _FINAL_REVISIONS = 8, 3
# A source keeps its model once this many have been tried and dropped beside it, which ends a cycle.
_MOST_DROPPED = 2
# Steps of the fit, and the share of an error at which it has settled.
_ROUGH_FIT, _FINAL_FIT = (2, 0.5), (8, 0.03)
# The noise has settled once a round changes the residual's mean square by less than this share.
_SETTLED_NOISE = 0.02
# Under this S/N, a source's shape is nothing to the noise.
_FAINT = 8.0

Adjust = Callable[[Extraction], Extraction]


def grow(
    scene: Scene, threshold: float, start: Sources | None = None, adjust: Adjust | None = None
) -> Extraction:
    """Add sources until no peak of the residual passes the test at `threshold`.

    A caller that is measuring the noise gives `adjust`, which revises the scene before each round.
    It needs only what matters to the noise, so the search ends sooner. Sources of both signs are
    fitted, since the ring of a negative one would pass for positive ones.
    """
    found, lowest = Extraction.of(scene, start or Sources.none()), _ADMISSION * threshold
    tried = changed = dropped = Sources.none()
    if adjust and start:
        # Sources that were found under cruder errors may be only noise under these.
        found = without_halos(adjust(refine(found, *_ROUGH_FIT)))
        found = found.changed(_failing(found, lowest, np.ones(len(start), bool)), Sources.none())
    for _ in range(_MOST_ROUNDS):
        found = without_halos(adjust(with_halos(found)) if adjust else found)
        new = _candidates(found, threshold, tried, changed)
        busy, before = new + changed, _total_square(found)
        # A peak takes its S/N squared from every pixel of a beam.
        at_stake = (found.scene.snr(busy) ** 2).sum() * found.scene.beam.area / 2
        if at_stake <= _SETTLED_NOISE * before * bool(adjust):
            return with_halos(found)
        tried += new
        found = found.changed(np.zeros(len(found.sources), bool), new)
        found, changed, dropped = _revised(found, lowest, busy, dropped, _FAINT * bool(adjust))
        if adjust and _total_square(found) > (1 - _SETTLED_NOISE) * before:
            break
    found = refine(found, *_ROUGH_FIT) if len(changed) else found
    return adjust(with_halos(found)) if adjust else with_halos(found)


def finish(found: Extraction, threshold: float) -> Extraction:
    """Put every source to the test at the full threshold, and complete the fit."""
    found, changed, dropped = without_halos(found), found.sources, Sources.none()
    for _ in range(_FINAL_REVISIONS):
        if len(changed):
            found, changed, dropped = _revised(found, _UNFINISHED * threshold, changed, dropped)
    found = refine(found, *_FINAL_FIT)
    if found.scene.halos is None:
        return found
    # A halo is left aside for the neighbours' sake. It is part of its own source's light.
    return refine(with_halos(found), *_FINAL_FIT, has_halo(found))


def _revised(
    found: Extraction, threshold: float, changed: Sources, dropped: Sources, shaped: float = 0
) -> tuple[Extraction, Sources, Sources]:
    """Fit, choose the models anew around the `changed` sources, and drop what then fails.

    Only sources above the S/N `shaped` get a choice of model. Also returns what changes in turn,
    and all the choices that have been `dropped` so far.
    """
    found, beam = refine(found, *_ROUGH_FIT), found.scene.beam
    failures = np.bincount(
        within(dropped, found.sources, beam, _COUPLED)[1], minlength=len(found.sources)
    )
    open_to_choice = _near(found, changed) & (found.snr > shaped) & (failures < _MOST_DROPPED)
    found, new = reselect(found, threshold, open_to_choice)
    if len(new):
        found = refine(found, *_ROUGH_FIT, _near(found, new))
    failed = _failing(found, threshold, _near(found, changed + new))
    first_new, gone = len(failed) - len(new), found.sources[failed]
    dropped += found.sources[first_new:][failed[first_new:]]
    found = found.changed(failed, Sources.none())
    return found, new + found.sources[_near(found, gone)], dropped


def _total_square(found: Extraction) -> float:
    snr = found.residual_snr
    return float(np.vdot(snr, snr))


def _near(found: Extraction, changed: Sources) -> Mask:
    return marked(len(found.sources), within(changed, found.sources, found.scene.beam, _COUPLED)[1])


def _failing(found: Extraction, threshold: float, which: Mask) -> Mask:
    """Sources whose Δχ² does not pay for them. Of those that are coupled, only the weakest.

    Blending is allowed for in the sources `which`. The others have passed with it before.
    """
    scene, sources, snr = found.scene, found.sources, found.snr
    if not len(sources):
        return np.zeros(0, bool)
    gain = (sources.amplitude / scene.error(sources)) ** 2
    gain /= amplitude_variance(blend_precision(scene, sources, which))
    exposed, seen = exposure(sources, snr, sources, snr, scene.beam), np.zeros((2, len(sources)))
    if (doubtful := (gain < threshold**2 * (1 + exposed.most)) & (exposed.most > 1)).any():
        seen[:, doubtful] = _seen_round_hosts(found, doubtful, exposed.hosts[doubtful])
    allowance = np.maximum(exposed.allowance(seen), 1 + halo_variance(found))
    price, rank = threshold**2 * allowance, np.argsort(np.argsort(snr))
    failed = gain < price
    this, other, _ = pairs(sources.x, sources.y, scene.beam, CLOSEST_PAIR)
    failed[this[rank[this] < rank[other]]] = True
    # A source may yet pass once it has taken over the flux of a weaker one.
    this, other, _ = source_pairs(sources, scene.beam, _COUPLED)
    spared = failed[other] & (rank[other] < rank[this]) & (seen[0, this] <= 1 + exposed.least[this])
    return failed & ~marked(len(sources), this[spared])


def _seen_round_hosts(found: Extraction, doubtful: Mask, hosts: Sources) -> Floats:
    """A beam's lobes are fitted as sources too, so those in doubt that share a host go back."""
    scene, guests, snr = found.scene, found.sources[doubtful], found.residual_snr
    _, host, count = np.unique(hosts.x + 1j * hosts.y, return_inverse=True, return_counts=True)
    if (lobes := count[host] > 1).any():
        snr = snr + scene.change(scene.impulses(guests[lobes])) * scene.gain
    return seen_on_circles(snr, guests, found.snr[doubtful] * lobes, hosts, scene.response)


def _residual_peaks(found: Extraction, above: float, below: float) -> tuple[Sources, Floats]:
    """Points at the residual's peaks and pits, and their heights in S/N."""
    snr = found.residual_snr
    peaks, pits = Sources.points(*find_peaks(snr, above)), Sources.points(*find_peaks(-snr, below))
    both = peaks + -pits
    return replace(both, amplitude=both.amplitude * found.scene.error(both)), both.strength


def _candidates(found: Extraction, threshold: float, tried: Sources, unsettled: Sources) -> Sources:
    """Peaks of the residual that could pass the test, and are not the ring of a higher one.

    Those beside an `unsettled` source wait, since they may be only the error of its fit.
    """
    scene, beam = found.scene, found.scene.beam
    lowest = _ADMISSION * threshold
    new, height = _residual_peaks(found, lowest, _ADMISSION * max(threshold, _NEGATIVE_SNR))
    peak, earlier, _ = near(new.x, new.y, tried.x, tried.y, beam, _SAME_PLACE)
    ratio = new.amplitude[peak] / tried.amplitude[earlier]
    barred = marked(len(new), peak[(ratio > 1 / _SAME_HEIGHT) & (ratio < _SAME_HEIGHT)])
    barred[near(new.x, new.y, found.sources.x, found.sources.y, beam, CLOSEST_PAIR / 2)[0]] = True
    barred[within(new, unsettled, beam, _COUPLED)[0]] = True
    exposed = exposure(new, height, found.sources, found.snr, beam)
    seen = seen_on_circles(found.residual_snr, new, height, exposed.hosts, scene.response)
    barred |= height**2 < lowest**2 * exposed.allowance(seen / _RING_MARGIN)
    new, height = new[~barred], height[~barred]

    lower, higher, distance = pairs(new.x, new.y, beam, LONGEST_RANGE)
    ring = _RING_MARGIN * scene.response.envelope(distance) * height[higher]
    waits = (distance < _COUPLED) | (ring > height[lower] / 2)
    return new[~marked(len(new), lower[waits & (height[higher] > height[lower])])]
