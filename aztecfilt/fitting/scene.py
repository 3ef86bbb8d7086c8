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

# These three are limits on the share of a source's f² (its squared template) on observed pixels.
_WHOLE = 0.99  # Below this, ρ no longer gives the source's own block of the normal matrix.
_AT_GAP = 0.8  # Below this, the source lies at an edge or a hole.
_MOSTLY_OBSERVED = 0.5  # Below this, it cannot show its shape.
# In FWHM. A source centred this far into a gap still has half of its peak on observed pixels.
_BRIDGED = 0.5
_CLEAR = 1.25  # This many of its FWHM from its centre, a Gaussian is down to a hundredth.
_NEGLIGIBLE_SNR = 0.003  # A few dozen such errors in the residual move no result.
# Six points, as x + iy in units of σ, that have the second moments of a Gaussian.
_HEXAGON = np.sqrt(2) * np.exp(2j * np.pi * np.arange(6) / 6)


@dataclass(frozen=True, eq=False)
class Scene:
    """The images that a fit needs, all in the window's pixels.

    Attributes:
        numerator: N of the data.
        denominator: D.
        noise: The true rms of N/√D.
        searched: Where a source may lie. It keeps `BORDER` pixels from the window's edges, and D
            and the noise are positive there.
        observed: The share of a source's f² that falls on observed pixels.
        clearance: The distance in FWHM to the nearest edge or hole.
        leak: The map's `slow_leak`: what sky on large scales adds to N at the gaps.
        local_excess: The factor in `noise` that was measured only on the residual nearby.
        known_blocks: A cache for `weighted_blocks`.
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
        """Filter the data, and extend D and the noise into gaps so that those hide no source.

        `gap_variance` gives what missing pixels add to Var(N), which grows fast inside a hole.
        """
        kernels = linear.kernels
        known = (denominator > 0) & (noise > 0)
        rough = np.maximum(linear.rough_denominator, 1e-30)
        # D itself falls steeply into a gap, but its ratio to the rough one hardly changes.
        layers = np.stack([denominator / rough, noise, searched], dtype=kernels.dtype)
        # These are views, which change along with the layers.
        bridged_denominator, bridged_noise, bridged_searched = layers
        if leak is not None:
            # The leak passes through 0 between its lobes, but a source there overlaps both.
            leak_variance = 1 + leak**2 / np.where(known, denominator, np.inf)
            nearby = ndimage.maximum_filter(leak_variance, 2 * kernels.beam.pixels(0.25) + 1)
            bridged_noise *= np.sqrt(nearby / leak_variance)
        observed = fft.smooth(known.astype(kernels.dtype), kernels.template**2)
        holes = small_holes(known, observed)
        can_hide_source = holes.any() and (observed[holes] < _MOSTLY_OBSERVED).any()
        # The gaps' own variance is not smooth, so it is taken out and put back after the bridging.
        added = gap_variance() if gap_variance and can_hide_source else None
        if added is not None:
            bridged_noise /= np.sqrt(1 + added / np.where(known, denominator, 1))
        bridge_gaps(layers, known, kernels.beam.pixels(_BRIDGED), holes)
        bridged_denominator *= rough
        if added is not None:
            positive = np.where(bridged_denominator > 0, bridged_denominator, np.inf)
            bridged_noise *= np.sqrt(1 + added / positive)
        allowed = np.zeros(known.shape, bool)
        inner = np.s_[BORDER + 1 : -BORDER - 1, BORDER + 1 : -BORDER - 1]
        allowed[inner] = bridged_searched[inner] > 0.5
        # Far from data the values are never used, but must be harmless.
        bridged_denominator[bridged_denominator <= 0] = 1
        bridged_noise[bridged_noise <= 0] = 1
        clearance = ndimage.distance_transform_cdt(observed > _AT_GAP).astype(kernels.dtype)
        clearance /= kernels.beam.fwhm
        return cls(
            filter=linear,
            numerator=linear.numerator(data),
            denominator=bridged_denominator,
            noise=bridged_noise,
            searched=allowed,
            observed=observed,
            clearance=clearance,
            leak=leak,
        )

    @property
    def beam(self) -> BeamShape:
        return self.filter.kernels.beam

    @cached_property
    def correlation(self) -> Correlation:
        return Correlation(tuple(part.kernels for part in self.filter.parts))

    def mix(self, sources: Sources) -> Floats:
        """The share of each source's D that each part of the filter gives, as [source, part]."""
        if len(parts := self.filter.parts) == 1:
            return np.ones((len(sources), 1))
        shares = np.column_stack([part.share_at(sources.x, sources.y) for part in parts]) + 1e-30
        shares *= [part.kernels.uniform_denominator for part in parts]
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def gain(self) -> Floats:
        """The factor that turns N into S/N. It is 0 where sources are not searched for."""
        return self.searched * self.gain_everywhere

    @cached_property
    def gain_everywhere(self) -> Floats:
        return 1 / (np.sqrt(self.denominator) * self.noise)

    def impulses(self, sources: Sources) -> Floats:
        return sources.impulses(self.filter.shape, self.filter.kernels.dtype)

    def response(self, sources: Sources) -> Floats:
        return self.response_to(self.impulses(sources))

    def response_to(self, impulses: Floats) -> Floats:
        """N of these impulses, without the far wings that are too faint to matter."""
        return self.filter.response(impulses, _NEGLIGIBLE_SNR * self._least_error)

    @cached_property
    def _least_error(self) -> float:
        return 1 / float((self.gain * self.denominator).max() or np.inf)

    def depth(self, sources: Sources) -> Floats:
        """√D at each source. A Gaussian takes the mean D under it, if that is higher."""
        square = bilinear(self.denominator, sources.x, sources.y)
        wide = sources.is_gaussian
        if wide.any():
            x, y = self.ring(sources[wide], _HEXAGON)
            around = bilinear(self.denominator, x, y) * self.allows(x, y)
            square[wide] = np.maximum(square[wide], around.mean(axis=1))
        return np.sqrt(square)

    def ring(self, sources: Sources, places: Transform) -> tuple[Floats, Floats]:
        """x and y, as [source, place], of offsets that are given as x + iy in each source's σ."""
        axes = np.linalg.cholesky(as_matrices(self.beam.extent + sources.extent))
        dx, dy = np.moveaxis(axes @ [places.real, places.imag], 1, 0)
        return sources.x[:, None] + dx, sources.y[:, None] + dy

    def own_blocks(self, sources: Sources) -> Floats:
        """Each source's JᵀWJ under even coverage, over D, as [source, 6, 6]."""
        slopes = self.correlation.centre(self.mix(sources), 2 * sources.extent, 4)
        blocks = normal_blocks(slopes, GAUSSIAN)
        wide = sources.is_gaussian
        # For a very narrow or very wide source, the error of ρ's fit can outweigh a small term.
        blocks[wide] = positive_definite(blocks[wide])
        return blocks

    def noise_at(self, sources: Sources) -> Floats:
        return bilinear(self.noise, sources.x, sources.y)

    def error(self, sources: Sources) -> Floats:
        """The error that the amplitude of a lone point would have at each source's depth."""
        return self.noise_at(sources) / self.depth(sources)

    def snr(self, sources: Sources) -> Floats:
        """Each source's |S/N| in a filter that is matched to its own shape."""
        snr = np.abs(sources.amplitude) / self.error(sources)
        wide = sources.is_gaussian
        own = self.correlation.centre(self.mix(sources[wide]), 2 * sources.extent[wide])
        snr[wide] *= np.sqrt(own[:, 0].clip(0))
        return snr

    def leak_factor(self, chi2: Floats, places: Sources, change: Sequence[Sources]) -> Floats:
        """The factor by which sky that leaks in at the gaps inflates the Δχ² of each change.

        The change at each place is the sum of one source from each list in `change`. The noise
        already allows for what leaks into a point, so only the leak beyond that counts.
        """
        if (leak := self.leak) is None:
            return np.ones(len(places))
        gathered = sum(each.amplitude * each.gradients(leak, FLUX)[:, 0] for each in change)
        allowed = (leak[places.pixels] / self.depth(places)) ** 2
        share = (gathered / self.noise_at(places)) ** 2 / np.maximum(chi2, 1)
        return np.maximum((1 + share) / (1 + allowed), 1)

    def is_at_gap(self, sources: Sources) -> Mask:
        """Which sources overlap an edge or a hole, so that their coverage is not even."""
        cut = sources.is_gaussian & (sources.widths(self.beam) > self.room(sources))
        return cut | (self.observed[sources.pixels] < _WHOLE)

    def room(self, sources: Sources) -> Floats:
        """The width, over the beam's, up to which each source would keep clear of the gaps."""
        return self.clearance[sources.pixels] / _CLEAR

    def is_cut(self, sources: Sources) -> Mask:
        """Which sources have lost most of their weight to missing pixels."""
        return bilinear(self.observed, sources.x, sources.y) < _MOSTLY_OBSERVED

    def is_at_rim(self, sources: Sources) -> Mask:
        """Which sources lie within a pixel of the end of the searched area."""
        x = sources.x[:, None] + [-1, -1, 1, 1]
        y = sources.y[:, None] + [-1, 1, -1, 1]
        return ~np.asarray(self.allows(x, y).all(axis=1))

    def allows(self, x: Floats, y: Floats) -> Mask:
        """Which positions lie in the searched area."""
        # The window's rim is never searched, so it stands for all that lies beyond.
        height, width = self.filter.shape
        row = np.rint(y).clip(0, height - 1).astype(int)
        column = np.rint(x).clip(0, width - 1).astype(int)
        return self.searched[row, column]
