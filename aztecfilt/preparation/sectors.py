"""Cutting a large map into sectors. The cuts depend on the map and its beam alone."""

import itertools
import math
from dataclasses import replace

import numpy as np

from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.model.records import Observation, Psf
from aztecfilt.model.sectors import Sector
from aztecfilt.runtime.planes import best_window, read, strips

# A core's side in pixels is within half of this,
USUAL_SIDE = 1024
# or of this many margins, if the beam is so wide that the margin would outweigh the core.
_LEAST_SIDE_IN_MARGINS = 8
# In FWHM, beyond the template. It holds every neighbour that can move a source in the core.
_MARGIN = 12
# A sector with fewer beams that are well covered cannot measure a spectrum, and borrows one.
_FEWEST_BEAMS = 800
_WELL_COVERED = 0.2  # as a share of the sector's own deepest coverage
_TOP_PERCENTILE = 99  # This percentile of a sector's coverage is its deepest, as for a whole map.
_THINNING = 4  # The coverage is smooth, so its statistics need only every fourth pixel.


def sector_margin(psf: Psf) -> int:
    return max(psf.image.shape) // 2 + psf.shape.pixels(_MARGIN)


def sectors_of(observation: Observation, psf: Psf) -> list[Sector]:
    """The sectors that hold any data. A small map, or one with little data, is a single sector."""
    shape = observation.data.shape
    margin = sector_margin(psf)
    side = max(USUAL_SIDE, _LEAST_SIDE_IN_MARGINS * margin)
    whole = [Sector.whole(shape)]
    if len(_cores(Box.whole(shape), side)) == 1:
        return whole
    observed = _observed_box(observation.fraction).grown(margin).clipped(shape)
    sectors: list[Sector] = []
    lenders = []
    for core in _cores(observed, side):
        if read(observation.fraction, core).any():
            sector, has_enough = sector_around(core, observation, psf, len(sectors))
            sectors.append(sector)
            if has_enough:
                lenders.append(sector)
    if len(sectors) < 2 or not lenders:
        return whole
    return [
        each if each in lenders else replace(each, lender=nearest_to(each.core, lenders).number)
        for each in sectors
    ]


def sector_around(
    core: Box, observation: Observation, psf: Psf, number: int = 0
) -> tuple[Sector, bool]:
    """The sector of this core, and whether it has enough data for a noise model."""
    box = core.grown(sector_margin(psf)).clipped(observation.data.shape)
    fraction = read(observation.fraction, box)
    own = fraction[core.within(box)]
    some = own[::_THINNING, ::_THINNING]
    seen = some[some > 0] if some.any() else own[own > 0]
    deepest = float(np.percentile(seen, _TOP_PERCENTILE)) if len(seen) else 1.0
    return Sector(number, core, box, deepest), _has_enough(fraction, deepest, psf)


def _has_enough(fraction: Floats, deepest: float, psf: Psf) -> bool:
    beams = np.count_nonzero(fraction >= _WELL_COVERED * deepest) / psf.shape.area
    return bool(beams >= _FEWEST_BEAMS)


def _observed_box(fraction: Plane) -> Box:
    rows = np.zeros(fraction.shape[0], bool)
    columns = np.zeros(fraction.shape[1], bool)
    for strip in strips(fraction.shape):
        seen = fraction[strip.slices] > 0
        rows[strip.slices[0]] = seen.any(axis=1)
        columns |= seen.any(axis=0)
    return Box.around(rows, columns)


def _cores(area: Box, side: int) -> list[Box]:
    """The area, cut into equal boxes whose sides are as near `side` as can be."""
    rows = _spans(area.y0, area.y1, side)
    columns = _spans(area.x0, area.x1, side)
    return [Box(*y, *x) for y, x in itertools.product(rows, columns)]


def _spans(start: int, stop: int, side: int) -> list[tuple[int, int]]:
    count = max(1, round((stop - start) / side))
    cuts = np.linspace(start, stop, count + 1).round().astype(int)
    return list(itertools.pairwise(cuts.tolist()))


def nearest_to(box: Box, sectors: list[Sector]) -> Sector:
    def middle(each: Box) -> tuple[float, float]:
        return (each.y0 + each.y1) / 2, (each.x0 + each.x1) / 2

    return min(sectors, key=lambda sector: math.dist(middle(sector.core), middle(box)))


def cut_out(observation: Observation, sector: Sector, psf: Psf) -> Observation:
    """A sector as a map of its own, in arrays. It keeps the whole map's scales and coverage."""
    box = sector.box
    data = np.ascontiguousarray(read(observation.data, box))
    weight = np.ascontiguousarray(read(observation.weight, box))
    fraction = np.ascontiguousarray(read(observation.fraction, box))
    distortion = observation.distortion
    return replace(
        observation,
        name=f"{observation.name}, {sector},",
        data=data,
        weight=weight,
        fraction=fraction,
        sample=_sample(fraction, sector, psf, max(observation.sample.shape)),
        distortion=distortion and distortion.moved(-box.x0, -box.y0),
        cut_from=sector,
    )


def _sample(fraction: Floats, sector: Sector, psf: Psf, side: int) -> Box:
    """The box in which to measure the noise.

    It lies within the core if that has enough data, since the margin may be another scan's.
    """
    area = sector.own_core
    if not _has_enough(fraction[area.slices], sector.deepest, psf):
        area = Box.whole(fraction.shape)
    thinned = fraction[area.slices][::_THINNING, ::_THINNING]
    return best_window(thinned, _THINNING, area.shape, side).moved(area.x0, area.y0)
