"""How a wide map's projection stretches the beam, and the nodes that get templates of their own."""

import logging

import numpy as np
from scipy import ndimage

from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.distortion import Distortion, hats
from aztecfilt.model.images import Floats, Mask

log = logging.getLogger(__name__)

# These four are relative changes of the beam's width. An error of ε costs about ε/2 of a flux.
_NOTABLE = 0.015  # Under this, one template serves the whole map.
_LARGEST_STEP = 0.13  # between two nodes
_LARGEST_BEND = 0.005  # from a straight line between two nodes
_WRONG = 0.04  # The user is warned where the template is off by this much.
# The range that the template follows, in the logarithm of a pixel's side over the middle one's.
# Towards the poles of a plate carrée map, that side falls to nothing.
_FOLLOWED = np.log([0.25, 2.0])
_PROBES = 129  # places along each axis at which the stretch is computed
_MOST_NODES = 20  # along each axis
_CLOSEST_NODES = 16  # pixels


def distortion_of(coordinates: Coordinates, per_pixel: bool) -> Distortion | None:
    """The map's distortion, or None if the beam has the same shape at every pixel."""
    if not coordinates.stretches_the_beam:
        return None
    if not coordinates.leaves_the_sky and np.abs(_probed(coordinates, 5)[2]).max() < _NOTABLE:
        return None
    x, y, true, on_sky = _probed(coordinates, _PROBES)
    if np.abs(true).max() < _NOTABLE:
        return None
    logarithms, axes = np.linalg.eigh(true)
    followed = logarithms.clip(*_FOLLOWED)
    stretch = _symmetric(axes, followed)
    usable = on_sky & (followed == logarithms).all(axis=-1)
    rows = _nodes(y, stretch, usable)
    columns = _nodes(x, stretch.swapaxes(0, 1), usable.T)
    log.debug("the template follows the projection, through %d×%d nodes", len(columns), len(rows))
    nodes = np.ix_(rows, columns)
    shares = hats(y, y[rows]), hats(x, x[columns])
    error = true - np.einsum("ry,cx,rcij->yxij", *shares, stretch[nodes], optimize=True)
    if wrong := np.mean(np.abs(error[on_sky]).max(axis=(1, 2)) > _WRONG):
        log.warning(
            "%s: over %.0f%% of the map, the projection stretches the beam further than the "
            "template can follow, so fluxes there are off by 2%% or more; cut off its rim or its "
            "poles, or reproject them",
            coordinates.label,
            max(1, 100 * wrong),
        )
    grid = coordinates.grid.matrix
    change = _symmetric(axes, np.exp(followed))[nodes]
    return Distortion(x[columns], y[rows], np.linalg.solve(grid, change @ grid), per_pixel)


def _symmetric(axes: Floats, values: Floats) -> Floats:
    """The symmetric matrices with these eigenvectors and eigenvalues."""
    return axes * values[..., None, :] @ axes.mT


def _probed(coordinates: Coordinates, count: int) -> tuple[Floats, Floats, Floats, Mask]:
    """A grid's x and y, the logarithm of the stretch at its points, and which are on the sky.

    The stretch has no rotation, since a beam does not turn with the meridians.
    """
    y, x = (np.linspace(0, length - 1, min(count, length)) for length in coordinates.shape)
    change = coordinates.local_matrix(*np.meshgrid(x, y)) @ np.linalg.inv(coordinates.grid.matrix)
    known = np.isfinite(change.sum(axis=(2, 3)))
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    change = np.nan_to_num(change[tuple(nearest)])
    squares, axes = np.linalg.eigh(change.mT @ change)
    return x, y, _symmetric(axes, np.log(squares.clip(1e-12)) / 2), known


def _nodes(places: Floats, stretch: Floats, usable: Mask) -> list[int]:
    """The fewest rows between which the stretch is nearly linear.

    The limits are loosened until there are under `_MOST_NODES` of them.
    """
    if np.ptp(stretch, axis=0).max() < _LARGEST_BEND:
        return [len(places) // 2]
    nodes = [0]
    closest = max(_CLOSEST_NODES, places[-1] / (4 * _MOST_NODES))
    for loosening in 1.5 ** np.arange(20):
        nodes = [0]
        for row in range(2, len(places)):
            span = slice(nodes[-1], row + 1)
            first, last = stretch[span][[0, -1]]
            bend = np.abs(stretch[span] - np.linspace(first, last, len(places[span])))
            worst = max(
                np.abs(last - first)[usable[span].any(axis=0)].max(initial=0) / _LARGEST_STEP,
                bend[usable[span]].max(initial=0) / _LARGEST_BEND,
            )
            if worst > loosening and places[row - 1] - places[nodes[-1]] >= closest:
                nodes.append(row - 1)
        if len(nodes) < _MOST_NODES:
            break
    return [*nodes, len(places) - 1]
