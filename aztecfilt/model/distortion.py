"""How a projection stretches the beam from one part of a wide map to another."""

from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.model.images import Box, Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Distortion:
    """The stretch, which is known on a grid of nodes at `x` and `y`, and is linear between them.

    `matrices` is [row, column, 2, 2]. Each turns an offset in pixels at its node into the same
    offset where the template is defined. In a map `per_pixel`, a source's peak goes with the area.
    """

    x: Floats
    y: Floats
    matrices: Floats
    per_pixel: bool = False

    def shares(self, box: Box) -> tuple[Floats, Floats]:
        """The weights [node, pixel] along y and x. A node's share of a pixel is their product."""
        return hats(np.arange(box.y0, box.y1), self.y), hats(np.arange(box.x0, box.x1), self.x)

    def moved(self, dx: int, dy: int) -> "Distortion":
        return replace(self, x=self.x + dx, y=self.y + dy)

    def at(self, x: Floats, y: Floats) -> Floats:
        """The matrix at each position, as [place, 2, 2]."""
        return np.einsum("rn,cn,rcij->nij", hats(y, self.y), hats(x, self.x), self.matrices)

    def areas(self, box: Box) -> Floats:
        """Each pixel's area, over that of a pixel where the template is defined."""
        along_y, along_x = self.shares(box)
        return along_y.T @ np.linalg.det(self.matrices) @ along_x


def sky_pixels(chosen: Mask, box: Box, distortion: Distortion | None) -> float:
    """The area of some pixels of a box, in pixels of where the template is defined."""
    return float((distortion.areas(box)[chosen] if distortion else chosen).sum())


def hats(at: Floats | Integers, knots: Floats) -> Floats:
    """Each knot's weight, as [knot, ...], in a linear interpolation that is flat past the ends."""
    return np.array([np.interp(at, knots, own) for own in np.eye(len(knots))])
