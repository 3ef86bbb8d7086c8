"""The whole filter on one window of a map: its levels, blended by the local weight."""

import functools
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from aztecfilt.filtering import fft
from aztecfilt.filtering.denominator import rough_denominator
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.levels import Terms, filter_margin, levels_of
from aztecfilt.filtering.numerator import Filter
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import FilterModel
from aztecfilt.runtime.planes import read


class BlendedFilter:
    """`parts` are the levels that this window uses, and `shares` their φ.

    It has the methods of `Filter`, and with one level it is that filter.
    """

    def __init__(self, model: FilterModel, weight: Floats) -> None:
        self._model, self._weight, self.levels = model, weight, levels_of(model)
        # The paper's filter B counts every observed pixel alike.
        optimal = model.method == "optimal"
        self.fitted = (
            self.levels.pixel_weights(weight) if optimal else (weight > 0).astype(weight.dtype)
        )
        self.kernels, self.shape = self.levels.kernels[0], (weight.shape[0], weight.shape[1])
        self.used, self.shares = [0], [np.broadcast_to(self.kernels.dtype.type(1), self.shape)]
        if len(self.levels.kernels) > 1:
            shares = self.levels.shares(weight, self.fitted)
            self.used = [n for n, share in enumerate(shares) if share[weight > 0].any()] or [0]
            if len(self.used) > 1:
                self.shares = [shares[n] for n in self.used]
                self.shares[-1] = 1 - sum(self.shares[:-1], np.zeros_like(shares[0]))
        self.root = np.sqrt(self.fitted, dtype=self.kernels.dtype)

    @cached_property
    def parts(self) -> list[Filter]:
        return [Filter(self.fitted, self.levels.kernels[n]) for n in self.used]

    def blend(self, maps: Iterable[Floats]) -> Floats:
        """Σ φ_j × map j, for one map of each part."""
        if len(self.used) == 1:
            return next(iter(maps))
        return functools.reduce(np.add, map(np.multiply, maps, self.shares))

    def numerator(
        self, data: Floats | Mask, before: Floats | None = None, after: Floats | None = None
    ) -> Floats:
        return self.blend(part.numerator(data, before, after) for part in self.parts)

    def model(self, impulses: Floats) -> Floats:
        return self.parts[0].model(impulses)

    def response(self, impulses: Floats, negligible: float = 0) -> Floats:
        return self.blend(part.response(impulses, negligible) for part in self.parts)

    @cached_property
    def rough_denominator(self) -> Floats:
        weight = self.fitted.astype(self.kernels.dtype)
        return self.blend(rough_denominator(weight, self.levels.kernels[n]) for n in self.used)

    def variance_ratio(self) -> Floats:
        """Var(N)/D away from gaps, for an instrument whose variance is 1/w.

        A level sees the mean of each term under its squared kernel, and the spectra say how much
        of that passes. Between two levels their noise is shared, hence the double sum.
        """
        model, fitted = self._model, self.fitted.astype(float)
        terms = Terms(model.psf, model.psd, model.observation.grid)
        variances = (fitted**2 / np.maximum(self._weight, 1e-9), fitted**2)
        filters = [terms.inverse_power(self.levels.weights[n]) for n in self.used]
        stamps = [_squared_kernel(self.levels.kernels[n]) for n in self.used]
        seen = np.maximum(self.blend(fft.smooth(fitted, stamp) for stamp in stamps), 1e-12)
        total = np.zeros(self.shape, fitted.dtype)
        for variance, power in zip(variances, (terms.instrument, terms.sky), strict=True):
            if power.any():
                local = self.blend(fft.smooth(variance, stamp) for stamp in stamps)
                passed = self.blend(
                    self._even(terms.passed(a * b * power) for b in filters) for a in filters
                )
                total += np.maximum(local, 1e-12) * passed
        return total / (seen * self._even(map(terms.passed, filters)))

    def _even(self, values: Iterable[float]) -> Floats:
        return self.blend(
            np.broadcast_to(self.kernels.dtype.type(value), self.shape) for value in values
        )


def _squared_kernel(kernels: Kernels) -> Floats:
    half = max(kernels.half, min(filter_margin(kernels), kernels.beam.pixels(6)))
    return fft.correlate(centred(kernels.template, half), kernels.inverse_correlation) ** 2


def filter_on(model: FilterModel, box: Box) -> BlendedFilter:
    return BlendedFilter(model, read(model.observation.weight, box))
