"""An approximation to one scene's χ² near a known residual, which needs no Fourier transform.

Let r be the residual of the sources a. For other sources m in their place, χ² falls by

    2 (m − a)ᵀW r − (m − a)ᵀW (m − a)

The first term is read exactly from N of the residual. The second is taken from ρ and the depth at
each source, as if the coverage around it were even. It is of second order in the change, so a fit
that ends where it began has the exact solution.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import irreducible_rms
from aztecfilt.fitting.neighbours import groups, source_pairs, sums_by
from aztecfilt.fitting.normal_equations import Linearized
from aztecfilt.fitting.sources import (
    EXTENT,
    FACTOR,
    FLUX,
    GAUSSIAN,
    MIRROR,
    POINT,
    POSITION,
    Sources,
    normal_blocks,
)
from aztecfilt.fitting.weighted_blocks import gaussian_blocks, point_blocks
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Integers, Mask

# The highest derivative of ρ that a fit of this many values needs.
_ORDER_OF = {FLUX: 0, POINT: 2, GAUSSIAN: 4}


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs of sources, by their indices."""

    first: Integers
    second: Integers

    @classmethod
    def among(cls, sources: Sources, beam: BeamShape, reach: float) -> Self:
        """Link each source with itself, and each pair within `reach` of their FWHM once."""
        first, second, _ = source_pairs(sources, beam, reach)
        own = np.arange(len(sources))
        once = first < second
        return cls(np.append(own, first[once]), np.append(own, second[once]))


@dataclass(frozen=True, eq=False)
class Weights:
    """How the data weigh each source.

    `precision` is one over the noise's variance, `depth` is one over a point's error, and `mix` is
    the share of each part of the filter in ρ. `error_factor` is the rms S/N of the residual around
    the source, and at least 1. Its true errors are that many times the formal ones, so its fit
    need be no closer.
    """

    precision: Floats
    depth: Floats
    mix: Floats
    error_factor: Floats

    @classmethod
    def at(cls, fit: Fit, places: Sources) -> Self:
        scene = fit.scene
        noise = fit.scene.noise_at(places)
        depth = scene.depth(places) / noise
        error_factor = irreducible_rms(fit, places, 1 / (depth * noise**2))
        return cls(noise**-2, depth, scene.mix(places), error_factor)

    def pooled(self, links: Links) -> Self:
        """Linked sources take their mean noise, since only then do they minimize one χ²."""
        labels = groups(len(self.depth), links.first, links.second)
        pooled = (np.bincount(labels) / np.bincount(labels, self.precision**-0.5))[labels] ** 2
        change = np.sqrt(pooled / self.precision)
        return type(self)(pooled, self.depth * change, self.mix, self.error_factor * change)

    def stiffened(self, factor: Floats) -> Self:
        """The weights under which χ² has `factor` times the curvature."""
        return replace(self, depth=self.depth * np.sqrt(factor))


@dataclass(frozen=True, eq=False)
class _State:
    """A local model at one set of `values`.

    `even` holds the values that would change an evenly covered map by as much as `values` change
    the true one. `sampled` is the gradient JᵀW r, and `restored` is JᵀW a, for the residual r and
    the replaced sources a. `slopes` holds the derivatives of ρ on each link.
    """

    values: Floats
    even: Floats
    sampled: Floats
    restored: Floats
    slopes: Floats


class LocalModel:
    """The approximate χ² of some sources, as they move.

    `links` pair the sources that overlap, each pair once and each source with itself.
    `counts` says how many of each source's values may move. The `uneven` sources lie where ρ is
    too rough a guide, and are weighed with the true coverage.
    """

    def __init__(
        self,
        fit: Fit,
        sources: Sources,
        counts: Integers,
        links: Links,
        weights: Weights,
        uneven: Mask | bool = False,
    ) -> None:
        self.scene = fit.scene
        self._residual = fit.residual
        self.links = links
        self.weights = weights
        self.counts = counts
        self._start = sources.values
        self.count = int(counts.max(initial=FLUX))
        self._replaced = sources
        self._to_replaced = links
        self._weighed_as = np.arange(len(sources))
        self.uneven = np.flatnonzero(np.broadcast_to(uneven, len(sources)))
        # For each uneven source, the matrix that turns a true step into its equivalent in `even`.
        self._to_even = np.empty((0, self.count, self.count))
        if len(self.uneven):
            self._use_true_coverage(sources[self.uneven])
        sampled = sources.gradients(fit.residual, self.count) * weights.precision[:, None]
        slopes = self._own_slopes(sources.values, links.first, links.second)
        self._state = _State(sources.values, sources.values, sampled, sampled, slopes)
        self._state = self._before = replace(self._state, restored=self._own_gradients())
        other = links.first != links.second
        self._to_replaced = Links(
            np.append(links.first, links.second[other]), np.append(links.second, links.first[other])
        )

    @classmethod
    def of_own(
        cls, fit: Fit, which: Mask, counts: Integers, reach: float, uneven: Mask | bool = False
    ) -> Self:
        """The model of the fit's sources `which`, linked out to `reach` of their FWHM."""
        sources = fit.sources[which]
        links = Links.among(sources, fit.scene.beam, reach)
        return cls(fit, sources, counts, links, Weights.at(fit, sources), uneven)

    def replace(self, replaced: Sources, links: Links) -> None:
        """Let the sources take the place of `replaced`, to which `links` pair them.

        Otherwise each source takes the place of its own starting values.
        """
        self._replaced = replaced
        self._to_replaced = links
        self._weighed_as = np.zeros(len(replaced), int)
        self._weighed_as[links.second] = links.first
        everyone = np.ones(len(self._start), bool)
        restored = self._restored(self._state.even, everyone)
        self._state = self._before = replace(self._state, restored=restored)

    def _use_true_coverage(self, sources: Sources) -> None:
        """Correct the `uneven` sources' blocks, and their links, for the true coverage.

        With the Cholesky factors E of the even block and T of the true one, a step s changes χ² as
        the step E⁻ᵀTᵀs does under even coverage.
        """
        even = self.scene.own_blocks(sources)
        wide = sources.is_gaussian
        count = self.count
        # A point's extent never moves.
        even[~wide, POINT:] = np.eye(GAUSSIAN)[POINT:]
        even[~wide, :, POINT:] = np.eye(GAUSSIAN)[:, POINT:]
        true = even.copy()
        true[wide] = gaussian_blocks(self.scene, sources[wide])[:, :GAUSSIAN, :GAUSSIAN]
        true[~wide, :POINT, :POINT] = point_blocks(self.scene, sources[~wide])
        even = even[:, :count, :count]
        true = true[:, :count, :count]
        # A filter that rejects large scales hardly sees a wide source, but does see where an edge
        # cuts it, so the true curvature may be far above the even one. That ratio is put into the
        # source's depth, so that the equivalent step is never longer than the true one.
        factor = np.ones(len(self._start))
        factor[self.uneven] = (true.diagonal(0, 1, 2) / even.diagonal(0, 1, 2)).max(axis=1).clip(1)
        self.weights = self.weights.stiffened(factor)
        even_root = np.linalg.cholesky(even * factor[self.uneven, None, None]).mT
        true_root = np.linalg.cholesky(true).mT
        scale = self._scales(sources.values)
        self._to_even = (
            np.linalg.solve(even_root, true_root) * scale[:, None, :] / scale[:, :, None]
        )

    @property
    def sources(self) -> Sources:
        return Sources(self._state.values)

    def _scales(self, values: Floats) -> Floats:
        """The factors that turn steps in the values into steps in the linear parameters."""
        scales = np.ones((len(values), self.count))
        scales[:, FLUX:] = np.where(values[:, :FLUX], values[:, :FLUX], 1e-30)
        return scales

    def _slopes(
        self, one: Floats, other: Floats, first: Integers, second: Integers, order: int
    ) -> Floats:
        """The derivatives of the overlap of the sources `one` and `other`, pair by pair.

        They are weighed as the model's sources `first` and `second` are.
        """
        weights = self.weights
        offset = one[:, POSITION] - other[:, POSITION]
        mix = (weights.mix[first] + weights.mix[second]) / 2
        extent = (one + other)[:, EXTENT]
        slopes = self.scene.correlation.slopes(mix, extent, offset, order)
        return slopes * (weights.depth[first] * weights.depth[second])[:, None]

    def _own_slopes(self, values: Floats, first: Integers, second: Integers) -> Floats:
        order = _ORDER_OF[self.count]
        counts = np.maximum(self.counts[first], self.counts[second])
        slopes = np.zeros((len(first), (order + 1) * (order + 2) // 2))
        # Only the links of a source of free extent need the higher derivatives.
        for some, needed in ((counts == GAUSSIAN, order), (counts < GAUSSIAN, min(order, 2))):
            one, other = first[some], second[some]
            found = self._slopes(values[one], values[other], one, other, needed)
            slopes[some, : found.shape[1]] = found
        return slopes

    def _summed(self, source: Integers, amplitude: Floats, slopes: Floats) -> Floats:
        """The gradient, as [source, value], that these amplitudes give along the links."""
        terms = slopes.T[: self.count] * amplitude
        total = np.array([sums_by(source, each, len(self._start)) for each in terms])
        return total.T * FACTOR[: self.count]

    def _own_gradients(self) -> Floats:
        """JᵀW m, for the model's present sources m."""
        first = self.links.first
        second = self.links.second
        state = self._state
        amplitude = state.even[:, 0]
        back = self._summed(second, amplitude[first] * (first != second), state.slopes)
        return self._summed(first, amplitude[second], state.slopes) + back * MIRROR[: self.count]

    def _restored(self, even: Floats, which: Mask) -> Floats:
        """JᵀW a of the sources `which`, for the replaced sources a."""
        used = which[self._to_replaced.first]
        old = self._replaced.values
        first = self._to_replaced.first[used]
        second = self._to_replaced.second[used]
        order = min(_ORDER_OF[self.count], 2)
        slopes = self._slopes(even[first], old[second], first, self._weighed_as[second], order)
        return self._summed(first, old[second, 0], slopes)

    def move(self, values: Floats) -> None:
        """Set new values. Only what a change of position or extent affects is computed again."""
        state = self._state
        even = values.copy()
        change = (values - self._start)[self.uneven, : self.count, None]
        even[self.uneven, : self.count] += ((self._to_even @ change) - change)[:, :, 0]
        self._state = replace(state, values=values, even=even)
        if not (moved := (values[:, FLUX:] != state.values[:, FLUX:]).any(axis=1)).any():
            return
        sampled = state.sampled.copy()
        slopes = state.slopes.copy()
        sampled[moved] = Sources(values[moved]).gradients(self._residual, self.count)
        sampled[moved] *= self.weights.precision[moved, None]
        restored = np.where(moved[:, None], self._restored(even, moved), state.restored)
        touched = moved[self.links.first] | moved[self.links.second]
        first, second = self.links.first[touched], self.links.second[touched]
        slopes[touched] = self._own_slopes(even, first, second)
        self._state = _State(values, even, sampled, restored, slopes)

    def gains(self, which: Mask) -> Floats:
        """Each source's share of the χ² that the model removes.

        A link's term goes to its first source if that is in `which`, and else to its second.
        """
        first = self.links.first
        second = self.links.second
        state = self._state
        amplitude = state.even[:, 0]
        # A pair is linked once, but comes twice in the quadratic form.
        times = np.where(first == second, 1, 2)
        overlaps = amplitude[first] * amplitude[second] * state.slopes[:, 0] * times
        linear = state.values[:, 0] * state.sampled[:, 0] + amplitude * state.restored[:, 0]
        owner = np.where(which[first], first, second)
        return 2 * linear - np.bincount(owner, overlaps, len(amplitude))

    def keep(self, which: Mask) -> None:
        """Keep the moves of these sources since the last call, and take back the others'."""
        state = self._state
        before = self._before
        if not which.all():
            back = ~which & (state.values != before.values).any(axis=1)
            links = back[self.links.first] | back[self.links.second]
            state = _State(
                values=np.where(back[:, None], before.values, state.values),
                even=np.where(back[:, None], before.even, state.even),
                sampled=np.where(back[:, None], before.sampled, state.sampled),
                restored=np.where(back[:, None], before.restored, state.restored),
                slopes=np.where(links[:, None], before.slopes, state.slopes),
            )
        self._state = self._before = state

    def linearized(self, which: Mask, count: int | None = None) -> Linearized:
        """χ² to second order in the first `count` values of the sources `which`, or in all."""
        state = self._state
        count = count or self.count
        used = which[self.links.first] & which[self.links.second]
        first, second = self.links.first[used], self.links.second[used]
        scales = self._scales(state.even)[:, :count]
        change = (state.restored - self._own_gradients())[:, :count] * scales
        blocks = normal_blocks(state.slopes[used], count)
        blocks *= scales[first][:, :, None] * scales[second][:, None]
        if len(self.uneven):
            to_even = self._to_even[:, :count, :count]
            place = np.full(len(scales), -1)
            place[self.uneven] = np.arange(len(to_even))
            change[self.uneven] = (change[self.uneven, None] @ to_even)[:, 0]
            left = np.flatnonzero(place[first] >= 0)
            right = np.flatnonzero(place[second] >= 0)
            blocks[left] = to_even[place[first[left]]].mT @ blocks[left]
            blocks[right] = blocks[right] @ to_even[place[second[right]]]
        gradient = (state.sampled * self._scales(state.values))[:, :count] + change
        return Linearized(gradient, first, second, blocks)
