"""The Levenberg–Marquardt method on many groups of neighbours at once.

Each group has its own damping, and sources leave the work as they settle. The fluxes are solved for
anew after each step, which straightens the valley between a source's flux and its size (variable
projection; Golub & Pereyra 1973). scipy's solvers take one problem at a time, and a map has
thousands.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.fitting.limits import Limits
from aztecfilt.fitting.local_model import LocalModel
from aztecfilt.fitting.neighbours import marked
from aztecfilt.fitting.normal_equations import NormalEquations
from aztecfilt.fitting.parameters import FIXED, Free, in_use
from aztecfilt.fitting.sources import FLUX, GAUSSIAN
from aztecfilt.model.images import Floats, Integers, Mask

_MOST_STEPS = 30
_FADED = 0.05  # A source whose flux would change sign keeps this share of it instead.
# A source stays where it is if its step gains under this share of the negligible χ².
_LEFT_IN_PLACE = 0.25
_LEAST_DAMPING = 1e-3  # on a unit diagonal
_FIRST_DAMPING = 0.03  # the least damping after a poor step
_DAMPING_FACTOR = 6.0  # A poor step raises the damping by this factor, and a good one lowers it.


class Minimizer:
    """Moves the models' sources to the minimum of χ². `change` is each parameter's total move.

    Parameters that depend on each other share a number in `groups`, and `gains` is the χ² that
    each group has removed. A parameter has settled once its step would remove a `negligible` χ².
    """

    def __init__(self, models: list[LocalModel], free: list[Free], tolerance: float) -> None:
        self._models = models
        self._free = free
        self._usable = in_use(free)
        error_factor = np.zeros(len(self._usable) + 1)
        for model, own in zip(models, free, strict=True):
            np.maximum.at(error_factor, own.numbers, model.weights.error_factor[:, None])
        self.negligible = (tolerance * error_factor[:-1]) ** 2
        self._limits = [Limits(model, alone=len(models) == 1) for model in models]
        self._damping = np.full(len(self._usable), _LEAST_DAMPING)
        fluxes = np.concatenate([each.numbers[:, 0] for each in free])
        self._is_flux = marked(len(self._usable), fluxes[fluxes != FIXED])
        self.change = np.zeros(len(self._usable))
        self.groups = np.zeros(len(self._usable), int)
        self.gains = np.zeros(1)
        self._sharpness = np.zeros(len(self._usable))

    def _equations(self, active: Mask, count: int | None = None) -> NormalEquations:
        scenes = []
        for model, free, limits in zip(self._models, self._free, self._limits, strict=True):
            scene = model.linearized(free.moved_by(active), count)
            if count != FLUX:
                scene = replace(scene, blocks=limits.stiffened(scene))
            scenes.append(scene)
        return NormalEquations(scenes, self._free, active)

    def run(self) -> None:
        equations = self._equations(self._usable)
        self.groups[equations.numbers] = equations.groups
        self.gains = np.zeros(equations.groups.max() + 1)
        self._sharpness[equations.numbers] = equations.sharpness
        for _ in range(_MOST_STEPS):
            if not (active := self._step(equations)).any():
                break
            equations = self._equations(active)

    def still_moving(self, share: float) -> Mask:
        """The parameters of the sources that may still have to move, and of their neighbours.

        Those are the sources for which this share of the move so far is not negligible.
        """
        return self._with_neighbours((share * self.change * self._sharpness) ** 2 > self.negligible)

    def _step(self, equations: NormalEquations) -> Mask:
        """Take one damped step, and return the parameters that have yet to settle."""
        numbers = equations.numbers
        groups = equations.groups
        length = len(self._usable)
        solution = equations.inverse(self._damping[numbers])(equations.gradient)
        large = np.abs(solution * equations.gradient) > self.negligible[numbers]
        unsettled = marked(groups.max() + 1, groups[large])
        if not unsettled.any():
            return np.zeros(length, bool)
        active = marked(length, numbers[unsettled[groups]])
        moving = [free.moved_by(active) for free in self._free]
        before = self._gains(equations, moving)
        # A source that would hardly move stays, and so need not be sampled again.
        shifts = marked(length, numbers[solution**2 > _LEFT_IN_PLACE * self.negligible[numbers]])
        for free in self._free:
            shifts[free.of_sources(free.moved_by(shifts & ~self._is_flux))] = True
        solution *= unsettled[groups] & (shifts | self._is_flux)[numbers]
        was_usable = self._usable.copy()
        step = self._allowed(equations.as_step(solution))
        expected = equations.gains(step[numbers] * equations.sharpness)
        self._move(step)
        has_gaussians = any(
            (model.counts[which] == GAUSSIAN).any()
            for model, which in zip(self._models, moving, strict=True)
        )
        fluxes = active & self._usable & self._is_flux
        if has_gaussians and fluxes.any():
            step += self._refit_fluxes(fluxes)
        gain = self._gains(equations, moving) - before

        kept = marked(length, numbers[(gain > 0)[groups]])
        for model, free in zip(self._models, self._free, strict=True):
            model.keep(free.moved_by(kept))
        self.change += step * kept
        first_of_group = numbers[np.unique(groups, return_index=True)[1]]
        np.add.at(self.gains, self.groups[first_of_group], gain.clip(0))

        poor = (gain <= np.maximum(expected, 0) / 4)[groups]
        good = (gain > expected * 3 / 4)[groups]
        # A step that met a limit says nothing of how linear the model is.
        met_limit = marked(len(gain), groups[(was_usable & ~self._usable)[numbers]])
        poor &= ~met_limit[groups]
        damping = self._damping[numbers]
        raised = np.maximum(damping * _DAMPING_FACTOR, _FIRST_DAMPING)
        lowered = np.maximum(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        self._damping[numbers] = np.select([poor, good], [raised, lowered], damping)
        return self._with_neighbours(marked(length, numbers[large])) & self._usable

    def _refit_fluxes(self, fluxes: Mask) -> Floats:
        """Move these fluxes to their best at the present shapes, and return that step."""
        equations = self._equations(fluxes, FLUX)
        step = equations.as_step(equations.inverse(_LEAST_DAMPING)(equations.gradient))
        step = self._keeping_signs(step)
        for model, free in zip(self._models, self._free, strict=True):
            model.move(model.sources.values + free.change(step))
        return step

    def _allowed(self, step: Floats) -> Floats:
        """The step, shortened where it would leave the linear range, and stopped at the limits."""
        share = np.ones(len(step) + 1)
        for limits, free in zip(self._limits, self._free, strict=True):
            np.minimum.at(share, free.numbers, limits.linear_share(free.change(step))[:, None])
        step = step * share[:-1]
        for limits, free in zip(self._limits, self._free, strict=True):
            held = free.of_sources(limits.blocked(free.change(step)), slice(FLUX, None))
            step[held] = 0
            self._usable[held] = False
        return self._keeping_signs(step)

    def _keeping_signs(self, step: Floats) -> Floats:
        """A source that would change its sign fades instead, and is then held."""
        for model, limits, free in zip(self._models, self._limits, self._free, strict=True):
            gone = limits.vanishing(free.change(step))
            held = free.of_sources(gone)
            step[held] = 0
            self._usable[held] = False
            step[free.numbers[gone, 0]] = (_FADED - 1) * model.sources.amplitude[gone]
        return step

    def _move(self, step: Floats) -> None:
        for model, free, limits in zip(self._models, self._free, self._limits, strict=True):
            model.move(limits.kept_within(model.sources.values + free.change(step)))

    def _gains(self, equations: NormalEquations, moving: list[Mask]) -> Floats:
        """The χ² that each group of the equations has removed so far."""
        total = np.zeros(equations.groups.max() + 1)
        for model, free, which in zip(self._models, self._free, moving, strict=True):
            rows: Integers = equations.rows[free.numbers[which]].max(axis=1, initial=-1)
            total += np.bincount(equations.groups[rows], model.gains(which)[which], len(total))
        return total

    def _with_neighbours(self, parameters: Mask) -> Mask:
        result = parameters.copy()
        for model, free in zip(self._models, self._free, strict=True):
            moved = free.moved_by(parameters)
            first = model.links.first
            second = model.links.second
            touched = moved[first] | moved[second]
            near = marked(len(moved), np.append(first[touched], second[touched]))
            result[free.of_sources(near)] = True
        return result
