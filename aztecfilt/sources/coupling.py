"""Blocks of the normal matrix JᵀC⁻¹J at unit depth, as if the coverage were even.

Where a point is among Gaussians, its three missing parameters get rows of the unit matrix.
"""

import numpy as np

from aztecfilt.model.images import Floats, Integers
from aztecfilt.sources.components import GAUSSIAN, POINT, Sources, normal_blocks
from aztecfilt.sources.modes import PATCH_RADIUS
from aztecfilt.sources.scene import Scene


def free_parameters(sources: Sources, parameters: int) -> Floats:
    """[source, parameter]: 1 for those that it has."""
    return 1.0 * (np.arange(parameters) < np.where(sources.is_gaussian, GAUSSIAN, POINT)[:, None])


def own_blocks(scene: Scene, sources: Sources, parameters: int) -> Floats:
    blocks, wide = np.tile(np.eye(parameters), (len(sources), 1, 1)), sources.is_gaussian
    blocks[:, :POINT, :POINT] = scene.blended(sources, lambda each: each.alone)
    if wide.any():
        slopes = scene.modes.correlation(scene.mix(sources[wide]), 2 * sources.extent[wide])
        blocks[wide] = normal_blocks(slopes, parameters)
    return blocks


def shared_blocks(
    scene: Scene, sources: Sources, first: Integers, second: Integers, parameters: int, quick: bool
) -> Floats:
    """[pair, i, j]. With `quick`, those of two points are read from a table."""
    # Each pair is worked out once, however often and in whichever order it is asked for.
    code = np.minimum(first, second) * len(sources) + np.maximum(first, second)
    code, pair = np.unique(code, return_inverse=True)
    one, other = (sources[ends] for ends in np.divmod(code, max(len(sources), 1)))
    dx, dy, wide = one.x - other.x, one.y - other.y, one.is_gaussian | other.is_gaussian
    between = Sources.points(one.x - dx / 2, one.y - dy / 2, dx)
    blocks, narrow = np.zeros((len(code), parameters, parameters)), (dx[~wide], dy[~wide])
    blocks[~wide, :POINT, :POINT] = scene.blended(
        between[~wide], lambda each: (each.quick_coupling if quick else each.coupling)(*narrow)
    )
    wide &= np.maximum(abs(dx), abs(dy)) < scene.beam.pixels(PATCH_RADIUS)
    if wide.any():
        slopes = scene.modes.correlation(
            scene.mix(between[wide]), (one.extent + other.extent)[wide], np.c_[dx, dy][wide]
        )
        rows, columns = (free_parameters(each[wide], parameters) for each in (one, other))
        blocks[wide] = normal_blocks(slopes, parameters) * rows[:, :, None] * columns[:, None, :]
    return np.where((first < second)[:, None, None], blocks[pair], blocks[pair].mT)
