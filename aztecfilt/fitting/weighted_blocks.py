"""Each source's own block of the normal matrix, from the true weights on the patch around it.

Blocks are divided by D at the source, as those from ρ are.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.fft import irfft2, rfft2

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import (
    FACTOR,
    FLUX,
    GAUSSIAN,
    ORDER_X,
    ORDER_Y,
    POINT,
    Sources,
    positive_definite,
)
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Transform
from aztecfilt.numerics import fft, plans
from aztecfilt.numerics.blur import attenuation
from aztecfilt.numerics.interpolation import shifted
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import read

# In FWHM. Beyond this, a point's stamp has most of its pixels but under a thousandth of its weight.
_POINT_RADIUS = 3
# A Gaussian reaches this many of its own FWHM beyond the template, which is 3.5σ.
_GAUSSIAN_RADIUS = 1.5
_STACK_CELLS = 1 << 16  # This many pixels are transformed at a time, which fit a core's cache.
_RIDGE = 1e-7  # keeps a source that is wholly in a hole from making its block singular


def point_blocks(scene: Scene, sources: Sources) -> Floats:
    """The blocks of points, as [source, 3, 3]."""
    return _blended(scene, sources, _point_blocks, POINT) + _RIDGE * np.eye(POINT)


def gaussian_blocks(scene: Scene, sources: Sources) -> Floats:
    """The blocks of Gaussians, as [source, 7, 7].

    The last row and column are those of a point at the source's centre.
    """
    return positive_definite(_blended(scene, sources, _gaussian_blocks, GAUSSIAN + 1))


def _blended(
    scene: Scene, sources: Sources, of_part: Callable[[Scene, Kernels, Sources], Floats], size: int
) -> Floats:
    """The blocks that `of_part` gives for each part of the filter, summed by the parts' shares."""
    # They are cached, since most sources stay where they are from one cycle of a fit to the next.
    keys = [(size, shape.tobytes()) for shape in sources.values[:, FLUX:]]
    missing = np.array([key not in scene.known_blocks for key in keys], bool)
    linear = scene.filter
    new = sources[missing]
    blocks = np.zeros((missing.sum(), size, size))
    for part in linear.parts:
        share = part.share_at(new.x, new.y) if len(linear.parts) > 1 else np.ones(len(new))
        if (used := share > 0).any():
            blocks[used] += share[used, None, None] * of_part(scene, part.kernels, new[used])
    blocks /= scene.depth(new)[:, None, None] ** 2
    scene.known_blocks.update(zip(itertools.compress(keys, missing), blocks, strict=True))
    return np.reshape([scene.known_blocks[key] for key in keys], (-1, size, size))


@kept_with_first_argument(8)
def _mode_weights(kernels: Kernels, half: int) -> tuple[int, Floats]:
    """The side of the transform for stamps of this half-width, and the noise's weight on each mode.

    The weights are in the order of `_parts`.
    """
    lags = min(2 * half, kernels.reach)
    size = fft.fast_size(2 * half + 1 + lags)
    stamp = centred(kernels.inverse_correlation, lags)
    power = plans.plan((size, size), kernels.dtype).of_stamp(stamp).real
    weight = (power * fft.mode_counts((size, size)) / size**2).astype(kernels.dtype)
    return size, np.repeat(weight.T, 2)


def _parts(spectra: Transform) -> Floats:
    """The real and imaginary parts of each transform's modes, in one row."""
    columns = np.ascontiguousarray(spectra.mT)
    return columns.view(spectra.real.dtype).reshape(*spectra.shape[:-2], -1)


def _gaussian_blocks(scene: Scene, kernels: Kernels, sources: Sources) -> Floats:
    blocks = np.empty((len(sources), GAUSSIAN + 1, GAUSSIAN + 1))
    # In whole steps of width, so that sources share their grids.
    widths = np.ceil(sources.widths(scene.beam))
    for width in np.unique(widths):
        half = kernels.half + scene.beam.pixels(_GAUSSIAN_RADIUS * width)
        size, weight = _mode_weights(kernels, half)
        side = fft.fast_size(2 * half + 1)
        template = plans.plan((side, side), kernels.dtype).of_stamp(kernels.template).copy()
        kx = 2 * np.pi * np.fft.rfftfreq(side)[None, :]
        ky = 2 * np.pi * np.fft.fftfreq(side)[:, None]
        orders = zip(FACTOR, ORDER_Y, ORDER_X, strict=True)
        terms = np.array(
            [factor * (-1j * ky) ** m * (-1j * kx) ** n for factor, m, n in orders], template.dtype
        )
        for index in np.flatnonzero(widths == width):
            x, y = sources.x[index], sources.y[index]
            box = Box(int(y), int(y) + 1, int(x), int(x) + 1).grown(half)
            basis = np.empty((GAUSSIAN + 1, *template.shape), template.dtype)
            basis[-1] = template * np.exp(-1j * kx * (x - box.x0)) * np.exp(-1j * ky * (y - box.y0))
            spread = attenuation(
                -np.tensordot(sources.extent[index].astype(kernels.dtype), terms[POINT:].real, 1)
            )
            basis[:-1] = basis[-1] * spread * terms
            images = irfft2(basis, (side, side))[:, : 2 * half + 1, : 2 * half + 1]
            parts = _parts(rfft2(images * read(scene.filter.root, box), (size, size)))
            blocks[index] = (parts * weight) @ parts.T
    return blocks


def _point_blocks(scene: Scene, kernels: Kernels, sources: Sources) -> Floats:
    half = min(kernels.half, scene.beam.pixels(_POINT_RADIUS)) + 1
    template = centred(kernels.template, half).astype(kernels.dtype)
    size, weight = _mode_weights(kernels, half)
    patches = np.lib.stride_tricks.sliding_window_view(
        np.pad(scene.filter.root, half), template.shape
    )
    batch = max(1, _STACK_CELLS // size**2)
    transform = plans.plan((batch, 3, size, size), kernels.dtype)
    blocks = np.empty((len(sources), 3, 3))
    for start in range(0, len(sources), batch):
        # The last batch is filled up with the last source, since the plan has a fixed size.
        these = np.minimum(np.arange(start, start + batch), len(sources) - 1)
        x, y = sources.x[these], sources.y[these]
        column, row = np.rint(x).astype(int), np.rint(y).astype(int)
        basis = shifted(template, x - column, y - row)
        parts = _parts(transform.forward(basis, patches[row, column][:, None]))
        blocks[these] = (parts * weight) @ parts.mT
    # Put back what the cut wings took from an evenly covered source.
    kept = float(_parts(plans.plan((size, size), kernels.dtype).forward(template)) ** 2 @ weight)
    return blocks * kernels.uniform_denominator / kept
