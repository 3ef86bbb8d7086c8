"""One window of a map, ready for sources to be fitted to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.fitting.bridging import bridge_gaps, small_holes
from aztecfilt.fitting.correlation import Correlation
from aztecfilt.fitting.sources import FLUX, GAUSSIAN, Sources, normal_blocks, positive_definite
from aztecfilt.model.geometry import BeamShape, as_matrices
from aztecfilt.model.images import Floats, Mask, Transform
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import BORDER, bilinear

# Shares of a source's f² on observed pixels. Under the first its own block differs from ρ's, under
# the second it lies at an edge or a hole, and under the third it cannot show its shape.
_WHOLE, _AT_GAP, _MOSTLY_OBSERVED = 0.99, 0.8, 0.5
# In FWHM. A source centred this far into a gap still has half of its peak on observed pixels.
_BRIDGED = 0.5
_CLEAR = 1.25  # of a Gaussian's FWHM, where it is down to a hundredth
_NEGLIGIBLE_SNR = 0.003  # A few dozen such errors in the residual move no result.
_HEXAGON = np.sqrt(2) * np.exp(2j * np.pi * np.arange(6) / 6)  # with a Gaussian's second moments


@dataclass(frozen=True, eq=False)
class Scene:
    """`numerator` is N of the data, and `denominator` is D.

    `noise` is the true rms of N/√D, and `searched` is where a source may lie. That must keep
    `BORDER` pixels from the window's edges, and D and the noise must be positive there.
    `observed` is the share of a source's f² that falls on observed pixels, and `clearance` is the
    distance in FWHM to where that is far from whole. `leak` is the map's `slow_leak`, and
    `known_blocks` keeps what `weighted_blocks` has worked out. `local_excess` is the factor in the
    noise that was measured only on the residual nearby.
    """

    filter: BlendedFilter
    numerator: Floats
    denominator: Floats
    noise: Floats
    searched: Mask
    observed: Floats
    clearance: Floats
    leak: Floats | None = None
    local_excess: Floats | float = 1.0
    known_blocks: dict[tuple[int, bytes], Floats] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        linear: BlendedFilter,
        data: Floats,
        denominator: Floats,
        noise: Floats,
        searched: Mask,
        gap_variance: Callable[[], Floats] | None = None,
        leak: Floats | None = None,
    ) -> Self:
        """D and the noise are carried into gaps, so that missing pixels cannot hide a source.

        `gap_variance` gives what missing pixels add to Var(N), which grows fast inside a hole.
        """
        kernels, known = linear.kernels, (denominator > 0) & (noise > 0)
        rough = np.maximum(linear.rough_denominator, 1e-30)
        # D itself falls steeply into a gap, but its ratio to the rough one hardly changes.
        layers = np.stack([denominator / rough, noise, searched], dtype=kernels.dtype)
        if leak is not None:
            # The leak passes through 0 between its lobes, but a source there overlaps both.
            own = 1 + leak**2 / np.where(known, denominator, np.inf)
            layers[1] *= np.sqrt(
                ndimage.maximum_filter(own, 2 * kernels.beam.pixels(0.25) + 1) / own
            )
        observed = fft.smooth(known.astype(kernels.dtype), kernels.template**2)
        holes = small_holes(known, observed)
        is_hidden = holes.any() and (observed[holes] < _MOSTLY_OBSERVED).any()
        if (added := gap_variance() if gap_variance and is_hidden else None) is not None:
            layers[1] /= np.sqrt(1 + added / np.where(known, denominator, 1))
        bridge_gaps(layers, known, kernels.beam.pixels(_BRIDGED), holes)
        layers[0] *= rough
        if added is not None:
            layers[1] *= np.sqrt(1 + added / np.where(layers[0] > 0, layers[0], np.inf))
        allowed = np.zeros(known.shape, bool)
        inner = (slice(BORDER + 1, -BORDER - 1),) * 2
        allowed[inner] = layers[2][inner] > 0.5
        # Far from data the values are never used, but must be harmless.
        layers[:2][layers[:2] <= 0] = 1
        clearance = ndimage.distance_transform_cdt(observed > _AT_GAP).astype(kernels.dtype)
        clearance /= kernels.beam.fwhm
        numerator = linear.numerator(data)
        return cls(linear, numerator, layers[0], layers[1], allowed, observed, clearance, leak)

    @property
    def beam(self) -> BeamShape:
        return self.filter.kernels.beam

    @cached_property
    def correlation(self) -> Correlation:
        return Correlation(tuple(part.kernels for part in self.filter.parts))

    def mix(self, sources: Sources) -> Floats:
        """[source, part]: the share of each source's D that each part of the filter gives."""
        if len(parts := self.filter.parts) == 1:
            return np.ones((len(sources), 1))
        shares = np.column_stack([part.share_at(sources.x, sources.y) for part in parts]) + 1e-30
        shares *= [part.kernels.uniform_denominator for part in parts]
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def gain(self) -> Floats:
        """Turns N into S/N where sources are searched for, and into 0 elsewhere."""
        return self.searched * self.gain_everywhere

    @cached_property
    def gain_everywhere(self) -> Floats:
        return 1 / (np.sqrt(self.denominator) * self.noise)

    def impulses(self, sources: Sources) -> Floats:
        return sources.impulses(self.filter.shape, self.filter.kernels.dtype)

    def response(self, sources: Sources) -> Floats:
        return self.response_to(self.impulses(sources))

    def response_to(self, impulses: Floats) -> Floats:
        """N of these, without the far wings that could not show."""
        return self.filter.response(impulses, _NEGLIGIBLE_SNR * self._least_error)

    @cached_property
    def _least_error(self) -> float:
        return 1 / float((self.gain * self.denominator).max() or np.inf)

    def depth(self, sources: Sources) -> Floats:
        """√D at each source. A Gaussian at the rim has that of the deeper pixels that it covers."""
        square, wide = bilinear(self.denominator, sources.x, sources.y), sources.is_gaussian
        if wide.any():
            x, y = self.ring(sources[wide], _HEXAGON)
            around = bilinear(self.denominator, x, y) * self.allows(x, y)
            square[wide] = np.maximum(square[wide], around.mean(axis=1))
        return np.sqrt(square)

    def ring(self, sources: Sources, places: Transform) -> tuple[Floats, Floats]:
        """[source, place]: x and y of places that are given as x + iy, in each source's own σ."""
        axes = np.linalg.cholesky(as_matrices(self.beam.extent + sources.extent))
        dx, dy = np.moveaxis(axes @ [places.real, places.imag], 1, 0)
        return sources.x[:, None] + dx, sources.y[:, None] + dy

    def own_blocks(self, sources: Sources) -> Floats:
        """[source, 6, 6]: JᵀWJ of each one's linear parameters under even coverage, over D."""
        slopes = self.correlation.centre(self.mix(sources), 2 * sources.extent, 4)
        blocks, wide = normal_blocks(slopes, GAUSSIAN), sources.is_gaussian
        # For a very narrow or very wide source, the error of ρ's fit can outweigh a small term.
        blocks[wide] = positive_definite(blocks[wide])
        return blocks

    def noise_at(self, sources: Sources) -> Floats:
        return bilinear(self.noise, sources.x, sources.y)

    def error(self, sources: Sources) -> Floats:
        """The error that the amplitude of a lone point would have at each source's depth."""
        return self.noise_at(sources) / self.depth(sources)

    def snr(self, sources: Sources) -> Floats:
        """Each one's S/N in a filter matched to its own shape, whatever its sign."""
        snr, wide = np.abs(sources.amplitude) / self.error(sources), sources.is_gaussian
        own = self.correlation.centre(self.mix(sources[wide]), 2 * sources.extent[wide])
        snr[wide] *= np.sqrt(own[:, 0].clip(0))
        return snr

    def leak_factor(self, chi2: Floats, places: Sources, change: Sequence[Sources]) -> Floats:
        """By how much the sky that leaks in at gaps has raised the χ² that each change makes.

        A change is the sum of one source from each list. The noise at its place allows for a point.
        """
        if (leak := self.leak) is None:
            return np.ones(len(places))
        gathered = sum(each.amplitude * each.gradients(leak, FLUX)[:, 0] for each in change)
        allowed = (leak[places.pixels] / self.depth(places)) ** 2
        share = (gathered / self.noise_at(places)) ** 2 / np.maximum(chi2, 1)
        return np.maximum((1 + share) / (1 + allowed), 1)

    def is_at_gap(self, sources: Sources) -> Mask:
        cut = sources.is_gaussian & (sources.widths(self.beam) > self.room(sources))
        return cut | (self.observed[sources.pixels] < _WHOLE)

    def room(self, sources: Sources) -> Floats:
        """The width, over the beam's, up to which each would keep clear of the gaps."""
        return self.clearance[sources.pixels] / _CLEAR

    def is_cut(self, sources: Sources) -> Mask:
        """Which sources have lost most of their weight to missing pixels."""
        return bilinear(self.observed, sources.x, sources.y) < _MOSTLY_OBSERVED

    def is_at_rim(self, sources: Sources) -> Mask:
        """Which lie within a pixel of the end of the searched area."""
        x, y = np.array([sources.x, sources.y])[:, :, None] + [[[-1, -1, 1, 1]], [[-1, 1, -1, 1]]]
        return ~np.asarray(self.allows(x, y).all(axis=1))

    def allows(self, x: Floats, y: Floats) -> Mask:
        # The window's rim is never searched, so it stands for all that lies beyond.
        row, column = (
            np.rint(v).clip(0, n - 1) for v, n in zip((y, x), self.filter.shape, strict=True)
        )
        return self.searched[row.astype(int), column.astype(int)]
