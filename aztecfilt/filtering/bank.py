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

    def __init__(self, noise: NoiseModel, psf: Psf) -> None:
        self.noise = noise
        regimes = Regimes(noise, psf)
        self.regimes = regimes
        distortion = noise.exposure.distortion
        made = shared(lambda regime: make_kernels(psf, noise, regime), regimes.each)
        dtype = np.result_type(*(each.dtype for each in made))
        # The local templates take as much memory as one more regime.
        blended = len(made) + 1 if distortion else len(made)
        self.kernels: list[Kernels] = [
            replace(
                each,
                inverse_correlation=gain * each.inverse_correlation,
                power_scale=gain * each.power_scale,
                dtype=dtype,
                blended=blended,
            )
            for each, gain in zip(made, map(regimes.gain, regimes.each), strict=True)
        ]
        # Windows take their margins from the first kernels, so those are made as wide as any.
        first = self.kernels[0]
        reach = max(each.reach for each in made)
        self.kernels[0] = replace(
            first,
            template=centred(first.template, widest_half(first.half, distortion)),
            inverse_correlation=centred(first.inverse_correlation, reach),
        )
