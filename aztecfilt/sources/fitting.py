"""The joint generalized least-squares fit of amplitudes, positions and extents.

Each step takes its gradient from the exact residual, so the solution is exact. Its matrix only has
to be close, and is built from ρ and the local depth: a few numbers for each pair of neighbours.
"""

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.sources.components import (
    GAUSSIAN,
    ORDER_X,
    ORDER_Y,
    POINT,
    Sources,
    gradients,
    linear_share,
    within_limits,
)
from aztecfilt.sources.coupling import free_parameters, own_blocks, shared_blocks
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.neighbours import marked, source_pairs, within
from aztecfilt.sources.scene import Scene
from aztecfilt.sources.weighted_blocks import point_blocks

# These set only how fast the fit settles, and not where.
_WEAKEST_COUPLING = 0.04  # |ρ| under which a pair is left out of the matrix
_CLOSE = 1.6  # FWHM within which two sources' steps depend on each other
_BLEND_MARGIN = 0.5  # in a blend, a pull of this size can mean a move of one error
_DAMPING = 0.002  # times the square of the number of close neighbours, added to the diagonal
_STIFFEST, _SOFTEST = 2.5, 0.5  # how far the residual's curvature may scale the matrix
_SHORTEST_SHARE = 0.2  # of its own step, that a neighbour's long step leaves to a source
_SLOWER, _FASTER = 0.6, 1.2  # a source's stride, after it has turned back and after it has not
_RETRIES, _RETREAT = 4, 3  # of a step that raises χ², and how much shorter each one is
_ROUNDING = 1e-5  # of χ², in single precision
_SOLVER_STEPS, _SOLVER_TOLERANCE, _SINGULAR = 20, 1e-6, 1e-4


def refine(found: Extraction, steps: int, settled: float, which: Mask | None = None) -> Extraction:
    """Step the sources `which`, or all, until no parameter moves by `settled` of its error."""
    scene, sources, residual = found.scene, found.sources, found.residual
    allowed = np.arange(len(sources)) if which is None else np.flatnonzero(which)
    if not len(allowed):
        return found
    stride, last = np.ones(len(sources)), np.zeros((len(sources), GAUSSIAN))
    for _ in range(steps):
        pulled, slopes = _unsettled(scene, sources[allowed], residual, settled)
        if not len(moving := allowed[pulled]):
            break
        before = sources[moving]
        move, sharpness = _newton_step(scene, before, slopes)
        # At a hole the matrix can be far out. A source that overshoots takes shorter steps.
        size = np.pad(move * sharpness, [(0, 0), (0, GAUSSIAN - before.parameters)])
        turned_back = 2 * (size * last[moving]).sum(axis=1) < -(last[moving] ** 2).sum(axis=1)
        stride[moving] = np.minimum(stride[moving] * np.where(turned_back, _SLOWER, _FASTER), 1)
        last[moving], noise = size, bilinear(scene.noise, before.x, before.y)
        rounding = _ROUNDING * (scene.snr(before) ** 2).sum()
        for _ in range(_RETRIES):
            moved, free = _moved(scene, before, move * stride[moving, None])
            change = scene.impulses(-before + moved)
            left = scene.less(residual, change)
            gain = (np.vdot(change, residual) + np.vdot(change, left)) / np.mean(noise**2)
            if gain > -1 - rounding:
                break
            stride[moving] /= _RETREAT
        else:
            break
        sources, residual = sources.updated(moving, moved), left
        size = np.abs(size) * (stride[moving] / noise)[:, None]
        if np.where(free, size.max(axis=1), size[:, 0]).max() < settled:
            break
    return Extraction(scene, sources, residual)


def _unsettled(
    scene: Scene, sources: Sources, residual: Floats, settled: float
) -> tuple[Mask, Floats]:
    """Those that the residual pulls on, with their close neighbours, and their `overlaps`."""
    slopes, parameters = sources.overlaps(residual, 2), sources.parameters
    pull = gradients(slopes, parameters) * free_parameters(sources, parameters)
    pull /= np.sqrt(np.einsum("nii->ni", own_blocks(scene, sources, parameters)))
    scale = scene.depth(sources) * bilinear(scene.noise, sources.x, sources.y)
    pulled = np.abs(pull).max(axis=1) > _BLEND_MARGIN * settled * scale
    pulled[within(sources, sources[pulled], scene.beam, _CLOSE)[0]] = True
    return pulled, slopes[pulled]


def _newton_step(scene: Scene, sources: Sources, slopes: Floats) -> tuple[Floats, Floats]:
    """[source, parameter]: each change times the source's depth, and the root of its curvature."""
    count, depth, parameters = len(sources), scene.depth(sources), sources.parameters
    reach = scene.response.range_of(_WEAKEST_COUPLING)
    first, second, distance = source_pairs(sources, scene.beam, reach)
    close = distance < _CLOSE
    blended = marked(count, first[close])
    own = own_blocks(scene, sources, parameters)
    sharpness = np.sqrt(np.einsum("nii->ni", own))
    # Wings alone pin a position far better, for their depth, than a whole source does.
    if (cut := scene.is_cut(sources) & ~sources.is_gaussian).any():
        own[cut, :POINT, :POINT] = point_blocks(scene, sources[cut])
    # In a crowd, the couplings left out could make the matrix singular. This makes up for them.
    damping = _DAMPING * np.bincount(first[close], minlength=count) ** 2
    own *= 1 + damping[:, None, None] * np.eye(parameters)
    # The residual's curvature makes this Newton's method, which a faint source needs. In a close
    # blend it may only stiffen the matrix.
    signal = sources.sign * np.maximum(sources.strength * depth**2, 1e-30)
    for axis in (1, 2):
        bend = slopes[:, 2 * ORDER_Y[axis], 2 * ORDER_X[axis]] / (signal * own[:, axis, axis])
        own[:, axis, axis] *= np.clip(1 - bend, np.where(blended, 1, _SOFTEST), _STIFFEST)
    target = gradients(slopes, parameters) * free_parameters(sources, parameters) / depth[:, None]
    shared = shared_blocks(scene, sources, first, second, parameters, quick=True)
    move = _solve(own, first, second, shared, target)

    # A step beyond the linear range is shortened, along with those that were counting on it.
    reached = np.maximum(sources.strength * depth + (sources.sign * move[:, 0]).clip(0), 1e-30)
    share = linear_share(move[:, 1:] / reached[:, None], sources.extent, scene.beam)
    np.minimum.at(share, first[close], np.maximum(share[second[close]], _SHORTEST_SHARE))
    move[:, 1:] *= share[:, None]
    move[:, 0] *= np.where(
        sources.is_gaussian, share, np.maximum(share, _SHORTEST_SHARE) ** blended
    )
    return move, sharpness


def _moved(scene: Scene, sources: Sources, move: Floats) -> tuple[Sources, Mask]:
    """The sources after a step, and which of them were free to change position."""
    move = move / scene.depth(sources)[:, None]
    amplitude, wide = sources.amplitude + move[:, 0], sources.is_gaussian
    strength = np.maximum(np.maximum(sources.strength, sources.sign * amplitude), 1e-30)
    shift = move[:, 1:] / (sources.sign * strength)[:, None]
    x, y = sources.x + shift[:, 0], sources.y + shift[:, 1]
    free = scene.allows(x, y) & (sources.sign * amplitude > 0)
    extent = sources.extent.copy()
    if wide.any():
        extent[wide] = within_limits(extent[wide] + shift[wide, 2:], scene.beam)
        # A Gaussian's total swings widely with its size, while its height hardly changes. So the
        # step is taken in the height, which also holds where a limit has stopped the size.
        modes, mix, before = scene.modes, scene.mix(sources[wide]), sources.extent[wide]
        heights = gradients(modes.correlation(mix, 2 * before), move.shape[1])
        after = modes.correlation(mix, before + extent[wide])[:, 0, 0]
        height = sources.amplitude[wide] * heights[:, 0] + (heights * move[wide]).sum(axis=1)
        amplitude[wide] = height / after
    x, y = np.where(free, x, sources.x), np.where(free, y, sources.y)
    return Sources(x, y, amplitude, extent), free


def _solve(
    own: Floats, first: Integers, second: Integers, shared: Floats, target: Floats
) -> Floats:
    """Conjugate gradients on a matrix of blocks: `own` on the diagonal, `shared` off it."""
    inverse, parameters = np.linalg.inv(own), target.shape[1]
    slots = (parameters * first[:, None] + np.arange(parameters)).ravel()

    def times(blocks: Floats, vectors: Floats) -> Floats:
        return np.einsum("nij,nj->ni", blocks, vectors)

    solution, left = np.zeros_like(target), target
    direction = times(inverse, left)
    size = start = (left * direction).sum()
    for _ in range(_SOLVER_STEPS):
        spread = np.bincount(slots, times(shared, direction[second]).ravel(), target.size)
        alone = times(own, direction)
        image = alone + spread.reshape(target.shape)
        curvature = (direction * image).sum()
        if curvature <= _SINGULAR * (direction * alone).sum() or size <= _SOLVER_TOLERANCE * start:
            break
        solution, left = solution + size / curvature * direction, left - size / curvature * image
        guess = times(inverse, left)
        size, previous = (left * guess).sum(), size
        direction = guess + size / previous * direction
    return solution
