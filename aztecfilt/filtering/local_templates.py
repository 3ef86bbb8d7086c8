"""The template as a projection stretches it, at each node of a map's distortion."""

import math
from dataclasses import replace

import numpy as np

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.distortion import Distortion
from aztecfilt.model.geometry import BeamShape, centred, offsets
from aztecfilt.numerics.interpolation import sample
from aztecfilt.numerics.stamps import trimmed
from aztecfilt.runtime.caches import kept_with_first_argument

Node = tuple[int, int]  # its row and its column
_CACHE_SIZE = 512  # results that are kept with each `Kernels`


def widest_half(half: int, distortion: Distortion | None) -> int:
    """The largest half-width that a template of half-width `half` has anywhere on the map."""
    if distortion is None:
        return half
    stretch = np.linalg.norm(np.linalg.inv(distortion.matrices), axis=-1).max()
    return math.ceil(half * max(1, stretch))


@kept_with_first_argument(_CACHE_SIZE)
def at_node(kernels: Kernels, distortion: Distortion, node: Node) -> Kernels:
    """The kernels with the template and the beam as they are at this node."""
    matrix = distortion.matrices[node]
    dx, dy = offsets(widest_half(kernels.half, distortion))
    (a, b), (c, d) = matrix
    inverse = np.linalg.inv(matrix)
    template = sample(
        kernels.template, kernels.half + a * dx + b * dy, kernels.half + c * dx + d * dy
    )
    if distortion.per_pixel:
        template *= np.linalg.det(matrix)
    beam = BeamShape(inverse @ kernels.beam.covariance @ inverse.T)
    return replace(kernels, template=trimmed(template), beam=beam)


@kept_with_first_argument(_CACHE_SIZE)
def difference(one: Kernels, other: Kernels) -> Kernels:
    """The kernels whose template is the difference of these two's."""
    half = max(one.half, other.half)
    return replace(one, template=centred(one.template, half) - centred(other.template, half))
