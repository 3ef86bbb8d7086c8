"""The one test that every part of a model must pass, and its allowance for error in the beam.

A part is kept if it lowers χ² by more than its price times 1 + v. The variance v, in units of the
noise's, is what an imperfect template may leave of the brighter sources at that place:

    v = Σ (ε · S/N · wings(r))²

ε is at least `BEAM_ERROR`. A real beam's errors go all round a source, and a companion does not. So
v rises to the variance that is seen elsewhere on the same circle, up to an ε of `WORST_MISFIT`.
And v is small, whatever ε gives, where most of that circle is quiet.
"""

from dataclasses import dataclass

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import BeamShape, as_matrices
from aztecfilt.model.images import Floats, Mask
from aztecfilt.sources.components import Sources
from aztecfilt.sources.neighbours import within
from aztecfilt.sources.response import Response

# The 1σ share of a source's S/N that the template gets wrong, as a 2% error in its width does.
BEAM_ERROR = 0.02
# What the best Gaussian leaves of a source that is nothing like one, such as a disc or a ring.
WORST_MISFIT = 0.2
# The price of an extent's three parameters. Noise pays it for one point in a thousand.
EXTENT_PRICE = 16.0
# In FWHM: the first null of a dish's beam. Its errors lie within that, or fall off as its wings do.
_MAIN_LOBE = 1.19
_FURTHEST = 12.0  # FWHM, where the wings are down to a thousandth
# A circle is sampled at these multiples of its radius, since a lobe has a width, and at 12 angles.
_CIRCLE = np.outer([0.7, 1.0, 1.2], np.exp(2j * np.pi * np.arange(12) / 12)).ravel()
# A beam's lobes disturb most of their circle. Where that is quiet, v is at most this many times
# its typical variance, so the neighbours of a source that fits well are found however bright it is.
_MOST_OVER_TYPICAL = 5.0
# Noise gives a circle this mean square once in some thousands. What lies beyond is misfit, and
# counts twice: a circle holds only about eight independent values, so it may show half the truth.
CHANCE_SQUARE = 3.0
_MEDIAN_SQUARE = 0.455  # of a unit Gaussian
_OWN_PEAK = 1.0  # FWHM; samples this near a place show the place's own source


def wings(widths: Floats) -> Floats:
    """1 at a source's centre, and falling as r⁻³, as the Airy pattern's envelope does."""
    return 1 / (1 + (widths / _MAIN_LOBE) ** 3)


def wing_radius(level: Floats) -> Floats:
    """The distance in FWHM at which `wings` has fallen to a level."""
    return _MAIN_LOBE * np.cbrt(1 / level - 1)


@dataclass(frozen=True, eq=False)
class Exposure:
    """The least and the most that v may be at some places, and the source that gives each most."""

    least: Floats
    most: Floats
    hosts: Sources

    def allowance(self, seen: Floats | None = None) -> Floats:
        """1 + v, given the `variances` that are seen on each place's circle. Else, its least."""
        if seen is None:
            return 1 + self.least
        mean, typical = seen
        mean = mean + np.maximum(mean - CHANCE_SQUARE, 0)
        allowed = np.clip(mean, 1 + self.least, 1 + self.most)
        return np.minimum(allowed, _MOST_OVER_TYPICAL * np.maximum(typical, 1))


def exposure(
    places: Sources, heights: Floats, sources: Sources, snr: Floats, beam: BeamShape
) -> Exposure:
    """To the sources whose S/N is above each place's height. A place with none is its own host."""
    # Under this S/N not even the worst misfit is as large as the noise.
    bright = snr * WORST_MISFIT > 1
    sources, snr = sources[bright], snr[bright]
    place, source, widths = within(places, sources, beam, _FURTHEST)
    beams = beam.distance(places.x[place] - sources.x[source], places.y[place] - sources.y[source])
    outshining = snr[source] * (snr[source] > heights[place])
    # The beam's errors are as wide as the beam, and a model's as wide as its source.
    least = (BEAM_ERROR * outshining * wings(beams)) ** 2
    most = (WORST_MISFIT * outshining * wings(widths)) ** 2
    hosts, rising = len(sources) + np.arange(len(places)), np.argsort(most)
    hosts[place[rising]] = source[rising]
    sums = (np.bincount(place, each, len(places)).astype(float) for each in (least, most))
    return Exposure(next(sums), next(sums), (sources + places)[hosts])


def circles(places: Sources, hosts: Sources, beam: BeamShape) -> tuple[Floats, Floats, Mask]:
    """[place, sample]: x and y round each host through its place, and which are clear of that."""
    axes = np.linalg.cholesky(as_matrices(beam.extent + hosts.extent))
    offset = np.linalg.solve(axes, np.c_[places.x - hosts.x, places.y - hosts.y][:, :, None])
    turned = (offset[:, 0] + 1j * offset[:, 1]) * _CIRCLE
    dx, dy = np.moveaxis(axes @ np.stack([turned.real, turned.imag], axis=1), 1, 0)
    x, y = hosts.x[:, None] + dx, hosts.y[:, None] + dy
    apart = beam.widened_distance(
        x - places.x[:, None], y - places.y[:, None], places.extent[:, None]
    )
    return x, y, apart > _OWN_PEAK


def variances(snr: Floats, used: Mask) -> Floats:
    """[(mean, typical), place] of S/N squared. The second is from the median, so ignores a peak."""
    count = used.sum(axis=1)
    squares = np.sort(np.where(used, snr**2, np.inf), axis=1)
    median = np.where(count > 0, squares[range(len(count)), count // 2], 0)
    return np.array([(snr**2 * used).sum(axis=1) / np.maximum(count, 1), median / _MEDIAN_SQUARE])


def seen_on_circles(
    snr: Floats, places: Sources, heights: Floats, hosts: Sources, response: Response
) -> Floats:
    """The `variances` of an S/N map, without the ring of each place's own peak of this height.

    The map is 0 where it was not searched.
    """
    x, y, clear = circles(places, hosts, response.beam)
    values, middle = bilinear(snr, x, y), len(response.image) // 2
    ring = bilinear(response.image, middle + x - places.x[:, None], middle + y - places.y[:, None])
    own = (places.sign * heights * ~places.is_gaussian)[:, None] * ring
    return variances(values - own, clear & (values != 0))
