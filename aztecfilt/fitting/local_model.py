"""χ² of one scene near a known residual, with no transform of the map.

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
from aztecfilt.fitting.misfit import lasting_rms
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

_ORDER_OF = {FLUX: 0, POINT: 2, GAUSSIAN: 4}  # of the derivatives of ρ that so many values need


@dataclass(frozen=True, eq=False)
class Links:
    first: Integers
    second: Integers

    @classmethod
    def among(cls, sources: Sources, beam: BeamShape, reach: float) -> Self:
        """Each with itself, and each pair within `reach` of their FWHM once."""
        first, second, _ = source_pairs(sources, beam, reach)
        own, once = np.arange(len(sources)), first < second
        return cls(np.append(own, first[once]), np.append(own, second[once]))


@dataclass(frozen=True, eq=False)
class Weights:
    """For each source: one over the noise's variance, one over a point's error, and ρ's `mix`.

    `slack` is the rms S/N of the residual around it, if that is more than noise leaves. Its true
    errors are so many times the formal ones, so its fit need be no closer.
    """

    precision: Floats
    depth: Floats
    mix: Floats
    slack: Floats

    @classmethod
    def at(cls, fit: Fit, places: Sources) -> Self:
        scene, noise = fit.scene, fit.scene.noise_at(places)
        depth = scene.depth(places) / noise
        slack = lasting_rms(fit, places, 1 / (depth * noise**2))
        return cls(noise**-2, depth, scene.mix(places), slack)

    def pooled(self, links: Links) -> Self:
        """Linked sources take their mean noise, since only then do they minimize one χ²."""
        labels = groups(len(self.depth), links.first, links.second)
        pooled = (np.bincount(labels) / np.bincount(labels, self.precision**-0.5))[labels] ** 2
        change = np.sqrt(pooled / self.precision)
        return type(self)(pooled, self.depth * change, self.mix, self.slack * change)

    def stiffened(self, factor: Floats) -> Self:
        """The curvature of χ² is taken to be so many times that of even coverage."""
        return replace(self, depth=self.depth * np.sqrt(factor))


@dataclass(frozen=True, eq=False)
class _State:
    """`even` are the values under even coverage that would change the map by as much as `values`.

    `sampled` and `restored` are the gradients from r and from a, and `slopes` are ρ's on each link.
    """

    values: Floats
    even: Floats
    sampled: Floats
    restored: Floats
    slopes: Floats


class LocalModel:
    """`links` pair the sources that overlap, each once and each with itself.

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
        self.scene, self._residual, self.links = fit.scene, fit.residual, links
        self.weights, self.counts, self._start = weights, counts, sources.values
        self.count = int(counts.max(initial=FLUX))
        self._replaced, self._to_replaced, self._weighed_as = (
            sources,
            links,
            np.arange(len(sources)),
        )
        self.uneven = np.flatnonzero(np.broadcast_to(uneven, len(sources)))
        self._carry = np.empty((0, self.count, self.count))
        if len(self.uneven):
            self._weigh_truly(sources[self.uneven])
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
        """For the fit's sources `which`, linked out to `reach` of their FWHM."""
        sources = fit.sources[which]
        links = Links.among(sources, fit.scene.beam, reach)
        return cls(fit, sources, counts, links, Weights.at(fit, sources), uneven)

    def replace(self, replaced: Sources, links: Links) -> None:
        """The sources stand for these, which each link pairs them with, and not for themselves."""
        self._replaced, self._to_replaced = replaced, links
        self._weighed_as = np.zeros(len(replaced), int)
        self._weighed_as[links.second] = links.first
        everyone = np.ones(len(self._start), bool)
        restored = self._restored(self._state.even, everyone)
        self._state = self._before = replace(self._state, restored=restored)

    def _weigh_truly(self, sources: Sources) -> None:
        """Give the `uneven` sources their own true blocks, and carry their links along."""
        even, wide, count = self.scene.own_blocks(sources), sources.is_gaussian, self.count
        # A point's extent never moves.
        even[~wide, POINT:], even[~wide, :, POINT:] = (
            np.eye(GAUSSIAN)[POINT:],
            np.eye(GAUSSIAN)[:, POINT:],
        )
        true = even.copy()
        true[wide] = gaussian_blocks(self.scene, sources[wide])[:, :GAUSSIAN, :GAUSSIAN]
        true[~wide, :POINT, :POINT] = point_blocks(self.scene, sources[~wide])
        even, true = even[:, :count, :count], true[:, :count, :count]
        # A filter that rejects large scales hardly sees a wide source, but does see where that is
        # cut. Such a factor goes into the depth, so that the carry only ever shortens a step.
        factor = np.ones(len(self._start))
        factor[self.uneven] = (true.diagonal(0, 1, 2) / even.diagonal(0, 1, 2)).max(axis=1).clip(1)
        self.weights = self.weights.stiffened(factor)
        roots = (
            np.linalg.cholesky(each).mT for each in (even * factor[self.uneven, None, None], true)
        )
        scale = self._scales(sources.values)
        self._carry = np.linalg.solve(*roots) * scale[:, None, :] / scale[:, :, None]

    @property
    def sources(self) -> Sources:
        return Sources(self._state.values)

    def _scales(self, values: Floats) -> Floats:
        """From the values to the linear parameters."""
        scales = np.ones((len(values), self.count))
        scales[:, FLUX:] = np.where(values[:, :FLUX], values[:, :FLUX], 1e-30)
        return scales

    def _slopes(
        self, one: Floats, other: Floats, first: Integers, second: Integers, order: int
    ) -> Floats:
        """Between these values, under the weights of the sources `first` and `second`."""
        weights, offset = self.weights, one[:, POSITION] - other[:, POSITION]
        mix, extent = (weights.mix[first] + weights.mix[second]) / 2, (one + other)[:, EXTENT]
        slopes = self.scene.correlation.slopes(mix, extent, offset, order)
        return slopes * (weights.depth[first] * weights.depth[second])[:, None]

    def _own_slopes(self, values: Floats, first: Integers, second: Integers) -> Floats:
        order, counts = _ORDER_OF[self.count], np.maximum(self.counts[first], self.counts[second])
        slopes = np.zeros((len(first), (order + 1) * (order + 2) // 2))
        # Only the links of a source of free extent need the higher derivatives.
        for some, needed in ((counts == GAUSSIAN, order), (counts < GAUSSIAN, min(order, 2))):
            one, other = first[some], second[some]
            found = self._slopes(values[one], values[other], one, other, needed)
            slopes[some, : found.shape[1]] = found
        return slopes

    def _summed(self, source: Integers, amplitude: Floats, slopes: Floats) -> Floats:
        """[source, value]: the gradient that sources of these amplitudes give along the links."""
        terms = slopes.T[: self.count] * amplitude
        total = np.array([sums_by(source, each, len(self._start)) for each in terms])
        return total.T * FACTOR[: self.count]

    def _own_gradients(self) -> Floats:
        first, second, state = self.links.first, self.links.second, self._state
        amplitude = state.even[:, 0]
        back = self._summed(second, amplitude[first] * (first != second), state.slopes)
        return self._summed(first, amplitude[second], state.slopes) + back * MIRROR[: self.count]

    def _restored(self, even: Floats, which: Mask) -> Floats:
        used, old = which[self._to_replaced.first], self._replaced.values
        first, second = self._to_replaced.first[used], self._to_replaced.second[used]
        order = min(_ORDER_OF[self.count], 2)
        slopes = self._slopes(even[first], old[second], first, self._weighed_as[second], order)
        return self._summed(first, old[second, 0], slopes)

    def move(self, values: Floats) -> None:
        """Only what a change of place or extent touches is worked out again."""
        state, even = self._state, values.copy()
        change = (values - self._start)[self.uneven, : self.count, None]
        even[self.uneven, : self.count] += ((self._carry @ change) - change)[:, :, 0]
        self._state = replace(state, values=values, even=even)
        if not (moved := (values[:, FLUX:] != state.values[:, FLUX:]).any(axis=1)).any():
            return
        sampled, slopes = state.sampled.copy(), state.slopes.copy()
        sampled[moved] = Sources(values[moved]).gradients(self._residual, self.count)
        sampled[moved] *= self.weights.precision[moved, None]
        restored = np.where(moved[:, None], self._restored(even, moved), state.restored)
        touched = moved[self.links.first] | moved[self.links.second]
        first, second = self.links.first[touched], self.links.second[touched]
        slopes[touched] = self._own_slopes(even, first, second)
        self._state = _State(values, even, sampled, restored, slopes)

    def gains(self, which: Mask) -> Floats:
        """Each source's part in the χ² that all remove. A link counts at an end in `which`."""
        first, second, state = self.links.first, self.links.second, self._state
        amplitude = state.even[:, 0]
        overlaps = (
            amplitude[first] * amplitude[second] * state.slopes[:, 0] * (1 + (first != second))
        )
        linear = state.values[:, 0] * state.sampled[:, 0] + amplitude * state.restored[:, 0]
        owner = np.where(which[first], first, second)
        return 2 * linear - np.bincount(owner, overlaps, len(amplitude))

    def keep(self, which: Mask) -> None:
        """Keep the moves of these sources since the last call, and take back the others'."""
        state, before = self._state, self._before
        if not which.all():
            back = ~which & (state.values != before.values).any(axis=1)
            links = back[self.links.first] | back[self.links.second]
            own = {
                name: np.where(back[:, None], getattr(before, name), getattr(state, name))
                for name in ("values", "even", "sampled", "restored")
            }
            state = _State(**own, slopes=np.where(links[:, None], before.slopes, state.slopes))
        self._state = self._before = state

    def linearized(self, which: Mask, count: int | None = None) -> Linearized:
        """With the blocks between the sources `which`, in their first `count` values or in all."""
        state, count = self._state, count or self.count
        used = which[self.links.first] & which[self.links.second]
        first, second = self.links.first[used], self.links.second[used]
        scales = self._scales(state.even)[:, :count]
        change = (state.restored - self._own_gradients())[:, :count] * scales
        blocks = normal_blocks(state.slopes[used], count)
        blocks *= scales[first][:, :, None] * scales[second][:, None]
        if len(self.uneven):
            carry, place = self._carry[:, :count, :count], np.full(len(scales), -1)
            place[self.uneven] = np.arange(len(carry))
            change[self.uneven] = (change[self.uneven, None] @ carry)[:, 0]
            left, right = (np.flatnonzero(place[end] >= 0) for end in (first, second))
            blocks[left] = carry[place[first[left]]].mT @ blocks[left]
            blocks[right] = blocks[right] @ carry[place[second[right]]]
        gradient = (state.sampled * self._scales(state.values))[:, :count] + change
        return Linearized(gradient, first, second, blocks)
