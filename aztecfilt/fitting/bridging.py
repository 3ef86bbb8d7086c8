"""Carrying smooth images into a map's gaps, where they were not measured."""

import itertools

import numpy as np
from scipy import ndimage

from aztecfilt.fitting.neighbours import marked
from aztecfilt.model.images import Floats, Mask

# Under this share of a source's f², the rounding of D would show in its error.
_FAINTEST_WINGS = 1e-4


def small_holes(known: Mask, observed: Floats) -> Mask:
    """Gaps in which a source would show its wings wherever it lay, as a blanked core does."""
    labels, count = ndimage.label(~known)
    is_large = marked(count + 1, np.append(labels[observed < _FAINTEST_WINGS], [0, labels[0, 0]]))
    return np.zeros_like(known) if is_large.all() else (~is_large).take(labels)


def bridge_gaps(layers: Floats, known: Mask, depth: int, holes: Mask) -> None:
    """Spread the mean of known neighbours `depth` pixels into the gaps, and all through `holes`."""
    layers *= known
    height, width = known.shape
    flat, state = layers.reshape(len(layers), -1), known.ravel().copy()
    steps = np.array([-1, 1, -width, width])
    shore = np.zeros_like(known)
    shore[1:-1, 1:-1] = known[:-2, 1:-1] | known[2:, 1:-1] | known[1:-1, :-2] | known[1:-1, 2:]
    front = np.flatnonzero(shore & ~known)
    for step in itertools.count():
        front = front if step < depth else front[holes.ravel()[front]]
        if not len(front):
            break
        around = front[:, None] + steps
        flat[:, front] = flat[:, around].sum(axis=2) / state[around].sum(axis=1)
        state[front] = True
        front = np.unique(around[~state[around]])
        y, x = np.divmod(front, width)
        front = front[(y > 0) & (y < height - 1) & (x > 0) & (x < width - 1)]
