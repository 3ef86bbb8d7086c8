"""The whole filter on one window of a map: its parts, blended.

A part is one level of the noise with one template. On a wide map the template at a pixel is
f = Σ_m ψ_m f_m over the nodes around it, so N blends over the nodes as it does over the levels.
D, which sees no further than the template, is worked part by part, and N level by level.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.levels import cirrus_in, filter_margin, levels_of
from aztecfilt.filtering.local_templates import Node, at_node, difference
from aztecfilt.filtering.numerator import Filter, LocalTemplate, islands
from aztecfilt.filtering.terms import Terms
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import FilterModel
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import bounds, read


@dataclass(frozen=True, eq=False)
class Part:
    """Its `share` is 0 outside `box`, so it is worked on a `window` around that alone."""

    level: int
    kernels: Kernels
    box: Box
    share: Floats
    window: Box

    def share_at(self, x: Floats, y: Floats) -> Floats:
        box = self.box
        inside = (x > box.x0 - 1) & (x < box.x1) & (y > box.y0 - 1) & (y < box.y1)
        return bilinear(self.share, x - box.x0, y - box.y0).clip(0) * inside


@dataclass(frozen=True, eq=False)
class Layer(Part):
    """One level with all of its templates, which share the work of whitening."""

    filter: Filter


P = TypeVar("P", bound=Part)


class BlendedFilter:
    """For the `weight` of a `box` of the map. `shares` are the φ of the levels that it uses.

    It has the methods of `Filter`, and with one part it is that filter. Its `kernels` are the
    deepest level's, with the template of the window's middle.
    """

    def __init__(self, model: FilterModel, weight: Floats, box: Box) -> None:
        self._model, self._weight, self.levels = model, weight, levels_of(model)
        self._box, self.shape = box, box.shape
        self.cirrus = cirrus_in(model.psd.cirrus, box)
        self.kernels = self.levels.kernels[0]
        # The paper's filter B counts every observed pixel alike.
        if model.method == "optimal":
            self.fitted = self.levels.pixel_weights(weight, self.cirrus)
        else:
            self.fitted = (weight > 0).astype(weight.dtype)
        self.root = np.sqrt(self.fitted, dtype=self.kernels.dtype)
        self.shares = self._level_shares()
        self._nodes = self._node_shares()
        if distortion := model.observation.distortion:
            y, x = (int(along[:, along.shape[1] // 2].argmax()) for along in distortion.shares(box))
            self.kernels = at_node(self.kernels, distortion, (y, x))

    def _level_shares(self) -> dict[int, Floats]:
        whole = np.broadcast_to(self.kernels.dtype.type(1), self.shape)
        if len(self.levels.levels) == 1:
            return {0: whole}
        local = self.levels.local_weight(self._weight, self.fitted)
        shares, seen = self.levels.shares(local, self.cirrus), self._weight > 0
        *first, last = [n for n, share in enumerate(shares) if share[seen].any()] or [0]
        used = {n: shares[n] for n in first}
        # The last takes what the unused levels have in the gaps.
        spare = [share for n, share in enumerate(shares) if n not in used]
        return {**used, last: functools.reduce(np.add, spare) if first else whole}

    def _node_shares(self) -> dict[Node, tuple[Box, Floats]]:
        """ψ of each node, in the box where it has any."""
        if not (distortion := self._model.observation.distortion):
            return {(0, 0): (Box.whole(self.shape), np.broadcast_to(np.float32(1), self.shape))}
        nodes = {}
        for (row, y), (column, x) in itertools.product(
            *(
                [
                    (n, share.astype(self.kernels.dtype))
                    for n, share in enumerate(along)
                    if share.any()
                ]
                for along in distortion.shares(self._box)
            )
        ):
            box = Box.around(y > 0, x > 0)
            nodes[row, column] = box, np.outer(y[box.slices[0]], x[box.slices[1]])
        return nodes

    def _kernels(self, level: int, node: Node) -> Kernels:
        kernels, distortion = self.levels.kernels[level], self._model.observation.distortion
        return at_node(kernels, distortion, node) if distortion else kernels

    def _part(self, level: int, kernels: Kernels, box: Box, share: Floats) -> Part | None:
        if len(self.shares) > 1:
            share = share * self.shares[level][box.slices]
            if not share.any():
                return None
            own = bounds(share)
            box, share = own.moved(box.x0, box.y0), share[own.slices]
        # Any closer, and D's series would spend terms on the window's own edges.
        return Part(level, kernels, box, share, box.grown(3 * kernels.half).clipped(self.shape))

    @cached_property
    def parts(self) -> list[Part]:
        made = (
            self._part(level, self._kernels(level, node), *self._nodes[node])
            for level, node in itertools.product(self.shares, self._nodes)
        )
        return [part for part in made if part]

    @cached_property
    def layers(self) -> list[Layer]:
        return shared(self._layer, sorted({part.level for part in self.parts}))

    def _layer(self, level: int) -> Layer:
        parts, share = [part for part in self.parts if part.level == level], self.shares[level]
        box = bounds(share) if len(self.shares) > 1 else Box.whole(self.shape)
        kernels = max((part.kernels for part in parts), key=lambda each: each.half)
        # A response passes through the template twice.
        window = box.grown(filter_margin(kernels) + kernels.half).clipped(self.shape)
        local = []
        if len(self._nodes) > 1:
            for node, (place, node_share) in self._nodes.items():
                if all((own := place.overlap(box)).shape):
                    at, kept = own.moved(-window.x0, -window.y0), node_share[own.within(place)]
                    local.append(LocalTemplate(self._kernels(level, node), at, kept, window.shape))
        linear = Filter(self.fitted[window.slices], kernels, local)
        return Layer(level, kernels, box, share[box.slices], window, linear)

    @property
    def overlaps(self) -> list[Part]:
        """What D lacks between nodes: D[Σ ψ_m f_m] = Σ ψ_m D[f_m] − Σ ψ_m ψ_n D[f_m − f_n]."""
        made = []
        for (one, (a, first)), (other, (b, second)) in itertools.combinations(
            self._nodes.items(), 2
        ):
            if all((box := a.overlap(b)).shape):
                share = -first[box.within(a)] * second[box.within(b)]
                for level in self.shares:
                    kernels = difference(self._kernels(level, one), self._kernels(level, other))
                    if kernels.template.any():
                        made.append(self._part(level, kernels, box, share))
        return [part for part in made if part]

    def blend(self, of_part: Callable[[P], Floats], parts: Sequence[P]) -> Floats:
        """Σ share × each part's map, which covers its window."""
        if len(parts) == len(self.shares) == len(self._nodes) == 1:
            return of_part(parts[0])

        def weighted(part: P) -> Floats:
            return part.share * of_part(part)[part.box.within(part.window)]

        # The largest come first, so that no thread is left with one of them at the end.
        parts = sorted(parts, key=lambda part: -math.prod(part.window.shape))
        each = shared(weighted, parts)
        total = np.zeros(self.shape, np.result_type(self.kernels.dtype, *(v.dtype for v in each)))
        for part, values in zip(parts, each, strict=True):
            total[part.box.slices] += values
        return total

    def numerator(
        self, data: Floats | Mask, before: Floats | None = None, after: Floats | None = None
    ) -> Floats:
        def of_layer(layer: Layer) -> Floats:
            at = layer.window.slices
            factors = (None if each is None else each[at] for each in (before, after))
            return layer.filter.numerator(data[at], *factors)

        return self.blend(of_layer, self.layers)

    def model(self, impulses: Floats) -> Floats:
        """The unfiltered map of these sources."""

        def of_node(node: Node) -> tuple[Box, Floats]:
            (box, share), kernels = self._nodes[node], self._kernels(0, node)
            window = box.grown(kernels.half).clipped(self.shape)
            own = np.zeros(window.shape, self.kernels.dtype)
            own[box.within(window)] = impulses[box.slices] * share
            return window, fft.correlate(own, kernels.template[::-1, ::-1]) if own.any() else own

        return self._sum_of(shared(of_node, list(self._nodes)))

    def _sum_of(self, pieces: Iterable[tuple[Box, Floats]]) -> Floats:
        total = np.zeros(self.shape, self.kernels.dtype)
        for box, values in pieces:
            total[box.slices] += values
        return total

    def response(self, impulses: Floats, negligible: float = 0) -> Floats:
        if len(self._nodes) > 1:
            return self.numerator(self.model(impulses))
        if len(self.shares) == 1:
            return self.layers[0].filter.response(impulses, negligible)
        groups, windows = islands(impulses, self.kernels), {}
        for layer in self.layers:
            window = layer.window
            own = (group.overlap(window).moved(-window.x0, -window.y0) for group in groups)
            windows[layer] = layer.filter.small_windows(
                impulses[window.slices], negligible, [box for box in own if all(box.shape)]
            )
        # Levels that each need their whole grid can share the first pass through the template.
        if len(self.layers) > 2 and windows[self.layers[0]] is None:
            return self.numerator(self.model(impulses))

        def weighted_pieces(layer: Layer) -> list[tuple[Box, Floats]]:
            window = layer.window
            pieces: list[tuple[Box, Floats]] = []
            for box, values in layer.filter.response_pieces(
                impulses[window.slices], windows[layer]
            ):
                used = (box := box.moved(window.x0, window.y0)).overlap(layer.box)
                pieces.append(
                    (used, values[used.within(box)] * layer.share[used.within(layer.box)])
                )
            return pieces

        return self._sum_of(itertools.chain(*shared(weighted_pieces, self.layers)))

    def level_weights(self) -> Floats:
        return Filter(self.fitted, self.levels.kernels[min(self.shares)]).level_weights()

    @cached_property
    def rough_denominator(self) -> Floats:
        """A node has one template at every level, so the levels share its convolution."""
        fitted = self.fitted.astype(self.kernels.dtype, copy=False)

        def of_node(node: Node) -> tuple[Box, Floats]:
            (box, share), template = self._nodes[node], self._kernels(0, node).template
            window = box.grown(len(template) // 2).clipped(self.shape)
            smoothed = fft.smooth(fitted[window.slices], template**2)[box.within(window)]
            return box, (share * smoothed) * sum(
                own[box.slices] * self._kernels(level, node).uniform_denominator
                for level, own in self.shares.items()
            )

        return self._sum_of(shared(of_node, list(self._nodes)))

    def variance_ratio(self) -> Floats:
        """Var(N)/D away from gaps, for an instrument whose variance is 1/w.

        A level sees the mean of each term under its squared kernel, and the spectra say how much
        of that passes. Between two levels their noise is shared, hence the covariances.
        """
        model, fitted = self._model, self.fitted.astype(self.kernels.dtype)
        terms = self.levels.terms or Terms(model.psf, model.psd, model.observation.grid)
        depth, covariances = terms.products([self.levels.levels[n] for n in self.shares])
        shares = (
            np.array(list(self.shares.values())) if len(self.shares) > 1 else np.ones((1, 1, 1))
        )

        def local(image: Floats) -> Floats:
            def of_layer(layer: Layer) -> Floats:
                # Only ratios of these means count, so the template's stretch does not.
                stamp = _squared_kernel(self.levels.kernels[layer.level])
                return fft.smooth(image[layer.window.slices], stamp)

            return np.maximum(self.blend(of_layer, self.layers), 1e-12)

        sky = local(fitted**2) if model.psd.sky_power is not None else 0
        variances = (local(fitted**2 / np.maximum(self._weight, 1e-9)), sky, sky * self.cirrus)
        total = np.zeros(self.shape, fitted.dtype)
        depth, covariances = depth.astype(fitted.dtype), covariances.astype(fitted.dtype)
        for variance, covariance in zip(variances, covariances, strict=True):
            if covariance.any():
                total += variance * (np.tensordot(covariance, shares, 1) * shares).sum(axis=0)
        return total / (local(fitted) * np.tensordot(depth, shares, 1))


@functools.lru_cache(maxsize=64)
def _squared_kernel(kernels: Kernels) -> Floats:
    half = max(kernels.half, min(filter_margin(kernels), kernels.beam.pixels(6)))
    return fft.correlate(centred(kernels.template, half), kernels.inverse_correlation) ** 2


def filter_on(model: FilterModel, box: Box) -> BlendedFilter:
    return BlendedFilter(model, read(model.observation.weight, box), box)
