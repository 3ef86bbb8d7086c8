"""Which points are near which."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.sources.components import Sources


def near(
    x: Floats, y: Floats, other_x: Floats, other_y: Floats, beam: BeamShape, beams: float
) -> tuple[Integers, Integers, Floats]:
    """Index of a point, index of an other, and their distance, for all within `beams` FWHM."""
    ours, theirs = (cKDTree(beam.in_beams(*points)) for points in ((x, y), (other_x, other_y)))
    found = ours.sparse_distance_matrix(theirs, beams, output_type="ndarray")
    return found["i"], found["j"], found["v"]


def pairs(x: Floats, y: Floats, beam: BeamShape, beams: float) -> tuple[Integers, Integers, Floats]:
    """As `near`, within one set. Each pair comes in both orders."""
    first, second, distance = near(x, y, x, y, beam, beams)
    distinct = first != second
    return first[distinct], second[distinct], distance[distinct]


def marked(count: int, indices: Integers) -> Mask:
    mask = np.zeros(count, bool)
    mask[indices] = True
    return mask


def groups(count: int, first: Integers, second: Integers) -> list[Integers]:
    """The sets of two or more points that links join."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    label = sparse.csgraph.connected_components(links, directed=False)[1]
    linked = np.union1d(first, second)
    linked = linked[np.argsort(label[linked], kind="stable")]
    return np.split(linked, np.flatnonzero(np.diff(label[linked])) + 1) if len(linked) else []


def within(
    places: Sources, sources: Sources, beam: BeamShape, widths: float
) -> tuple[Integers, Integers, Floats]:
    """As `near`, with distances in each source's own FWHM as the map shows it."""
    octave, found = np.ceil(np.log2(sources.widths(beam))), []
    for size in np.unique(np.append(octave, 0)):
        some = np.flatnonzero(octave == size)
        place, source, _ = near(
            places.x, places.y, sources.x[some], sources.y[some], beam, widths * 2**size
        )
        found.append([place, some[source]])
    place, source = np.hstack(found)
    dx, dy = places.x[place] - sources.x[source], places.y[place] - sources.y[source]
    distance = beam.widened_distance(dx, dy, sources.extent[source])
    return place[distance <= widths], source[distance <= widths], distance[distance <= widths]


def source_pairs(
    sources: Sources, beam: BeamShape, widths: float
) -> tuple[Integers, Integers, Floats]:
    """As `pairs`, with distances in the rms of the two sources' FWHM as the map shows them."""
    if not sources.extent.any():
        return pairs(sources.x, sources.y, beam, widths)
    # The wider of a pair finds the other.
    first, second, _ = within(sources, sources, beam, widths)
    code = np.union1d(first * len(sources) + second, second * len(sources) + first)
    first, second = np.divmod(code, len(sources))
    dx, dy = sources.x[first] - sources.x[second], sources.y[first] - sources.y[second]
    distance = beam.widened_distance(dx, dy, (sources.extent[first] + sources.extent[second]) / 2)
    kept = (first != second) & (distance <= widths)
    return first[kept], second[kept], distance[kept]
