"""Images summed over square cells."""

import numpy as np

from aztecfilt.model.images import Floats, Mask


def cell_sums(image: Floats | Mask, side: int) -> Floats:
    """The sum in each cell. Cells that overhang the image's far edges hold what there is."""
    padded = np.pad(image.astype(np.float32), [(0, -length % side) for length in image.shape])
    rows = padded.reshape(-1, side, padded.shape[1]).sum(axis=1)
    return np.sum([rows[:, start::side] for start in range(side)], axis=0)
