"""The whole filter on one window of a map: its parts, blended.

A *regime* is one stationary noise, and φ is its share of a pixel. A *node* is a place at which a
wide map's distortion is tabulated, and ψ_m is its share of a pixel. The template there is
f = Σ_m ψ_m f_m, so N blends over the nodes as it does over the regimes.

A *part* is one regime with one node's template, and a *layer* is one regime with all of them. D,
which sees no further than the template, is computed part by part, and N layer by layer.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from aztecfilt.filtering.bank import KernelBank
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.local_templates import Node, at_node, difference
from aztecfilt.filtering.stationary import LocalTemplate, StationaryFilter, islands
from aztecfilt.model.geometry import centred
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.noise.local_noise import LocalNoise
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import bounds, read


@dataclass(frozen=True, eq=False)
class Part:
    """One regime with one template.

    Its `share` is 0 outside `box`, so it is computed only on a `window` around that.
    """

    regime: int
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
    """One regime with all of its templates, which share the work of whitening."""

    filter: StationaryFilter


P = TypeVar("P", bound=Part)


class BlendedFilter:
    """The filter on a `box` of the map, under the map's weights unless `weight` is given.

    It has the methods of `StationaryFilter`, and with one part it is that filter. `shares` are the
    φ of the regimes that it uses. Its `kernels` are the deepest regime's, with the template of the
    window's middle.
    """

    def __init__(
        self, bank: KernelBank, box: Box, weight: Floats | None = None, unweighted: bool = False
    ) -> None:
        exposure = bank.noise.exposure
        weight = read(exposure.weight, box) if weight is None else weight
        self.bank = bank
        self.box = box
        self.shape = box.shape
        kernels = bank.kernels[0]
        self.kernels = kernels
        self.noise = LocalNoise(bank.regimes, box, weight, kernels.beam, kernels.dtype, unweighted)
        self.pixel_weights = self.noise.pixel_weights
        self.root = np.sqrt(self.pixel_weights, dtype=kernels.dtype)
        self.shares = self.noise.shares
        self._distortion = exposure.distortion
        self._nodes = self._node_shares()
        if distortion := self._distortion:
            # The node that has the largest share of the window's middle pixel.
            y, x = (int(along[:, along.shape[1] // 2].argmax()) for along in distortion.shares(box))
            self.kernels = at_node(kernels, distortion, (y, x))

    def _node_shares(self) -> dict[Node, tuple[Box, Floats]]:
        """For each node, the box in which its ψ is not 0, and ψ there."""
        if not (distortion := self._distortion):
            return {(0, 0): (Box.whole(self.shape), np.broadcast_to(np.float32(1), self.shape))}
        dtype = self.kernels.dtype
        rows, columns = (
            [(n, share.astype(dtype)) for n, share in enumerate(along) if share.any()]
            for along in distortion.shares(self.box)
        )
        nodes = {}
        for (row, y), (column, x) in itertools.product(rows, columns):
            box = Box.around(y > 0, x > 0)
            nodes[row, column] = box, np.outer(y[box.slices[0]], x[box.slices[1]])
        return nodes

    def _kernels(self, regime: int, node: Node) -> Kernels:
        kernels = self.bank.kernels[regime]
        distortion = self._distortion
        return at_node(kernels, distortion, node) if distortion else kernels

    def _part(self, regime: int, kernels: Kernels, box: Box, share: Floats) -> Part | None:
        if len(self.shares) > 1:
            share = share * self.shares[regime][box.slices]
            if not share.any():
                return None
            own = bounds(share)
            box = own.moved(box.x0, box.y0)
            share = share[own.slices]
        # With a narrower margin, D's series would spend terms on the window's own edges.
        return Part(regime, kernels, box, share, box.grown(3 * kernels.half).clipped(self.shape))

    @cached_property
    def parts(self) -> list[Part]:
        made = (
            self._part(regime, self._kernels(regime, node), *self._nodes[node])
            for regime, node in itertools.product(self.shares, self._nodes)
        )
        return [part for part in made if part]

    @cached_property
    def layers(self) -> list[Layer]:
        return shared(self._layer, sorted({part.regime for part in self.parts}))

    def _layer(self, regime: int) -> Layer:
        parts = [part for part in self.parts if part.regime == regime]
        share = self.shares[regime]
        box = bounds(share) if len(self.shares) > 1 else Box.whole(self.shape)
        kernels = max((part.kernels for part in parts), key=lambda each: each.half)
        # A response passes through the template twice.
        window = box.grown(kernels.margin + kernels.half).clipped(self.shape)
        local = []
        if len(self._nodes) > 1:
            for node, (place, node_share) in self._nodes.items():
                if all((own := place.overlap(box)).shape):
                    at = own.moved(-window.x0, -window.y0)
                    kept = node_share[own.within(place)]
                    local.append(LocalTemplate(self._kernels(regime, node), at, kept, window.shape))
        linear = StationaryFilter(self.pixel_weights[window.slices], kernels, local)
        return Layer(regime, kernels, box, share[box.slices], window, linear)

    @property
    def overlaps(self) -> list[Part]:
        """The parts that correct D between nodes, by the second sum in this identity.

        D[Σ ψ_m f_m] = Σ ψ_m D[f_m] − Σ ψ_m ψ_n D[f_m − f_n]
        """
        made = []
        for one, other in itertools.combinations(self._nodes, 2):
            one_box, one_share = self._nodes[one]
            other_box, other_share = self._nodes[other]
            if all((box := one_box.overlap(other_box)).shape):
                share = -one_share[box.within(one_box)] * other_share[box.within(other_box)]
                for regime in self.shares:
                    kernels = difference(self._kernels(regime, one), self._kernels(regime, other))
                    if kernels.template.any():
                        made.append(self._part(regime, kernels, box, share))
        return [part for part in made if part]

    def blend(self, of_part: Callable[[P], Floats], parts: Sequence[P]) -> Floats:
        """The sum of each part's share times its map, which `of_part` gives on its window."""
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
            return layer.filter.numerator(
                data[at],
                None if before is None else before[at],
                None if after is None else after[at],
            )

        return self.blend(of_layer, self.layers)

    def model(self, impulses: Floats) -> Floats:
        """The unfiltered map of these sources."""

        def of_node(node: Node) -> tuple[Box, Floats]:
            box, share = self._nodes[node]
            kernels = self._kernels(0, node)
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
        """N of the map that these sources alone would make."""
        if len(self._nodes) > 1:
            return self.numerator(self.model(impulses))
        if len(self.shares) == 1:
            return self.layers[0].filter.response(impulses, negligible)
        groups = islands(impulses, self.kernels)
        windows = {}
        for layer in self.layers:
            window = layer.window
            own = (group.overlap(window).moved(-window.x0, -window.y0) for group in groups)
            windows[layer] = layer.filter.small_windows(
                impulses[window.slices], negligible, [box for box in own if all(box.shape)]
            )
        # Regimes that each need their whole grid can share the first pass through the template.
        if len(self.layers) > 2 and windows[self.layers[0]] is None:
            return self.numerator(self.model(impulses))

        def weighted_pieces(layer: Layer) -> list[tuple[Box, Floats]]:
            window = layer.window
            pieces: list[tuple[Box, Floats]] = []
            for box, values in layer.filter.response_pieces(
                impulses[window.slices], windows[layer]
            ):
                box = box.moved(window.x0, window.y0)
                used = box.overlap(layer.box)
                weighted = values[used.within(box)] * layer.share[used.within(layer.box)]
                pieces.append((used, weighted))
            return pieces

        return self._sum_of(itertools.chain(*shared(weighted_pieces, self.layers)))

    @cached_property
    def rough_denominator(self) -> Floats:
        """An approximate D: that of uniform weights, times their mean under the squared template.

        A node has one template at every regime, so the regimes share its convolution.
        """
        fitted = self.pixel_weights.astype(self.kernels.dtype, copy=False)

        def of_node(node: Node) -> tuple[Box, Floats]:
            box, share = self._nodes[node]
            template = self._kernels(0, node).template
            window = box.grown(len(template) // 2).clipped(self.shape)
            smoothed = fft.smooth(fitted[window.slices], template**2)[box.within(window)]
            uniform = sum(
                regime_share[box.slices] * self._kernels(regime, node).uniform_denominator
                for regime, regime_share in self.shares.items()
            )
            return box, (share * smoothed) * uniform

        return self._sum_of(shared(of_node, list(self._nodes)))

    def variance_ratio(self, is_rough: bool = False) -> Floats:
        """Var(N)/D away from gaps, for an instrument whose variance is 1/w.

        If `is_rough`, the noise is averaged under the first regime's filter everywhere.
        """
        if is_rough:
            stamp = _squared_kernel(self.bank.kernels[min(self.shares)])
            return self.noise.variance_ratio(lambda image: fft.smooth(image, stamp).clip(1e-12))

        def mean_under_filter(image: Floats) -> Floats:
            def of_layer(layer: Layer) -> Floats:
                # Only ratios of these means count, so the template's stretch does not.
                stamp = _squared_kernel(self.bank.kernels[layer.regime])
                return fft.smooth(image[layer.window.slices], stamp)

            return np.maximum(self.blend(of_layer, self.layers), 1e-12)

        return self.noise.variance_ratio(mean_under_filter)


@kept_with_first_argument(1)
def _squared_kernel(kernels: Kernels) -> Floats:
    half = max(kernels.half, min(kernels.margin, kernels.beam.pixels(6)))
    return fft.correlate(centred(kernels.template, half), kernels.inverse_correlation) ** 2
