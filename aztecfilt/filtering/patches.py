"""Exact sums on the template-sized patch around single pixels."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Floats, Integers
from aztecfilt.numerics import fft, plans
from aztecfilt.runtime.workspace import Workspace

# Patches are transformed in stacks of about this many cells, which fit a core's cache.
_STACK_CELLS = 1 << 17


class Patches:
    """Pixels are given as flat indices into `root`, the square root of the weights."""

    def __init__(self, root: Floats, kernels: Kernels, workspace: Workspace) -> None:
        self.root = root
        self.kernels = kernels
        self._workspace = workspace
        # Two pixels under one template are never further apart than this.
        self.lags = min(2 * kernels.half, kernels.reach)
        self._margin = max(self.lags, kernels.half)
        self._padded = np.pad(root, self._margin)
        self._template = kernels.template.astype(root.dtype)
        self._lag_values = centred(kernels.inverse_correlation, self.lags).astype(root.dtype)
        size = fft.fast_size(len(kernels.template) + self.lags)
        self._stack = (max(1, _STACK_CELLS // size**2), size, size)
        single = plans.plan((size, size), root.dtype)
        counts = fft.mode_counts((size, size)).astype(root.dtype)
        self._inverse_power = single.of_stamp(self._lag_values).real * counts / size**2
        self._template_spectrum = single.forward(self._template) / size**2

    def _cut(self, pixels: Integers, half: int) -> Floats:
        y, x = np.divmod(pixels, self.root.shape[1])
        start = self._margin - half
        return sliding_window_view(self._padded, (2 * half + 1,) * 2)[y + start, x + start]

    def _in_stacks(self, function: Callable[[Integers], Floats], pixels: Integers) -> Floats:
        """The function of all the pixels, in stacks of one size. Repeats fill the last stack."""
        per_stack = self._stack[0]
        filled = np.resize(pixels, (math.ceil(len(pixels) / per_stack), per_stack))
        results = list(self._workspace.map(function, filled))
        return np.concatenate(results)[: len(pixels)] if results else np.empty(0)

    def exact_denominator(self, pixels: Integers) -> Floats:
        """gᵀZg with g = r · f(· − p), which shares no approximation with the fast sum."""

        def stack(some: Integers) -> Floats:
            transform = plans.plan(self._stack, self.root.dtype)
            spectrum = transform.forward(self._cut(some, self.kernels.half), self._template)
            return (np.abs(spectrum) ** 2 * self._inverse_power).sum(axis=(1, 2)).astype(float)

        return self._in_stacks(stack, pixels)

    def local_kernels(self, pixels: Integers) -> Floats:
        """h_x(u) = f(u) Σ_d f(u + d) Z(d) r(x + d), one flattened stamp a pixel."""
        width = len(self._template)

        def stack(some: Integers) -> Floats:
            transform = plans.plan(self._stack, self.root.dtype)
            near = self._cut(some, self.lags) * self._lag_values
            spectrum = transform.forward(near[:, ::-1, ::-1])
            spectrum *= self._template_spectrum
            summed = transform.inverse((self.lags + width,) * 2)[:, self.lags :, self.lags :]
            return (summed * self._template).reshape(len(some), -1)

        return self._in_stacks(stack, pixels)

    def overlap(self, stamp: Floats) -> Floats:
        """Σ_u stamp(u) f(u + d) at each lag d."""
        transform = plans.plan(self._stack[1:], self.root.dtype)
        spectrum = transform.forward(stamp).conj() * self._template_spectrum
        return transform.to_stamp(spectrum, self.lags) * math.prod(transform.shape)
