"""One window of a map, ready for sources to be fitted to it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from aztecfilt.filtering import fft
from aztecfilt.filtering.blend import BlendedFilter, filter_on
from aztecfilt.filtering.interpolation import BORDER, bilinear
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.filtering.levels import filter_margin, kernels_of
from aztecfilt.filtering.preparation import scaled
from aztecfilt.model.geometry import BeamShape, as_matrices
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import Calibrated, Filtered, FilterModel
from aztecfilt.runtime.planes import read
from aztecfilt.sources.components import Sources
from aztecfilt.sources.modes import PATCH_RADIUS, Modes, modes_of
from aztecfilt.sources.neighbours import marked
from aztecfilt.sources.response import Response, response_of

# Under this share of a source's f², the rounding of D would show in its error.
_FAINTEST_WINGS = 1e-4
# Under this share, what holds for evenly covered sources is no longer a fair approximation.
MOSTLY_OBSERVED = 0.5
# In FWHM. A source further away than this no longer moves a fit.
_NEIGHBOURHOOD = 8
# In FWHM. A source centred this far into a gap still has half of its peak on observed pixels.
_BRIDGED = 0.5
_NEGLIGIBLE_SNR = 0.003  # A few dozen such errors in the residual move no result.
# Six points that have the second moments of a unit Gaussian.
_HEXAGON = np.sqrt(2) * np.array([f(np.arange(6) * np.pi / 3) for f in (np.cos, np.sin)])


@dataclass(frozen=True, eq=False)
class Scene:
    """`numerator` is N of the data, and `denominator` is D.

    `noise` is the true rms of N/√D, and `searched` is where a source may lie. That must keep
    `BORDER` pixels from the window's edges, and D and the noise must be positive there.
    `observed` is the share of a source's f² that falls on observed pixels. `halos` is a part of N
    that the fit leaves aside.
    """

    filter: BlendedFilter
    numerator: Floats
    denominator: Floats
    noise: Floats
    searched: Mask
    observed: Floats
    halos: Floats | None = None

    @classmethod
    def build(
        cls,
        linear: BlendedFilter,
        data: Floats,
        denominator: Floats,
        noise: Floats,
        searched: Mask,
        gap_variance: Callable[[BlendedFilter], Floats] | None = None,
    ) -> Self:
        """D and the noise are carried into gaps, so that missing pixels cannot hide a source.

        `gap_variance` gives what missing pixels add to Var(N), which grows fast inside a hole.
        """
        kernels, known = linear.kernels, (denominator > 0) & (noise > 0)
        rough = np.maximum(linear.rough_denominator, 1e-30)
        # D itself falls steeply into a gap, but its ratio to the rough one hardly changes.
        layers = np.stack([denominator / rough, noise, searched]).astype(kernels.dtype)
        observed = fft.smooth(known.astype(kernels.dtype), kernels.template**2)
        holes = _small_holes(known, observed)
        added = (
            gap_variance(linear)
            if gap_variance and (observed[holes] < MOSTLY_OBSERVED).any()
            else 0
        )
        layers[1] /= np.sqrt(1 + added / np.where(known, denominator, 1))
        _bridge_gaps(layers, known, kernels.beam.pixels(_BRIDGED), holes)
        layers[0] *= rough
        layers[1] *= np.sqrt(1 + added / np.where(layers[0] > 0, layers[0], np.inf))
        allowed = np.zeros(known.shape, bool)
        inner = (slice(BORDER + 1, -BORDER - 1),) * 2
        allowed[inner] = layers[2][inner] > 0.5
        # Far from data the values are never used, but must be harmless.
        layers[:2][layers[:2] <= 0] = 1
        return cls(linear, linear.numerator(data), layers[0], layers[1], allowed, observed)

    @property
    def beam(self) -> BeamShape:
        return self.filter.kernels.beam

    @property
    def responses(self) -> list[Response]:
        """One for each of the filter's levels."""
        return [response_of(part.kernels) for part in self.filter.parts]

    @property
    def response(self) -> Response:
        """That of the deepest level, which rings the most."""
        return self.responses[0]

    @property
    def modes(self) -> Modes:
        return self.patch_modes(PATCH_RADIUS)

    def patch_modes(self, radius_fwhm: int) -> Modes:
        return modes_of(tuple(part.kernels for part in self.filter.parts), radius_fwhm)

    def mix(self, sources: Sources) -> Floats:
        """[level, source]: the share of each source's D that each level gives."""
        if len(parts := self.filter.parts) == 1:
            return np.ones((1, len(sources)))
        shares = np.array([bilinear(share, sources.x, sources.y) for share in self.filter.shares])
        shares = shares.clip(0) * np.c_[[part.kernels.uniform_denominator for part in parts]]
        return shares / shares.sum(axis=0)

    def blended(self, sources: Sources, quantity: Callable[[Response], Floats]) -> Floats:
        """[source, ...]: a quantity of each level's response, mixed as at each source.

        It is either one matrix, or one for each source.
        """
        mix = self.mix(sources)[:, :, None, None]
        return np.sum(
            [share * quantity(each) for share, each in zip(mix, self.responses, strict=True)],
            axis=0,
        )

    def response_at(self, sources: Sources) -> Response:
        """That of the level that counts most for these sources together."""
        return self.responses[int(np.argmax(self.mix(sources).sum(axis=1)))]

    @cached_property
    def gain(self) -> Floats:
        """Turns N into S/N where sources are searched for, and into 0 elsewhere."""
        return self.searched * self.gain_everywhere

    @cached_property
    def gain_everywhere(self) -> Floats:
        return 1 / (np.sqrt(self.denominator) * self.noise)

    def with_noise(self, factor: float) -> Self:
        return replace(self, noise=self.noise * factor)

    def impulses(self, sources: Sources) -> Floats:
        return sources.impulses(self.filter.shape, self.filter.kernels.dtype)

    def change(self, impulses: Floats) -> Floats:
        """N of a change to the model, without the far wings that could not show."""
        return self.filter.response(impulses, _NEGLIGIBLE_SNR * self._least_error)

    def less(self, residual: Floats, impulses: Floats) -> Floats:
        """The residual once these impulses have joined the model."""
        change = self.change(impulses)
        return np.subtract(residual, change, out=change)

    @cached_property
    def _least_error(self) -> float:
        return 1 / float((self.gain * self.denominator).max() or np.inf)

    def residual(self, sources: Sources) -> Floats:
        """N of the data less these sources."""
        numerator = self.numerator if self.halos is None else self.numerator - self.halos
        if not len(sources):
            return numerator
        return numerator - self.filter.response(self.impulses(sources))

    def depth(self, sources: Sources) -> Floats:
        """√D at each source. A Gaussian at the rim has that of the deeper pixels that it covers."""
        square, wide = bilinear(self.denominator, sources.x, sources.y), sources.is_gaussian
        if wide.any():
            axes = np.linalg.cholesky(as_matrices(self.beam.extent + sources.extent[wide]))
            dx, dy = np.moveaxis(axes @ _HEXAGON, 1, 0)
            x, y = sources.x[wide, None] + dx, sources.y[wide, None] + dy
            around = bilinear(self.denominator, x, y) * self.allows(x, y)
            square[wide] = np.maximum(square[wide], around.mean(axis=1))
        return np.sqrt(square)

    def error(self, sources: Sources) -> Floats:
        """The error that the amplitude of a lone point would have at each source's depth."""
        return bilinear(self.noise, sources.x, sources.y) / self.depth(sources)

    def snr(self, sources: Sources) -> Floats:
        """Each one's S/N in a filter matched to its own shape, whatever its sign."""
        snr, wide = sources.strength / self.error(sources), sources.is_gaussian
        if wide.any():
            own = self.modes.correlation(self.mix(sources[wide]), 2 * sources.extent[wide])
            snr[wide] *= np.sqrt(own[:, 0, 0])
        return snr

    def is_cut(self, sources: Sources) -> Mask:
        """Which sources have lost most of their weight to missing pixels."""
        return bilinear(self.observed, sources.x, sources.y) < MOSTLY_OBSERVED

    def allows(self, x: Floats, y: Floats) -> Mask:
        # The window's rim is never searched, so it stands for all that lies beyond.
        row, column = (
            np.rint(v).clip(0, n - 1) for v, n in zip((y, x), self.filter.shape, strict=True)
        )
        return self.searched[row.astype(int), column.astype(int)]


def scene_margin(kernels: Kernels) -> int:
    """A tile's margin must hold the neighbours of its sources, and all that affects those."""
    return filter_margin(kernels) + kernels.beam.pixels(_NEIGHBOURHOOD)


def scene_box(core: Box, shape: tuple[int, ...], kernels: Kernels) -> Box:
    return core.grown(scene_margin(kernels)).clipped(shape).grown(BORDER + 1)


def scene_of(
    maps: Filtered | Calibrated,
    coverage: Plane,
    box: Box,
    lowest_coverage: float,
    sign: int = 1,
    gap_variance: Callable[[BlendedFilter], Floats] | None = None,
) -> Scene:
    """`coverage` is the true 1/variance. Amplitudes in the scene are in units of `scene_unit`."""
    model, kernels = maps.model, kernels_of(maps.model)
    observation = model.observation
    denominator = read(maps.denominator, box)
    weight = scaled(coverage, box, scene_unit(model) ** 2, kernels.dtype)
    return Scene.build(
        filter_on(model, box),
        scaled(observation.data, box, sign / observation.scale, kernels.dtype),
        denominator,
        np.sqrt(denominator / np.where(weight > 0, weight, np.inf)),
        read(observation.fraction, box) >= lowest_coverage,
        gap_variance,
    )


def scene_unit(model: FilterModel) -> float:
    return model.observation.scale / kernels_of(model).peak


def _small_holes(known: Mask, observed: Floats) -> Mask:
    """Gaps in which a source would show its wings wherever it lay, as a blanked core does."""
    labels, count = ndimage.label(~known)
    return ~marked(count + 1, np.append(labels[observed < _FAINTEST_WINGS], [0, labels[0, 0]]))[
        labels
    ]


def _bridge_gaps(layers: Floats, known: Mask, depth: int, holes: Mask) -> None:
    """Spread the mean of known neighbours `depth` pixels into the gaps, and all through `holes`."""
    layers *= known
    height, width = known.shape
    flat, state = layers.reshape(len(layers), -1), known.ravel().copy()
    steps = np.array([-1, 1, -width, width])
    shore = np.zeros_like(known)
    shore[1:-1, 1:-1] = known[:-2, 1:-1] | known[2:, 1:-1] | known[1:-1, :-2] | known[1:-1, 2:]
    front = np.flatnonzero(shore & ~known)
    for step in itertools.count():
        front = front if step < depth else front[holes.ravel()[front]]
        if not len(front):
            break
        around = front[:, None] + steps
        flat[:, front] = flat[:, around].sum(axis=2) / state[around].sum(axis=1)
        state[front] = True
        front = np.unique(around[~state[around]])
        y, x = np.divmod(front, width)
        front = front[(y > 0) & (y < height - 1) & (x > 0) & (x < width - 1)]
