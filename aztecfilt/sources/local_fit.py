"""Fits of one or two components to each of many patches at once, in the patches' Fourier modes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.model.images import Floats, Integers, Mask, Transform
from aztecfilt.sources.components import (
    GAUSSIAN,
    Sources,
    gradients,
    linear_share,
    normal_blocks,
    within_limits,
)
from aztecfilt.sources.modes import Modes

_MOST_STEPS = 7  # enough to choose a model, whose fit the scene then completes
_MERGED = 0.3  # FWHM; two components that come this close are one, and their fit is given up
_SETTLED = 0.2  # a gain in χ² that could change no decision
_ROUNDING = 1e-5  # of the normal matrix and of χ², in single precision


@dataclass(frozen=True, eq=False)
class Patches:
    """The modes of S/N maps, as [patch, mode], and the `power` that weights each.

    A model is a list of components, each with one source for every patch. Its positions are counted
    from the patch's middle, and its amplitudes are in units of a point's error there.
    """

    modes: Modes
    data: Transform
    power: Floats

    def __getitem__(self, which: Mask | Integers) -> Self:
        return replace(self, data=self.data[which], power=self.power[which])

    def spectrum(self, model: list[Sources]) -> Transform:
        total = np.zeros_like(self.data)
        for each in model:
            height = each.amplitude[:, None].astype(np.float32) * self.modes.envelope(each.extent)
            total += height * self.modes.phase(-each.x, -each.y)
        return total

    def gain(self, model: list[Sources]) -> Floats:
        """The χ² that the model removes, as it stands."""
        spectrum = self.spectrum(model)
        return (spectrum.conj() * (2 * self.data - self.power * spectrum)).real.sum(1, float)

    def plus(self, model: list[Sources], sign: int = 1) -> Self:
        return replace(self, data=self.data + sign * self.power * self.spectrum(model))

    def values(self, x: Floats, y: Floats) -> Floats:
        """[patch, point]: the S/N at these offsets."""
        rows = zip(self.data, x, y, strict=True)
        return np.array([(self.modes.phase(*at) @ data).real for data, *at in rows], float)

    def fit(self, model: list[Sources], parameters: int) -> tuple[list[Sources], Floats]:
        """The best model near this one, and the χ² that it removes."""
        # [patch, component, (A, x, y, xx, xy, yy)]
        best = np.stack([np.c_[each.amplitude, each.x, each.y, each.extent] for each in model], 1)
        gain, step = np.full(len(best), -np.inf), np.zeros_like(best)
        active = np.arange(len(best))
        for _ in range(_MOST_STEPS):
            trial = best[active] + step[active]
            if parameters == GAUSSIAN:
                trial[..., 3:] = within_limits(trial[..., 3:], self.modes.beam)
            trial[..., 0], reached, onward, expected = self[active]._linearized(trial, parameters)
            better = reached > gain[active]
            settled = better & (
                np.minimum(expected, reached - gain[active]) < _SETTLED + _ROUNDING * reached
            )
            if len(model) == 2:
                apart = self.modes.beam.distance(*(trial[:, 0, 1:3] - trial[:, 1, 1:3]).T)
                settled |= apart < _MERGED
                better &= (apart >= _MERGED) | np.isinf(gain[active])
            improved = active[better]
            step[active] /= 2
            best[improved], gain[improved] = trial[better], reached[better]
            step[improved, :, 1:parameters] = onward[better]
            if not len(active := active[~settled]):
                break
        return [
            Sources(each[:, 1], each[:, 2], each[:, 0], each[:, 3:]) for each in best.swapaxes(0, 1)
        ], gain

    def _linearized(self, model: Floats, parameters: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The best amplitudes and their gain, then the Gauss-Newton step and its expected gain."""
        modes, (count, components) = self.modes, model.shape[:2]
        shapes = [
            modes.phase(each[:, 1], each[:, 2])
            * (modes.envelope(each[:, 3:]) if parameters == GAUSSIAN else 1)
            for each in model.swapaxes(0, 1)
        ]
        target = np.hstack(
            [gradients(modes.derivatives(self.data * s), parameters) for s in shapes]
        )
        normal = np.block(
            [
                [
                    normal_blocks(modes.derivatives(self.power * a * b.conj()), parameters)
                    for b in shapes
                ]
                for a in shapes
            ]
        )
        normal += (_ROUNDING * normal + 1e-30) * np.eye(len(target.T))
        linear = slice(None, None, parameters)
        amplitude = np.linalg.solve(normal[:, linear, linear], target[:, linear, None])[..., 0]
        gain = (amplitude * target[:, linear]).sum(axis=1)
        solution = np.linalg.solve(normal, target[..., None])[..., 0]
        expected = (solution * target).sum(axis=1) - gain
        step = solution.reshape(count, components, parameters)[..., 1:]
        step = step / np.copysign(np.maximum(np.abs(amplitude), 1e-9), amplitude)[..., None]
        step *= linear_share(step, model[..., 3:], modes.beam).min(axis=1)[:, None, None]
        return amplitude, gain, step, expected
