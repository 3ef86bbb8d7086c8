"""Other ways to count a map's pixels: from a cutout's corner, or as DS9's `physical` does."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import Reader, split_selector
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats


@dataclass(frozen=True, eq=False)
class PixelSystem:
    """The map's own pixel is `matrix` times this system's, plus `offset`. Both count from 0."""

    matrix: Floats
    offset: Floats

    @classmethod
    def starting_at(cls, x0: float, y0: float) -> Self:
        return cls(np.eye(2), np.array([x0, y0], float))

    @classmethod
    def physical(cls, image: Hdu) -> Self:
        """The pixels of the image from which this one was cut or binned, by IRAF's cards."""
        number = image.cards.number
        matrix = np.array([[number(f"LTM{i}_{j}") or 0.0 for j in "12"] for i in "12"])
        if not (matrix[0, 1] or matrix[1, 0]):
            matrix = np.diag([each or 1.0 for each in matrix.diagonal()])
        if not np.linalg.det(matrix):
            raise AztecfiltError(
                f"the LTM cards of {image.label} give no physical coordinates; save the regions "
                "in image or fk5"
            )
        offset = np.array([number(f"LTV{axis}") or 0.0 for axis in "12"])
        # The cards count from 1.
        return cls(matrix, offset + matrix.sum(axis=1) - 1)

    def to_image(self, x: Floats, y: Floats) -> Floats:
        return np.moveaxis(np.stack([x, y], axis=-1) @ self.matrix.T + self.offset, -1, 0)

    def from_image(self, x: Floats, y: Floats) -> Floats:
        inverse = np.linalg.inv(self.matrix)
        return np.moveaxis((np.stack([x, y], axis=-1) - self.offset) @ inverse.T, -1, 0)


def image_labelled(reader: Reader, label: str) -> Hdu:
    """The HDU of a map that has this label."""
    path, selector = split_selector(label)
    file = reader.open(path)
    same = [hdu for hdu in file.images if hdu.label == label]
    if not (found := same or (file.select(selector) if selector else file.images)):
        raise AztecfiltError(f"{label} holds no image; save the regions in image or fk5")
    return found[0]
