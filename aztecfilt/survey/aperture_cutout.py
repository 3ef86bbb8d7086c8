"""The pixels around one position, and the vector that sums an aperture there."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Observation, Psf
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import BORDER, sample
from aztecfilt.numerics.rings import background_ring, disc, ring_limits
from aztecfilt.runtime.planes import read

# An aperture is not measured if this share of any annulus of its disc is missing, since the rest
# of the annulus need not be like so large a part.
_MOST_MISSING = 0.25
# This share of the background ring must be observed, so that it lies on both sides of the disc.
_LEAST_BACKGROUND = 0.5
# Pixels under this share of the ring's median weight are left out of it. A few pixels of a map's
# rim would otherwise give all its noise.
_RIM_WEIGHT = 0.1
_GAUSSIAN_REACH = 2.0  # This many of its FWHM from its centre, a Gaussian is down to 2e-5.
_BLENDED_WITHIN = 2.0  # FWHM, as for the flag BLENDED


@dataclass(frozen=True, eq=False)
class Cutout:
    """The images cover `box`, in the map's unit. Lengths are in pixels of the map's `grid`.

    `own` is the image of the fitted sources that lie at the position, `neighbours` that of all
    others, and `residual` the map less both. `per_pixel` turns a sum into a point's amplitude.
    """

    box: Box
    fwhm: float
    distance: Floats
    weight: Floats
    own: Floats
    neighbours: Floats
    residual: Floats
    per_pixel: float
    is_blended: bool

    @classmethod
    def around(
        cls, x: float, y: float, radius: float, observation: Observation, psf: Psf, fitted: Sources
    ) -> Self:
        grid = observation.grid
        beam = psf.shape
        per_pixel = grid.area / psf.solid_angle
        matrix = grid.matrix / grid.size
        template = psf.image
        if distortion := observation.distortion:
            stretch = distortion.at(np.array([x]), np.array([y]))[0]
            matrix = matrix @ stretch
            template = _stretched(template, stretch)
            if distortion.per_pixel:
                template *= np.linalg.det(stretch)
            else:
                per_pixel *= np.linalg.det(stretch)
        half = math.ceil(ring_limits(radius, beam.fwhm)[1] / np.linalg.norm(matrix, -2)) + 1
        box = Box(round(y), round(y) + 1, round(x), round(x) + 1).grown(half)
        dx, dy = offsets(half)
        dx, dy = dx + round(x) - x, dy + round(y) - y
        (a, b), (c, d) = matrix
        distance = np.hypot(a * dx + b * dy, c * dx + d * dy)

        dx, dy = fitted.x - x, fitted.y - y
        reach = max(template.shape) // 2 + _GAUSSIAN_REACH * beam.fwhm * (fitted.widths(beam) - 1)
        is_near = np.maximum(np.abs(dx), np.abs(dy)) < half + reach
        apart = beam.widened_distance(dx, dy, fitted.extent)
        is_own = apart < CLOSEST_PAIR
        own = _drawn(fitted[is_own], template, box)
        neighbours = _drawn(fitted[is_near & ~is_own], template, box)
        is_blended = bool(is_own.any() and (apart[~is_own] < _BLENDED_WITHIN).any())
        weight = read(observation.weight, box)
        residual = (read(observation.data, box) - own - neighbours) * (weight > 0)
        return cls(
            box, beam.fwhm, distance, weight, own, neighbours, residual, per_pixel, is_blended
        )

    def missing(self, radius: float) -> float:
        """The share of a disc that was not observed."""
        return float(np.average(self.weight == 0, weights=disc(self.distance, radius)))

    def vector(self, radius: float, ring_of: float) -> Floats | None:
        """The pixels' weights in a disc's sum, less the background of the aperture `ring_of`.

        A missing pixel gets the mean of its annulus, which is up to a beam wide. There is no vector
        if too much is missing.
        """
        seen = self.weight > 0
        inside = disc(self.distance, radius)
        count = math.ceil(radius / self.fwhm)
        annulus = np.minimum(self.distance * (count / radius), count - 1).astype(int)
        whole = np.bincount(annulus.ravel(), inside.ravel())
        observed = np.bincount(annulus.ravel(), (inside * seen).ravel())
        ring = background_ring(self.distance, ring_of, self.fwhm)
        least = _LEAST_BACKGROUND * ring.sum()
        ring *= self.weight > _RIM_WEIGHT * np.median(self.weight[ring > 0])
        if ring.sum() < least or (observed < (1 - _MOST_MISSING) * whole).any():
            return None
        filled = inside * (whole / np.where(observed > 0, observed, 1))[annulus]
        return (filled - ring * (whole.sum() / ring.sum())) * seen * self.per_pixel

    def within(self, image: Floats, radius: float) -> float:
        """The plain sum of an image that has no gaps, as a point's amplitude."""
        return float((disc(self.distance, radius) * image).sum()) * self.per_pixel


def _stretched(template: Floats, stretch: Floats) -> Floats:
    """The template as the projection shows it. `stretch` turns an offset into the template's."""
    dx, dy = offsets(math.ceil(max(template.shape) // 2 / np.linalg.norm(stretch, -2)))
    (a, b), (c, d) = stretch
    row, column = (length // 2 for length in template.shape)
    return sample(template, column + a * dx + b * dy, row + c * dx + d * dy)


def _drawn(sources: Sources, template: Floats, box: Box) -> Floats:
    """The image in a box of these sources, which may lie outside it."""
    if not len(sources):
        return np.zeros(box.shape)
    y, x = sources.pixels
    beyond = np.max([box.y0 - y, y - box.y1, box.x0 - x, x - box.x1], initial=0)
    # A Gaussian's impulses just outside the box still reach into it through the template.
    margin = max(int(beyond) + BORDER + 2, max(template.shape) // 2)
    # Canvases of a few sizes share the plans of their transforms.
    canvas = box.grown(BORDER * math.ceil(margin / BORDER))
    impulses = sources.shifted(-canvas.x0, -canvas.y0).impulses(canvas.shape, np.dtype(float))
    return fft.correlate(impulses, template[::-1, ::-1])[box.within(canvas)]
