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
from aztecfilt.sources.halos import with_halos, without_halos
from aztecfilt.sources.neighbours import marked, near, pairs, source_pairs, within
from aztecfilt.sources.response import LONGEST_RANGE
from aztecfilt.sources.scene import Scene
from aztecfilt.sources.selection import CLOSEST_PAIR, reselect
from aztecfilt.sources.uncertainty import amplitude_variance, blend_precision

# A peak is tried from a little under the threshold, since fitting its neighbours can raise it.
_ADMISSION = 0.92
# Negative sources are never listed, so they are fitted only where their rings could matter.
_NEGATIVE_SNR = 4.5
# Within this many FWHM, one source's fit changes another's. They are added or dropped in turn.
_COUPLED = 2.0
# A source's ring may be this much higher than a point's, until its shape has been fitted.
_RING_MARGIN = 2.0
# A peak within so many FWHM, and this factor in height, of one that has been tried is the same one.
_SAME_PLACE, _SAME_HEIGHT = 0.5, 1.4
# Limits on the work. Crowds of ordinary sources settle well within them.
_MOST_ROUNDS, _MOST_REVISIONS = 12, 4
# Steps of the fit, and the share of an error at which it has settled.
_ROUGH_FIT, _FINAL_FIT = (2, 0.5), (20, 0.01)
# Once a round adds only this share of the sources, none above this S/N, the noise has settled.
_FEW, _FAINT = 1 / 30, 8.0

Adjust = Callable[[Extraction], Extraction]


def grow(
    scene: Scene, threshold: float, start: Sources | None = None, adjust: Adjust | None = None
) -> Extraction:
    """Add sources until no peak of the residual passes the test at `threshold`.

    A caller that is measuring the noise gives `adjust`, which revises the scene before each round.
    It needs only the sources that matter to the noise, so the search ends sooner. Sources of both
    signs are fitted, since the ring of a negative one would pass for positive ones.
    """
    found, tried = _fitted(scene, start or Sources.none()), Sources.none()
    if adjust and len(found.sources):
        # Sources that were found under cruder errors may be only noise under these.
        found = _revised(adjust(found), _ADMISSION * threshold, Sources.none())
    for _ in range(_MOST_ROUNDS // 2 if adjust else _MOST_ROUNDS):
        found = without_halos(adjust(with_halos(found)) if adjust else found)
        new = _candidates(found, threshold, tried)
        few = len(new) <= _FEW * len(found.sources) * bool(adjust)
        if few and not (found.scene.snr(new) > _FAINT).any():
            return with_halos(found)
        tried += new
        found = _revised(_fitted(found.scene, found.sources + new), _ADMISSION * threshold, new)
    return adjust(with_halos(found)) if adjust else with_halos(found)


def finish(found: Extraction, threshold: float) -> Extraction:
    """Put every source to the test at the full threshold, and complete the fit, without halos."""
    found = _revised(without_halos(found), threshold, found.sources)
    return refine(found, *_FINAL_FIT)


def _fitted(scene: Scene, sources: Sources) -> Extraction:
    return refine(Extraction.of(scene, sources), *_ROUGH_FIT)


def _revised(found: Extraction, threshold: float, changed: Sources) -> Extraction:
    """Choose the models anew around the `changed` sources, and drop what then fails."""
    scene = found.scene
    for _ in range(_MOST_REVISIONS):
        before = found.sources
        nearby = marked(len(before), within(changed, before, scene.beam, _COUPLED)[1])
        found, changed = reselect(found, threshold, nearby)
        if len(changed):
            found = refine(found, *_ROUGH_FIT)
        if (failed := _failing(found, threshold)).any():
            changed += found.sources[failed]
            found = _fitted(scene, found.sources[~failed])
        if not len(changed):
            break
    return found


def _failing(found: Extraction, threshold: float) -> Mask:
    """Sources whose Δχ² does not pay for them. Of those that are coupled, only the weakest."""
    scene, sources, snr = found.scene, found.sources, found.snr
    if not len(sources):
        return np.zeros(0, bool)
    gain = (sources.amplitude / scene.error(sources)) ** 2
    gain /= amplitude_variance(blend_precision(scene, sources))
    exposed, seen = exposure(sources, snr, sources, snr, scene.beam), np.zeros(len(sources))
    if (doubtful := (gain < threshold**2 * (1 + exposed.most)) & (exposed.most > 1)).any():
        # A beam's lobes are fitted as sources too, so those in doubt go back into the map.
        lobes = scene.filter.response(scene.impulses(sources[doubtful]))
        seen[doubtful] = seen_on_circles(
            (found.residual + lobes) * scene.gain,
            sources[doubtful],
            exposed.hosts[doubtful],
            scene.beam,
        )
    price, rank = threshold**2 * exposed.allowance(seen), np.argsort(np.argsort(snr))
    failed = gain < price
    this, other, _ = pairs(sources.x, sources.y, scene.beam, CLOSEST_PAIR)
    failed[this[rank[this] < rank[other]]] = True
    # A source may yet pass once it has taken over the flux of a weaker one.
    this, other, _ = source_pairs(sources, scene.beam, _COUPLED)
    spared = failed[other] & (rank[other] < rank[this]) & (seen[this] <= 1 + exposed.least[this])
    return failed & ~marked(len(sources), this[spared])


def _residual_peaks(found: Extraction, above: float, below: float) -> tuple[Sources, Floats]:
    """Points at the residual's peaks and pits, and their heights in S/N."""
    snr = found.residual_snr
    peaks, pits = Sources.points(*find_peaks(snr, above)), Sources.points(*find_peaks(-snr, below))
    both = peaks + replace(pits, amplitude=-pits.amplitude)
    return replace(both, amplitude=both.amplitude * found.scene.error(both)), both.strength


def _candidates(found: Extraction, threshold: float, tried: Sources) -> Sources:
    """Peaks of the residual that could pass the test, and are not the ring of a higher one."""
    scene, beam = found.scene, found.scene.beam
    lowest = _ADMISSION * threshold
    new, height = _residual_peaks(found, lowest, _ADMISSION * max(threshold, _NEGATIVE_SNR))
    peak, earlier, _ = near(new.x, new.y, tried.x, tried.y, beam, _SAME_PLACE)
    ratio = new.amplitude[peak] / tried.amplitude[earlier]
    barred = marked(len(new), peak[(ratio > 1 / _SAME_HEIGHT) & (ratio < _SAME_HEIGHT)])
    barred[near(new.x, new.y, found.sources.x, found.sources.y, beam, CLOSEST_PAIR / 2)[0]] = True
    exposed = exposure(new, height, found.sources, found.snr, beam)
    seen = seen_on_circles(found.residual_snr, new, exposed.hosts, beam)
    barred |= height**2 < lowest**2 * exposed.allowance(seen / _RING_MARGIN**2)
    new, height = new[~barred], height[~barred]

    lower, higher, distance = pairs(new.x, new.y, beam, LONGEST_RANGE)
    ring = _RING_MARGIN * scene.response.envelope(distance) * height[higher]
    waits = (distance < _COUPLED) | (ring > height[lower] / 2)
    return new[~marked(len(new), lower[waits & (height[higher] > height[lower])])]
