"""The filter of a whole map: the fit of one template at every pixel, under one noise model."""

import threading
from typing import Any, Self

import numpy as np

from aztecfilt.filtering.bank import KernelBank
from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.denominator_map import denominator_map
from aztecfilt.filtering.gaps import Gaps
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.images import Box, Floats, Plane, WritablePlane
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.model import NoiseModel
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.runtime.planes import read, scaled
from aztecfilt.runtime.workspace import Workspace


class Filter:
    """The `method` "matched" counts every observed pixel alike, as the paper's filter B does.

    The filter caches its kernels and its D. A pickled one takes along only D, since the rest is
    quick to make again.
    """

    def __init__(
        self,
        noise: NoiseModel,
        psf: Psf,
        method: str = "optimal",
        denominator: Plane | None = None,
    ) -> None:
        self.noise = noise
        self.psf = psf
        self.method = method
        self.shape = noise.exposure.weight.shape
        self.grid = noise.exposure.grid
        self._denominator = denominator
        self._bank: KernelBank | None = None
        self._gaps_of_whole_map: Gaps | None = None
        # Without this, two threads would each make their own kernels, and caches to go with them.
        self._bank_lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        denominator = None if self._denominator is None else read(self._denominator)
        return type(self), (self.noise, self.psf, self.method, denominator)

    @property
    def bank(self) -> KernelBank:
        with self._bank_lock:
            self._bank = self._bank or KernelBank(self.noise, self.psf)
            return self._bank

    @property
    def kernels(self) -> Kernels:
        """The kernels of the deepest regime. No other regime's are wider."""
        return self.bank.kernels[0]

    def on(self, box: Box, weight: Floats | None = None) -> BlendedFilter:
        """The filter on one window. A `weight` takes the place of the map's own there."""
        return BlendedFilter(self.bank, box, weight, unweighted=self.method == "matched")

    @property
    def bordered(self) -> Box:
        """The whole map with the border that the search for sources adds."""
        return Box.whole(self.shape).grown(BORDER + 1)

    def gaps_on(self, box: Box, workspace: Workspace) -> Gaps:
        """The gaps of a window. Every stage needs those of a one-tile map, so they are cached."""
        if not (workspace.has_spare_memory and box == self.bordered):
            return Gaps(self.on(box))
        self._gaps_of_whole_map = self._gaps_of_whole_map or Gaps(self.on(box))
        return self._gaps_of_whole_map

    def normalise(self, tolerance: float, workspace: Workspace) -> float:
        """Work out D to this relative error. Returns the largest error that was found."""
        self._denominator, error = denominator_map(self.bank, self.on, tolerance, workspace)
        return error

    @property
    def denominator(self) -> Plane:
        """D for the map's relative weights. It is 0 where a flux cannot be measured."""
        if self._denominator is None:
            self.normalise(Settings.tolerance, Workspace(1))
        assert self._denominator is not None
        return self._denominator

    def apply(self, image: Plane, scale: float = 1.0, workspace: Workspace | None = None) -> Plane:
        """N/D: the amplitude of a point fitted at each pixel, or NaN where there can be none.

        NaN in the image counts as 0. Its values should be within some decades of `scale`.
        """
        workspace = workspace or Workspace(1)
        kernels = self.kernels
        denominator = self.denominator
        dtype = np.result_type(image.dtype, np.float32)
        result: WritablePlane = workspace.plane(self.shape, dtype)

        def fill(core: Box) -> None:
            box = core.grown(kernels.margin).clipped(self.shape)
            numerator = self.on(box).numerator(scaled(image, box, 1 / scale, kernels.dtype))
            gain = flux_gain(denominator[core.slices], scale / kernels.peak, dtype)
            result[core.slices] = numerator[core.within(box)] * gain

        workspace.over_tiles(fill, self.shape, kernels.margin, kernels.memory_load)
        return result

    def inverse_variance(self, weight_scale: float, dtype: np.dtype, workspace: Workspace) -> Plane:
        """1/variance of `apply`'s result, if the true weights are this scale × the map's."""
        kernels = self.kernels
        result = workspace.plane(self.shape, dtype)

        def fill(core: Box) -> None:
            values = self.denominator[core.slices].astype(float) * weight_scale * kernels.peak**2
            if self.method == "matched" or not self.noise.follows_weights:
                box = core.grown(kernels.margin).clipped(self.shape)
                values /= self.on(box).variance_ratio()[core.within(box)]
            result[core.slices] = values

        workspace.over_tiles(fill, self.shape, kernels.margin, kernels.memory_load)
        return result

    def gap_variance(self, core: Box, workspace: Workspace) -> Floats:
        """`Gaps.variance` in one tile. Only the part that some gap reaches is worked on."""
        margin = self.kernels.margin
        total = np.zeros(core.shape, self.kernels.dtype)
        missing = read(self.noise.exposure.weight, core.grown(margin)) == 0
        if not missing.any():
            return total
        gaps = Box.around(missing.any(axis=1), missing.any(axis=0))
        reached = gaps.moved(core.x0 - margin, core.y0 - margin).grown(margin).overlap(core)
        box = reached.grown(margin).clipped(self.shape)
        if reached == Box.whole(self.shape):
            box = self.bordered
        variance = self.gaps_on(box, workspace).variance(workspace)
        total[reached.within(core)] = variance[reached.within(box)]
        return total


def flux_gain(denominator: Floats, factor: float, dtype: np.dtype) -> Floats:
    """What turns N into a flux: `factor` over D, and NaN where D is 0."""
    return factor / np.where(denominator > 0, denominator, np.nan).astype(dtype)
