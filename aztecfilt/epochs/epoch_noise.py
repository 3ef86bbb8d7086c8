"""An epoch's own noise, from its difference with the other epochs, in which the sky cancels.

With w for its weight and W for that of the mean m of all, (d − m)·√(W / (W − w)) has the noise of
the epoch alone. The one noise model is fitted to that, and the usual calibration gives its errors.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.detection.windows import Window
from aztecfilt.epochs.epoch import Epoch
from aztecfilt.epochs.steady_sky import SteadySky
from aztecfilt.filtering.bank import KernelBank
from aztecfilt.filtering.blend import BlendedFilter
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Filtered
from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.records import Field, Observation
from aztecfilt.model.settings import TRUSTED_COVERAGE, Settings
from aztecfilt.noise.model import StoredNoise
from aztecfilt.numerics.interpolation import derivatives
from aztecfilt.preparation.observation import prepare
from aztecfilt.reduction.calibration import coverage_from_noise
from aztecfilt.reduction.loop import separate
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.workspace import Workspace

# With less in common with the others, an epoch's noise is measured on its own map, sky and all.
_FEWEST_SHARED_BEAMS = 50


@dataclass(frozen=True, eq=False)
class EpochNoise:
    """The planes fill the epoch's box. `denominator`, `observed` and `clearance` are a `Scene`'s.

    `variance` is that of a point's flux, and is infinite where none is measured. `per_level` is the
    flux that a zero level of 1 would leave. `slope_variance` is that of the S/N, per pixel². The
    filter's `kernels` lack their `inverse_correlation`, which is large enough to wait on disk.
    """

    model: StoredNoise
    kernels: Kernels
    inverse_correlation: Plane
    slope_variance: float
    denominator: Plane
    variance: Plane
    per_level: Plane
    observed: Plane
    clearance: Plane

    def filter_on(self, epoch: Epoch, box: Box) -> BlendedFilter:
        kernels = replace(self.kernels, inverse_correlation=read(self.inverse_correlation))
        return BlendedFilter(
            KernelBank(self.model.on(epoch.observation), epoch.psf, [kernels]), box
        )


def measure_noise(
    epoch: Epoch, sky: SteadySky, settings: Settings, workspace: Workspace
) -> EpochNoise:
    """The epoch must be one of those in the `sky`."""
    own = epoch.observation
    difference = _own_noise(epoch, sky, settings, workspace)
    found = separate(difference, epoch.psf, None, replace(settings, sky="none"), workspace)
    model = found.noise.stored()

    # The filter covers all of the epoch, also where no other can be compared with it.
    map_filter = Filter(model.on(own), epoch.psf)
    map_filter.normalise(settings.tolerance, workspace)
    is_compared = read(difference.weight) > 0
    residual = read(found.solution.residual) * difference.scale * is_compared
    noise = replace(own, data=residual, offset=0.0, scale=difference.scale)
    signal = map_filter.apply(residual, noise.scale, workspace)
    predicted = map_filter.inverse_variance(noise.weight_scale, signal.dtype, workspace)
    filtered = Filtered(noise, map_filter, signal, predicted, 0.0, None, None)
    usable = is_compared & ~_is_disturbed(found.solution.disturbed, found.noise.quietest_area())
    coverage = coverage_from_noise(filtered, usable, workspace)

    whole = Box.whole(own.data.shape)
    window = Window(filtered, whole, settings.min_coverage, workspace, coverage=coverage)
    scene = window.scene
    variance = np.where(
        scene.searched, (scene.noise * window.unit) ** 2 / scene.denominator, np.inf
    )
    per_level = scene.filter.numerator(scene.filter.root > 0) / scene.denominator
    per_level /= map_filter.kernels.peak
    planes = (scene.denominator, variance, per_level, scene.observed, scene.clearance)
    # A model with no sky has one regime, and so one set of kernels.
    (kernels,) = map_filter.bank.kernels
    return EpochNoise(
        model,
        replace(kernels, inverse_correlation=np.empty((0, 0))),
        Pixels(kernels.inverse_correlation),
        _slope_variance(kernels),
        *(Pixels(each[window.inner].astype(np.float32)) for each in planes),
    )


def _slope_variance(kernels: Kernels) -> float:
    """Of a filtered map's S/N, per pixel². It is minus the curvature of its correlation."""
    middle = np.array([len(kernels.response) // 2], float)
    (table,) = derivatives(kernels.response, middle, middle, 2) / kernels.uniform_denominator
    return float(np.sqrt(table[0, 2] * table[2, 0] - table[1, 1] ** 2))


def _is_disturbed(disturbed: Plane, area: Box) -> Mask:
    """Only within the area that was searched. The strips along its cuts are marked too."""
    zone = np.zeros(disturbed.shape, bool)
    zone[area.slices] = read(disturbed, area) > 0
    return zone


def _own_noise(
    epoch: Epoch, sky: SteadySky, settings: Settings, workspace: Workspace
) -> Observation:
    own = epoch.observation
    weight = epoch.weight
    others = 1 - weight / np.maximum(sky.weight(epoch.box), np.finfo(np.float32).tiny)
    is_shared = (weight > 0) & (others > math.sqrt(np.finfo(np.float32).eps))
    if is_shared.any():
        # At another epoch's rim, the difference would hold little but that one's noise.
        is_shared &= others > TRUSTED_COVERAGE * np.median(others[is_shared])
    is_deep = read(own.fraction) > settings.min_coverage
    if np.count_nonzero(is_shared & is_deep) < _FEWEST_SHARED_BEAMS * epoch.psf.shape.area:
        return own
    signal: Floats = (epoch.values - sky.seen_by(epoch)) / np.sqrt(
        np.where(is_shared, others, np.nan)
    )
    field = Field(own.name, signal, weight, own.grid, distortion=own.distortion)
    return prepare(field, epoch.psf.shape, settings.tolerance, workspace)
