"""The nodes at which a wide map needs templates of their own."""

import logging

import numpy as np
from scipy import ndimage

from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.distortion import Distortion, hats
from aztecfilt.model.images import Floats, Mask

log = logging.getLogger(__name__)

# All are relative changes of a width. One of ε costs about ε/2 of a flux.
_NOTABLE = 0.015  # Under this, one template serves the map.
_LARGEST_STEP, _LARGEST_BEND = 0.13, 0.005  # between two nodes, and from a line through them
_WRONG = 0.04
# Of a pixel's side over the middle one's. Towards a plate carrée map's poles it falls to nothing.
_FOLLOWED = np.log([0.25, 2.0])
_PROBES, _MOST_NODES, _CLOSEST_NODES = 129, 20, 16  # along an axis; the last is in pixels


def distortion_of(coordinates: Coordinates, per_pixel: bool) -> Distortion | None:
    """None if the beam has the same shape at every pixel."""
    if not coordinates.stretches_the_beam:
        return None
    if not coordinates.leaves_the_sky and np.abs(_probed(coordinates, 5)[2]).max() < _NOTABLE:
        return None
    x, y, true, on_sky = _probed(coordinates, _PROBES)
    if np.abs(true).max() < _NOTABLE:
        return None
    logarithms, axes = np.linalg.eigh(true)
    followed = logarithms.clip(*_FOLLOWED)
    stretch, usable = _from(axes, followed), on_sky & (followed == logarithms).all(axis=-1)
    rows, columns = _nodes(y, stretch, usable), _nodes(x, stretch.swapaxes(0, 1), usable.T)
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
    grid, change = coordinates.grid.matrix, _from(axes, np.exp(followed))[nodes]
    return Distortion(x[columns], y[rows], np.linalg.solve(grid, change @ grid), per_pixel)


def _from(axes: Floats, values: Floats) -> Floats:
    return axes * values[..., None, :] @ axes.mT


def _probed(coordinates: Coordinates, count: int) -> tuple[Floats, Floats, Floats, Mask]:
    """Columns and rows, the logarithm of the stretch where they cross, and whether that is sky.

    The stretch has no rotation, since a beam does not turn with the meridians.
    """
    y, x = (np.linspace(0, length - 1, min(count, length)) for length in coordinates.shape)
    change = coordinates.local_matrix(*np.meshgrid(x, y)) @ np.linalg.inv(coordinates.grid.matrix)
    known = np.isfinite(change.sum(axis=(2, 3)))
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    change = np.nan_to_num(change[tuple(nearest)])
    squares, axes = np.linalg.eigh(change.mT @ change)
    return x, y, _from(axes, np.log(squares.clip(1e-12)) / 2), known


def _nodes(places: Floats, stretch: Floats, usable: Mask) -> list[int]:
    """The fewest rows between which the stretch is nearly a straight line."""
    if np.ptp(stretch, axis=0).max() < _LARGEST_BEND:
        return [len(places) // 2]
    nodes, closest = [0], max(_CLOSEST_NODES, places[-1] / (4 * _MOST_NODES))
    for slack in 1.5 ** np.arange(20):
        nodes = [0]
        for row in range(2, len(places)):
            span = slice(nodes[-1], row + 1)
            first, last = stretch[span][[0, -1]]
            bend = np.abs(stretch[span] - np.linspace(first, last, len(places[span])))
            worst = max(
                np.abs(last - first)[usable[span].any(axis=0)].max(initial=0) / _LARGEST_STEP,
                bend[usable[span]].max(initial=0) / _LARGEST_BEND,
            )
            if worst > slack and places[row - 1] - places[nodes[-1]] >= closest:
                nodes.append(row - 1)
        if len(nodes) < _MOST_NODES:
            break
    return [*nodes, len(places) - 1]
