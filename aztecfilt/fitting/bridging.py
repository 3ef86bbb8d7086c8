"""Extending smooth images into a map's gaps, where they were not measured."""

import itertools

import numpy as np
from scipy import ndimage

from aztecfilt.fitting.neighbours import marked
from aztecfilt.model.images import Floats, Mask

# Under this share of a source's f², the rounding of D would show in its error.
_FAINTEST_WINGS = 1e-4


def small_holes(known: Mask, observed: Floats) -> Mask:
    """The gaps so small that a source anywhere in them would show its wings, as a blanked core."""
    labels, count = ndimage.label(~known)
    # Label 0 is the known pixels, and the gap at the corner is the area outside the map.
    is_large = marked(count + 1, np.append(labels[observed < _FAINTEST_WINGS], [0, labels[0, 0]]))
    return np.zeros_like(known) if is_large.all() else (~is_large).take(labels)


def bridge_gaps(layers: Floats, known: Mask, depth: int, holes: Mask) -> None:
    """Fill the gaps of each layer in place, ring by ring, with the mean of the known neighbours.

    The filling goes `depth` pixels into any gap, and all through the `holes`.
    """
    layers *= known
    height, width = known.shape
    flat = layers.reshape(len(layers), -1)
    is_filled = known.ravel().copy()
    steps = np.array([-1, 1, -width, width])
    has_neighbour = np.zeros_like(known)
    has_neighbour[1:-1, 1:-1] = (
        known[:-2, 1:-1] | known[2:, 1:-1] | known[1:-1, :-2] | known[1:-1, 2:]
    )
    front = np.flatnonzero(has_neighbour & ~known)
    for step in itertools.count():
        front = front if step < depth else front[holes.ravel()[front]]
        if not len(front):
            break
        around = front[:, None] + steps
        flat[:, front] = flat[:, around].sum(axis=2) / is_filled[around].sum(axis=1)
        is_filled[front] = True
        front = np.unique(around[~is_filled[around]])
        y, x = np.divmod(front, width)
        front = front[(y > 0) & (y < height - 1) & (x > 0) & (x < width - 1)]
