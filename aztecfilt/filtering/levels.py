"""The filter for noise of several terms: the instrument's, which falls as 1/w, and the sky's.

Where the weight is w and the cirrus has the level a, the noise has the spectrum V²/w + S + aC, so
the best filter changes from place to place. A few filters are made, each for one level of w and a,
and their N and D are blended with shares φ:

    N = Σ_j φ_j N_j        D = Σ_j φ_j D_j

Any such blend gives an unbiased N/D. With no sky term there is one level: the paper's filter.
"""

import functools
import threading
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.filtering.kernels import Kernels, make_kernels
from aztecfilt.filtering.local_templates import widest_half
from aztecfilt.filtering.power import INSTRUMENT, Level
from aztecfilt.filtering.terms import Ladder, Terms, weight_shares
from aztecfilt.model.distortion import Distortion
from aztecfilt.model.geometry import PixelGrid, centred
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Cirrus, FilterModel, Observation, Psd, Psf
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import spread
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import read

# The shares follow the noise smoothed over this many FWHM, which keeps N as smooth as the beam.
_BLEND_WIDTH = 2.0
_making = threading.Lock()


@dataclass(frozen=True, eq=False)
class Levels:
    """The `kernels` for each of the `levels`: by falling weight, and then by rising cirrus."""

    kernels: list[Kernels]
    levels: list[Level]
    terms: Terms | None = None
    ladder: Ladder | None = None

    def pixel_weights(self, weight: Floats, cirrus: Floats | float) -> Floats:
        """One over each pixel's whole variance. 1/w alone would imprint its pattern on the sky."""
        if not self.terms:
            return weight
        sky = self.terms.sky_variance(cirrus)
        return weight * (1 + sky) / (1 + sky * weight)

    def local_weight(self, weight: Floats, fitted: Floats) -> Floats:
        """That of the noise around each pixel, where the pixels count as `fitted` says."""
        stamp = self.kernels[0].beam.gaussian(_BLEND_WIDTH, reach=1.3)
        variance = fitted / np.maximum(weight, 1e-9)
        # Rounding is all that is left far from the data, where the shallowest level is as good.
        return np.maximum(fft.smooth(fitted, stamp), 1e-9) / np.maximum(
            fft.smooth(variance, stamp), 1e-5
        )

    def shares(self, weight: Floats, cirrus: Floats | float) -> list[Floats]:
        """φ of each level, given the `local_weight`."""
        clear = np.array([level.weight for level in self.levels if not level.cirrus])
        dtype = self.kernels[0].dtype
        shares = list(weight_shares(clear, weight).astype(dtype)) if len(clear) > 1 else []
        if not (ladder := self.ladder):
            return shares
        rung = ladder.rung(cirrus * weight / ladder.weight).astype(dtype)
        none, *some = ((1 - np.abs(rung - n)).clip(0) for n in range(len(ladder.cirrus) + 1))
        return ([share * none for share in shares] or [none]) + some


def cirrus_in(cirrus: Cirrus | None, box: Box) -> Floats | float:
    """Its level at each pixel."""
    return 0.0 if cirrus is None else spread(cirrus.level, cirrus.side, box)


def levels_of(model: FilterModel) -> Levels:
    observation, psd = model.observation, model.psd
    deepest = 1.0 if psd.sky_power is None else _deepest(observation)
    grid, double = observation.grid, observation.double_precision
    # Two threads would each make their own, and then all that is cached for those.
    with _making:
        return _levels(model.psf, psd, grid, observation.distortion, double, deepest)


def kernels_of(model: FilterModel) -> Kernels:
    """Those of the deepest level. All share its precision, and none is wider."""
    return levels_of(model).kernels[0]


def filter_margin(kernels: Kernels) -> int:
    """No pixel further away than this affects N or D."""
    return kernels.half + kernels.reach


def _deepest(observation: Observation) -> float:
    some = read(observation.weight, observation.sample)[::3, ::3]
    return float(np.percentile(some[some > 0], 97))


@functools.lru_cache(maxsize=4)
def _levels(
    psf: Psf, psd: Psd, grid: PixelGrid, distortion: Distortion | None, double: bool, deepest: float
) -> Levels:
    levels, terms, ladder, gains = [INSTRUMENT], None, None, [1.0]
    if psd.sky_power is not None:
        terms = Terms(psf, psd, grid)
        levels = [Level(weight) for weight in terms.fewest_weights(deepest)]
        if psd.cirrus:
            ladder = terms.ladder(deepest, float(psd.cirrus.level.max()))
            levels += [Level(deepest, cirrus) for cirrus in ladder.cirrus]
        gains = [terms.gain(level) for level in levels]
    made = shared(functools.partial(make_kernels, psf, psd, grid, double), levels)
    reach, dtype = max(each.reach for each in made), np.result_type(*(each.dtype for each in made))
    kernels = [
        replace(
            each,
            inverse_correlation=gain * each.inverse_correlation,
            power_scale=gain * each.power_scale,
            dtype=dtype,
            levels=len(made) + bool(distortion),  # The local templates weigh as one more.
        )
        for each, gain in zip(made, gains, strict=True)
    ]
    # Margins are those of the first, so it is as wide as any.
    first = kernels[0]
    kernels[0] = replace(
        first,
        template=centred(first.template, widest_half(first.half, distortion)),
        inverse_correlation=centred(first.inverse_correlation, reach),
    )
    return Levels(kernels, levels, terms, ladder)


def sky_share(model: FilterModel) -> float:
    """The sky's share of a flux's variance where the map is deepest, under its usual cirrus."""
    terms, observation = Terms(model.psf, model.psd, model.observation.grid), model.observation
    cirrus = np.median(cirrus_in(model.psd.cirrus, observation.sample))
    level = Level(_deepest(observation), float(cirrus))
    instrument, sky = terms.variances(terms.inverse_power(level), level)
    return sky / (instrument + sky)
