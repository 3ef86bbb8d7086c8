"""Tabulated spectra, and the white noise that is coloured with them."""

import itertools

import numpy as np

from aztecfilt.model.images import Box, Floats

_SEEDED_SIDE = 256  # pixels. Each square of this side has a seed of its own.
# This is added to a square's row and column, which may be negative, since a seed may not.
_FIRST_SQUARE = 1 << 20


def power_at(k: Floats, table_k: Floats, table_power: Floats) -> Floats:
    """A tabulated spectrum, interpolated log-log and held flat beyond its ends."""
    tiny = 1e-3 * table_k[table_k > 0][0]
    log_k = np.log(np.maximum(k, tiny))
    log_table = np.log(np.maximum(table_k, tiny))
    return np.exp(np.interp(log_k, log_table, np.log(table_power)))


def repeatable_white_noise(seed: tuple[int, ...], box: Box) -> Floats:
    """Noise of unit variance. A pixel's value depends on the seed and its place, not on the box."""
    side = _SEEDED_SIDE
    rows = range(box.y0 // side, (box.y1 - 1) // side + 1)
    columns = range(box.x0 // side, (box.x1 - 1) // side + 1)
    noise = np.empty(box.shape)
    for row, column in itertools.product(rows, columns):
        square = Box(row * side, (row + 1) * side, column * side, (column + 1) * side)
        random = np.random.default_rng([*seed, _FIRST_SQUARE + row, _FIRST_SQUARE + column])
        part = square.overlap(box)
        noise[part.within(box)] = random.standard_normal(square.shape)[part.within(square)]
    return noise
