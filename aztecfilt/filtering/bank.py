"""The kernels of a filter: one set for each regime of its noise."""

from dataclasses import replace

import numpy as np

from aztecfilt.filtering.kernels import Kernels, make_kernels
from aztecfilt.filtering.local_templates import widest_half
from aztecfilt.model.geometry import centred
from aztecfilt.model.records import Psf
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.regimes import Regimes
from aztecfilt.runtime.helpers import shared


class KernelBank:
    """`kernels` are in the order of the `regimes`. All have one precision."""

    def __init__(self, noise: NoiseModel, psf: Psf, kernels: list[Kernels] | None = None) -> None:
        """`kernels` are those of an earlier bank for the same noise and template."""
        self.noise = noise
        self.regimes = Regimes(noise, psf)
        self.kernels = kernels or _make_all(noise, psf, self.regimes)


def _make_all(noise: NoiseModel, psf: Psf, regimes: Regimes) -> list[Kernels]:
    distortion = noise.exposure.distortion
    made = shared(lambda regime: make_kernels(psf, noise, regime), regimes.each)
    dtype = np.result_type(*(each.dtype for each in made))
    # The local templates take as much memory as one more regime.
    blended = len(made) + 1 if distortion else len(made)
    kernels = [
        replace(
            each,
            inverse_correlation=gain * each.inverse_correlation,
            power_scale=gain * each.power_scale,
            dtype=dtype,
            blended=blended,
        )
        for each, gain in zip(made, map(regimes.gain, regimes.each), strict=True)
    ]
    # Margins are those of the first, so it is made as wide as any.
    first = kernels[0]
    reach = max(each.reach for each in made)
    kernels[0] = replace(
        first,
        template=centred(first.template, widest_half(first.half, distortion)),
        inverse_correlation=centred(first.inverse_correlation, reach),
    )
    return kernels
