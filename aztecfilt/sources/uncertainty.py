"""The errors of fitted sources."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from aztecfilt.model.images import Floats, Mask
from aztecfilt.sources.components import GAUSSIAN, POINT, Sources, gradients
from aztecfilt.sources.coupling import free_parameters, own_blocks, shared_blocks
from aztecfilt.sources.neighbours import source_pairs
from aztecfilt.sources.scene import Scene
from aztecfilt.sources.weighted_blocks import gaussian_blocks, point_blocks

# A neighbour that is coupled by less than this |ρ| adds under 1% to an error, and so do those
# beyond the nearest few.
_WEAKEST_COUPLING, _MOST_NEIGHBOURS = 0.1, 8
_RIDGE = 1e-6  # keeps two sources in one place from making their matrix singular


@dataclass(frozen=True, eq=False)
class Measured:
    """`covariance` is [source, i, j] of the linear parameters, A first.

    `point` is the amplitude of a point fitted in each source's place, and `point_error` its 1σ.
    """

    covariance: Floats
    point: Floats
    point_error: Floats


def blend_precision(scene: Scene, sources: Sources, which: Mask | bool = True) -> Floats:
    """[source, i, j] at unit depth: what is left of each own block once its neighbours are free.

    Only the sources `which` are worked out. The rest keep their whole block.
    """
    count, parameters = len(sources), sources.parameters
    first, second, distance = source_pairs(
        sources, scene.beam, scene.response.range_of(_WEAKEST_COUPLING)
    )
    order = np.lexsort((distance, first))
    first, second = first[order], second[order]
    starts = np.searchsorted(first, np.arange(count))
    neighbours = np.minimum(np.bincount(first, minlength=count), _MOST_NEIGHBOURS) * which
    own = own_blocks(scene, sources, parameters) * (1 + _RIDGE * np.eye(parameters))
    precision = own.copy()
    for number in np.unique(neighbours[neighbours > 0]):
        these = np.flatnonzero(neighbours == number)
        members = np.column_stack([these, second[starts[these, None] + np.arange(number)]])
        blocks = np.empty((len(these), number + 1, number + 1, parameters, parameters))
        i, j = np.triu_indices(number + 1, 1)
        shared = shared_blocks(
            scene, sources, members[:, i].ravel(), members[:, j].ravel(), parameters, quick=False
        )
        blocks[:, i, j] = shared.reshape(len(these), len(i), parameters, parameters)
        blocks[:, j, i] = blocks[:, i, j].mT
        blocks[:, range(number + 1), range(number + 1)] = own[members]
        normal = blocks.swapaxes(2, 3).reshape(len(these), parameters * (number + 1), -1)
        coupling = normal[:, parameters:, :parameters]
        others = normal[:, parameters:, parameters:]
        precision[these] -= coupling.mT @ np.linalg.solve(others, coupling)
    return precision


def amplitude_variance(precision: Floats) -> Floats:
    """With the position free, and any extent held."""
    return np.abs(np.linalg.inv(precision[:, :POINT, :POINT])[:, 0, 0])


def lone_errors(scene: Scene, sources: Sources) -> Measured:
    """For points, as if each stood alone under even coverage."""
    error = scene.error(sources)
    covariance = np.linalg.inv(own_blocks(scene, sources, POINT)) * error[:, None, None] ** 2
    return Measured(covariance, sources.amplitude, error)


def full_errors(
    scene: Scene, sources: Sources, residual: Floats, leaks: Iterable[Floats]
) -> Measured:
    """Errors from the true weights around each source, for where a hole or a step cuts through it.

    `leaks` are maps of N whose products add up to the covariance that missing pixels add.
    """
    if not len(sources):
        return lone_errors(scene, sources)
    parameters, wide = sources.parameters, sources.is_gaussian
    depth, even = scene.depth(sources), own_blocks(scene, sources, parameters)
    own, point = even.copy(), sources.amplitude.copy()
    own[~wide, :POINT, :POINT] = point_blocks(scene, sources[~wide])
    centres = sources.centres
    centre_depth = scene.depth(centres)
    if wide.any():
        blocks = gaussian_blocks(scene, sources[wide])
        own[wide] = blocks[:, :GAUSSIAN, :GAUSSIAN] + _RIDGE * even[wide]
        left = centres[wide].overlaps(residual, 0)[:, 0, 0]
        point[wide] = (
            point[wide] * blocks[:, 0, GAUSSIAN] * depth[wide] ** 2 + left
        ) / centre_depth[wide] ** 2
    # The same blend, carried from the even-coverage block to the true one.
    carry = np.linalg.inv(np.linalg.cholesky(own)).mT @ np.linalg.cholesky(even).mT
    precision = blend_precision(scene, sources)
    covariance = carry @ np.linalg.inv(precision) @ carry.mT
    added, added_to_point = np.zeros_like(own), np.zeros(len(sources))
    for leak in leaks:
        pull = gradients(sources.overlaps(leak, 2), parameters) / depth[:, None]
        pull *= free_parameters(sources, parameters)
        added += pull[:, :, None] * pull[:, None, :]
        added_to_point += (centres.overlaps(leak, 0)[:, 0, 0] / centre_depth) ** 2
    # The scene's noise holds the gaps' share for a fixed point already, which is taken out.
    inverse, error = np.linalg.inv(own), scene.error(sources)
    covariance += inverse @ added @ inverse
    covariance *= (error**2 / (1 + added_to_point))[:, None, None]
    blending = amplitude_variance(precision) * even[:, 0, 0]
    variance = np.where(wide, scene.error(centres) ** 2 * blending, np.abs(covariance[:, 0, 0]))
    return Measured(covariance, point, np.sqrt(variance))
