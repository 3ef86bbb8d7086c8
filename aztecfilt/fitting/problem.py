"""The one fit: the sources' free values that minimize χ² = Σ_scenes (d − m)ᵀ W (d − m).

It goes in cycles, as Cotton and Schwab's CLEAN does. A minor cycle converges on a `LocalModel`,
which needs no transform. A major cycle then passes the change through the true filter.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aztecfilt.fitting.correlation import LONGEST_RANGE
from aztecfilt.fitting.covariance import RIDGE, WEAKEST_COUPLING, Covariance
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.levenberg_marquardt import Minimizer
from aztecfilt.fitting.linear import LinearModel, solve_linear
from aztecfilt.fitting.local_model import Links, LocalModel, Weights
from aztecfilt.fitting.normal_equations import NormalEquations
from aztecfilt.fitting.parameters import FIXED, Free, in_use
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Floats, Integers, Mask

# A finished fit is within this share of an error of the exact solution.
CONVERGED = 0.02
# A fit that runs out of cycles has stalled where it could still move by this share of an error.
_STALLED = 0.5
_MOST_CYCLES = 8
_FULL_CYCLES = 2  # After these, sources that have come to rest may leave the fit.
_MOST_LINEAR_STEPS = 200
_NEAR = 2.0  # FWHM. Even where ρ has died away, its derivatives couple sources that are this close.
# After a major cycle, the distance still to go is under this share of the minor cycle's move.
_CONTRACTION = 0.25
_MOST_STIFFENING = 30.0  # One cycle raises the assumed curvature of χ² by at most this factor.
_ROUNDING = 0.1  # the rounding error of a bright source's χ², in single precision


@dataclass(frozen=True, eq=False)
class Solution:
    """`change` is how far each parameter has moved from the problem's start."""

    fits: list[Fit]
    change: Floats
    converged: bool


class Problem:
    """The `fits` are the start, one for each map, and `free` says what may move in each."""

    def __init__(self, fits: Sequence[Fit], free: Sequence[Free]) -> None:
        self._fits = list(fits)
        self._involved = [each.counts > 0 for each in free]
        self._free = [each[which] for each, which in zip(free, self._involved, strict=True)]
        self._given = free
        self._used = in_use(self._free)

    def solve(self, tolerance: float = CONVERGED) -> Solution:
        if not self._used.any():
            return Solution(self._fits, np.zeros(len(self._used)), True)
        if all((each.counts == FLUX).all() for each in self._free):
            return self._solve_linear(tolerance)
        return self._solve_in_cycles(tolerance, np.ones(len(self._used)), 0)

    def _solve_in_cycles(self, tolerance: float, stiffness: Floats, cycles_done: int) -> Solution:
        """Alternate minor and major cycles until every group of parameters has settled.

        `stiffness` is each parameter's true curvature over the local model's, as far as is known.
        """
        fits = self._fits
        change = np.zeros(len(self._used))
        for cycle in range(cycles_done + 1, _MOST_CYCLES + 1):
            models = self._models(fits, stiffness)
            minimizer = Minimizer(models, self._free, tolerance)
            minimizer.run()
            groups = minimizer.groups
            expected = minimizer.gains
            negligible = np.full(len(expected), np.finfo(float).tiny)
            np.maximum.at(negligible, groups, minimizer.negligible)
            fits, gains, kept = self._major_cycle(fits, models, groups)
            change += minimizer.change * kept[groups]
            # Where the true curvature is κ times the model's, the gain is 2 − κ times the expected,
            # and what is left to gain is (κ − 1)² times the expected.
            divisor = np.maximum(expected, _ROUNDING)
            left = np.maximum((expected - gains) ** 2 / divisor, _CONTRACTION**2 * expected)
            if (settled := (left < negligible) & kept).all():
                return Solution(self._unmarked(fits), change, True)
            ratio = (2 - gains / divisor).clip(_CONTRACTION, _MOST_STIFFENING)
            ratio[kept & (expected < _ROUNDING)] = 1
            stiffness = np.maximum(stiffness * ratio[groups], 1)
            moving = minimizer.still_moving(_CONTRACTION) & ~settled[groups]
            # Once under half of the parameters still move, the rest of the cycles fit only those.
            if _FULL_CYCLES <= cycle < _MOST_CYCLES and 2 * moving.sum() < self._used.sum():
                rest = self._only(moving, self._unmarked(fits))
                if not rest._used.any():
                    return Solution(rest._fits, change, True)
                later = rest._solve_in_cycles(tolerance, stiffness[: len(rest._used)], cycle)
                change[: len(later.change)] += later.change
                return Solution(later.fits, change, later.converged)
        stalled = left > negligible * (max(_STALLED, tolerance) / tolerance) ** 2
        stalled = stalled[groups] & minimizer.still_moving(tolerance / _STALLED)
        return Solution(self._marked(fits, stalled), change, False)

    def _only(self, parameters: Mask, fits: list[Fit]) -> "Problem":
        """The same problem from these fits, with all other parameters held."""
        held = np.append(~parameters, True)
        free = [
            Free(np.where(held[each.numbers], FIXED, each.numbers), each.basis)
            for each in self._given
        ]
        return Problem(fits, free)

    def _marked(self, fits: list[Fit], stalled: Mask) -> list[Fit]:
        """The fits, with each fitted source marked as stalled if any of its parameters is."""
        result = []
        for fit, which, free in zip(fits, self._involved, self._free, strict=True):
            marks = fit.is_stalled.copy()
            marks[which] = free.moved_by(stalled)
            result.append(fit.with_stalled(marks))
        return result

    def _unmarked(self, fits: list[Fit]) -> list[Fit]:
        return self._marked(fits, np.zeros(len(self._used), bool))

    def _major_cycle(
        self, fits: list[Fit], models: list[LocalModel], groups: Integers
    ) -> tuple[list[Fit], Floats, Mask]:
        """Pass the moves through the true filter, and take back those that make χ² worse.

        Returns the new fits, the χ² that each group's move removes, and which groups keep theirs.
        """
        kept = np.ones(groups.max() + 1, bool)
        gains = np.zeros(groups.max() + 1)
        moved = fits
        while True:
            sources = []
            for fit, which, free, model in zip(
                fits, self._involved, self._free, models, strict=True
            ):
                moves = free.moved_by(kept[groups])[:, None]
                values = np.where(moves, model.sources.values, fit.sources.values[which])
                sources.append(Sources(values))
            moved = self._moved(moved, sources)
            gains[kept] = self._gains(fits, moved, models, groups)[kept]
            if not (worse := kept & (gains < -_ROUNDING)).any():
                return moved, gains, kept
            kept &= ~worse

    def covariance(self, true_weights: Sequence[Mask] | None = None) -> Covariance:
        """The parameters' covariance at their starting values.

        The sources marked in `true_weights` are weighed by the true coverage around them.
        """
        models = []
        for n, (fit, which, free) in enumerate(
            zip(self._fits, self._involved, self._free, strict=True)
        ):
            uneven = true_weights[n][which] if true_weights else False
            # The reach is doubled, since a source's neighbours must be linked to each other too.
            reach = min(2 * _reach(fit), LONGEST_RANGE)
            models.append(LocalModel.of_own(fit, which, free.counts, reach, uneven))
        return Covariance(self._equations(models))

    def equations(self, reach: float) -> NormalEquations:
        """The normal equations at the start, with sources linked out to `reach` of their FWHM."""
        parts = zip(self._fits, self._involved, self._free, strict=True)
        return self._equations(
            [LocalModel.of_own(fit, which, free.counts, reach) for fit, which, free in parts]
        )

    def _equations(self, models: list[LocalModel]) -> NormalEquations:
        scenes = [model.linearized(np.ones(len(model.sources), bool)) for model in models]
        return NormalEquations(scenes, self._free, self._used)

    def _models(self, fits: list[Fit], stiffness: Floats) -> list[LocalModel]:
        models = []
        for fit, which, free in zip(fits, self._involved, self._free, strict=True):
            scene = fit.scene
            sources = fit.sources[which]
            links = Links.among(sources, scene.beam, _reach(fit))
            factor = np.append(stiffness, 1)[free.numbers].max(axis=1)
            weights = Weights.at(fit, sources).pooled(links).stiffened(factor)
            models.append(
                LocalModel(fit, sources, free.counts, links, weights, scene.is_at_gap(sources))
            )
        return models

    def _gains(
        self, before: list[Fit], after: list[Fit], models: list[LocalModel], groups: Integers
    ) -> Floats:
        """The true χ² that each group removes, which is (new − old)ᵀW (r_old + r_new)."""
        total = np.zeros(groups.max() + 1)
        for old, new, model, which, free in zip(
            before, after, models, self._involved, self._free, strict=True
        ):
            moved = (old.sources.values != new.sources.values).any(axis=1)
            both = new.sources[moved] + -old.sources[moved]
            overlaps = both.amplitude * both.gradients(old.residual + new.residual, FLUX)[:, 0]
            gains = overlaps.reshape(2, -1).sum(axis=0) * model.weights.precision[moved[which]]
            total += np.bincount(groups[free.numbers[moved[which]].max(axis=1)], gains, len(total))
        return total

    def _moved(self, fits: list[Fit], moved: list[Sources]) -> list[Fit]:
        result = []
        for fit, which, sources in zip(fits, self._involved, moved, strict=True):
            values = fit.sources.values.copy()
            values[which] = sources.values
            result.append(fit.moved_to(Sources(values)))
        return result

    def _solve_linear(self, tolerance: float) -> Solution:
        """Fit fluxes alone, however dense the sources, by GMRES through the filter itself."""
        models = [
            LocalModel.of_own(fit, which, free.counts, _reach(fit))
            for fit, which, free in zip(self._fits, self._involved, self._free, strict=True)
        ]
        equations = self._equations(models)
        # The damping makes up for the links that are left out, which the filter has.
        guess = equations.inverse(4 * WEAKEST_COUPLING)
        responses = [LinearModel(model.scene, model.sources) for model in models]

        def normal(solution: Floats) -> Floats:
            step = equations.as_step(solution)
            total = np.zeros(len(solution) + 1)
            for model, response, free in zip(models, responses, self._free, strict=True):
                impulses = response.impulses(free.change(step)[:, 0])
                overlaps = response.overlaps(model.scene.response_to(impulses))
                total += np.bincount(equations.rows[free.numbers[:, 0]] + 1, overlaps, len(total))
            return total[1:] / equations.sharpness + RIDGE * solution

        solution, converged = solve_linear(
            normal, equations.gradient, guess, tolerance, _MOST_LINEAR_STEPS, restarts=1
        )
        change = equations.as_step(solution)
        moved = [
            Sources(model.sources.values + free.change(change))
            for model, free in zip(models, self._free, strict=True)
        ]
        stalled = np.full(len(self._used), not converged)
        return Solution(self._marked(self._moved(self._fits, moved), stalled), change, converged)


def solved(fit: Fit, tolerance: float = CONVERGED, which: Mask | bool = True) -> Fit:
    """The fit of one map, with all the values of its sources `which` at their best."""
    return Problem([fit], [Free.all_of(fit.sources, which)]).solve(tolerance).fits[0]


def _reach(fit: Fit) -> float:
    """The distance in FWHM within which two sources are fitted together."""
    return max(_NEAR, fit.scene.correlation.range_of(WEAKEST_COUPLING))
