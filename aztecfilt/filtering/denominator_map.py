"""D over a whole map, tile by tile and part by part."""

import logging
from collections.abc import Callable

import numpy as np

from aztecfilt.filtering.bank import KernelBank
from aztecfilt.filtering.blend import BlendedFilter, Part
from aztecfilt.filtering.denominator import VERIFIED_COVERAGE, denominator
from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# Where D is a smaller share of its usual value, rounding from the deep pixels swamps it.
_FAINTEST_DENOMINATOR = {np.dtype(np.float32): 1e-4, np.dtype(np.float64): 1e-10}


def denominator_map(
    bank: KernelBank,
    filter_on: Callable[[Box], BlendedFilter],
    tolerance: float,
    workspace: Workspace,
) -> tuple[Plane, float]:
    """D for the map's relative weights, 0 where it is unusable, and its largest error."""
    exposure = bank.noise.exposure
    kernels = bank.kernels[0]
    shape = exposure.weight.shape
    result = workspace.plane(shape, exposure.weight.dtype)
    # D sees no further than the template does, but the regimes' shares do.
    reach = kernels.half if bank.noise.follows_weights else kernels.margin

    def fill(core: Box) -> tuple[float, int]:
        box = core.grown(reach).clipped(shape)
        inner = core.within(box)
        linear = filter_on(box)
        verified = np.zeros(box.shape, bool)
        verified[inner] = exposure.fraction[core.slices] > VERIFIED_COVERAGE
        found = []

        def of_part(part: Part, size: float = 1) -> Floats:
            """One part's D. `size` is the most that it can be, as a share of the whole D."""
            own = np.zeros(part.window.shape, bool)
            own[part.box.within(part.window)] = verified[part.box.slices] & (part.share != 0)
            weights = linear.pixel_weights[part.window.slices]
            each = denominator(weights, own, part.kernels, min(tolerance / size, 0.5), workspace)
            found.append((each.error * size, each.terms))
            return each.values

        def of_overlap(part: Part) -> Floats:
            usual = bank.kernels[part.regime].uniform_denominator
            return of_part(part, max(part.kernels.uniform_denominator / usual, tolerance))

        values = linear.blend(of_part, linear.parts)
        if overlaps := linear.overlaps:
            values += linear.blend(of_overlap, overlaps)
        usual = linear.blend(
            lambda part: np.broadcast_to(part.kernels.uniform_denominator, part.window.shape),
            linear.parts,
        )
        usable = values > _FAINTEST_DENOMINATOR[kernels.dtype] * usual
        result[core.slices] = np.where(usable & (linear.pixel_weights > 0), values, 0)[inner]
        return max(error for error, _ in found), sum(terms for _, terms in found)

    tiles = workspace.over_tiles(fill, shape, kernels.margin, kernels.memory_load)
    errors, terms = zip(*tiles, strict=True)
    log.debug("D has a largest error of %.1e, with %d terms", max(errors), max(terms))
    if max(errors) > tolerance:
        log.warning(
            "D reached an error of %.1e, short of the tolerance of %.1e, and fluxes are off by as "
            "much; raise --tolerance if that will do, or check the weights and the template",
            max(errors),
            tolerance,
        )
    return result, max(errors)
