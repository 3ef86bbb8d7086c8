"""Which points are near which."""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Integers, Mask

_WORTH_A_TREE = 60_000  # pairs; fewer are quicker to try one by one


def near(
    x: Floats, y: Floats, other_x: Floats, other_y: Floats, beam: BeamShape, beams: float
) -> tuple[Integers, Integers, Floats]:
    """Every pair of a point and an other point within `beams` FWHM: two indices and a distance."""
    ours = beam.in_beams(x, y)
    theirs = beam.in_beams(other_x, other_y)
    if len(x) * len(other_x) <= _WORTH_A_TREE:
        distance = cdist(ours, theirs)
        first, second = np.nonzero(distance <= beams)
        return first, second, distance[first, second]
    tree = _tree(ours)
    other = tree if x is other_x and y is other_y else _tree(theirs)
    found = tree.sparse_distance_matrix(other, beams, output_type="ndarray")
    return found["i"], found["j"], found["v"]


def nearest(
    x: Floats, y: Floats, other_x: Floats, other_y: Floats, beam: BeamShape, beams: float
) -> tuple[Integers, Integers]:
    """The points that have an other point within `beams` FWHM, and the nearest one to each."""
    first, second, distance = near(x, y, other_x, other_y, beam, beams)
    order = np.argsort(distance, kind="stable")
    order = order[np.unique(first[order], return_index=True)[1]]
    return first[order], second[order]


def _tree(points: Floats) -> cKDTree:
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def pairs(x: Floats, y: Floats, beam: BeamShape, beams: float) -> tuple[Integers, Integers, Floats]:
    """As `near`, within one set. Each pair comes in both orders."""
    first, second, distance = near(x, y, x, y, beam, beams)
    distinct = first != second
    return first[distinct], second[distinct], distance[distinct]


def marked(count: int, indices: Integers) -> Mask:
    """A mask of length `count` that is true at `indices`."""
    mask = np.zeros(count, bool)
    mask[indices] = True
    return mask


def sums_by(index: Integers, terms: Floats, length: int = 0) -> Floats:
    """The sum of the terms that have each index."""
    return np.bincount(index, terms, length).astype(float, copy=False)


def groups(count: int, first: Integers, second: Integers) -> Integers:
    """A label for each point. Points that a chain of links joins have the same one."""
    links = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def within(
    places: Sources, sources: Sources, beam: BeamShape, widths: float
) -> tuple[Integers, Integers, Floats]:
    """As `near`, with distances in each source's own FWHM as the map shows it."""
    points = np.flatnonzero(~sources.is_gaussian)
    wide = np.flatnonzero(sources.is_gaussian)
    place, point, apart = near(
        places.x, places.y, sources.x[points], sources.y[points], beam, widths
    )
    if not len(wide):
        return place, point, apart
    reach = widths * sources[wide].widths(beam)
    other, source, beams = near(
        places.x, places.y, sources.x[wide], sources.y[wide], beam, reach.max()
    )
    possible = beams <= reach[source]
    other = other[possible]
    source = wide[source[possible]]
    dx = places.x[other] - sources.x[source]
    dy = places.y[other] - sources.y[source]
    distance = beam.widened_distance(dx, dy, sources.extent[source])
    kept = distance <= widths
    return (
        np.append(place, other[kept]),
        np.append(points[point], source[kept]),
        np.append(apart, distance[kept]),
    )


def source_pairs(
    sources: Sources, beam: BeamShape, widths: float
) -> tuple[Integers, Integers, Floats]:
    """As `pairs`, with distances in the rms of the two sources' FWHM as the map shows them."""
    points = np.flatnonzero(~sources.is_gaussian)
    wide = np.flatnonzero(sources.is_gaussian)
    first, second, apart = pairs(sources.x[points], sources.y[points], beam, widths)
    if not len(wide):
        return first, second, apart
    # Each pair that includes a Gaussian is found once, from its wider member.
    size = sources.widths(beam)
    rank = np.argsort(np.lexsort((size, sources.is_gaussian)))
    one, other, beams = near(
        sources.x, sources.y, sources.x[wide], sources.y[wide], beam, widths * size.max()
    )
    other = wide[other]
    possible = (rank[one] < rank[other]) & (beams <= widths * size[other])
    one, other = one[possible], other[possible]
    dx = sources.x[one] - sources.x[other]
    dy = sources.y[one] - sources.y[other]
    distance = beam.widened_distance(dx, dy, (sources.extent[one] + sources.extent[other]) / 2)
    kept = distance <= widths
    one = one[kept]
    other = other[kept]
    distance = distance[kept]
    return (
        np.concatenate([points[first], one, other]),
        np.concatenate([points[second], other, one]),
        np.concatenate([apart, distance, distance]),
    )
