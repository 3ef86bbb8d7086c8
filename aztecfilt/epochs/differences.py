"""Each epoch less the steady sky, filtered, and how such maps are compared with one another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.epochs.epoch import Epoch
from aztecfilt.epochs.epoch_noise import EpochNoise
from aztecfilt.epochs.steady_sky import SteadySky
from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Box, Floats, Integers, Mask, Plane, Shape
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import BORDER, bilinear
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.shelf import Shelf

# An epoch that gives all but this share of the mean is as good as alone there.
_ALONE = 1e-4
_LEAST_RESPONSE = 0.05  # It is lower only at the very edge of a far deeper map.


@dataclass(frozen=True, eq=False)
class Difference:
    """`change` is the flux of a point in the epoch less the steady sky, and `sky` that in the sky.

    Both have passed through the epoch's filter, and fill its box.
    """

    epoch: Epoch
    noise: EpochNoise
    change: Plane
    sky: Plane

    @property
    def box(self) -> Box:
        return self.epoch.box


def difference_of(epoch: Epoch, noise: EpochNoise, sky: SteadySky, shelf: Shelf) -> Difference:
    kernels = noise.kernels
    linear = noise.filter_on(epoch, Box.whole(epoch.box.shape))
    steady = sky.seen_by(epoch)
    gain = 1 / (read(noise.denominator) * kernels.peak)
    response = _response(epoch, sky)
    planes = (
        linear.numerator((epoch.values - steady).astype(kernels.dtype)) * gain / response,
        linear.numerator(steady.astype(kernels.dtype)) * gain,
        read(noise.variance) / response,
        read(noise.observed) * response,
    )
    stored = shelf.put_aside([Pixels(each.astype(np.float32)) for each in planes])
    change, filtered_sky, variance, observed = stored
    noise = replace(noise, variance=variance, observed=observed)
    return Difference(epoch, noise, change, filtered_sky)


def _response(epoch: Epoch, sky: SteadySky) -> Floats:
    """The share of a point's change that the differences keep.

    Where the others have a hole or a poor pixel, the steady sky is mostly this epoch, so a change
    cancels. A difference has the weight w(W − w)/W, so the share is the mean of that under the
    template, over what the mean weights would give.
    """
    own = epoch.weight
    others = (sky.weight(epoch.box) - own).clip(0)
    contrast = own * others / np.maximum(own + others, np.finfo(np.float32).tiny)
    stamp = np.square(epoch.psf.shape.gaussian(reach=1.0))
    own, others, contrast = (fft.smooth(each, stamp) for each in (own, others, contrast))
    is_met = np.minimum(own, others) > _ALONE * own.max()
    response = np.ones(own.shape, np.float32)
    response[is_met] = contrast[is_met] * (1 / own[is_met] + 1 / others[is_met])
    return response.clip(_LEAST_RESPONSE, 1)


def scene_of(epoch: Epoch, noise: EpochNoise, box: Box, flux: Floats, variance: Floats) -> Scene:
    """For the fitter, from a filtered map of this `box` of an epoch. Amplitudes are fluxes.

    The variance is infinite where no source may lie.
    """
    dtype = noise.kernels.dtype
    denominator = read(noise.denominator, box).astype(dtype)
    denominator[denominator <= 0] = 1
    is_known = np.isfinite(variance)
    searched = np.zeros(box.shape, bool)
    inner = (slice(BORDER + 1, -BORDER - 1),) * 2
    searched[inner] = is_known[inner]
    rms = np.sqrt(variance * denominator)
    rms[~is_known] = np.median(rms[is_known]) if is_known.any() else 1
    return Scene(
        noise.filter_on(epoch, box),
        flux * denominator,
        denominator,
        rms.astype(dtype),
        searched,
        read(noise.observed, box),
        read(noise.clearance, box),
    )


def is_measured(variance: Floats, places: Sources) -> Mask:
    """`places` are in the pixels of the variance's own map, and may lie beyond it."""
    height, width = variance.shape
    inside = (np.minimum(places.x, places.y) > BORDER) & (places.x < width - 1 - BORDER)
    inside &= places.y < height - 1 - BORDER
    inside[inside] = np.isfinite(variance[places[inside].pixels])
    return inside


def flux_at(flux: Floats, denominator: Floats, places: Sources) -> Floats:
    """As the fitter reads it: N is smooth across an edge, though N/D is not."""
    numerator = places.gradients(flux * denominator, FLUX)[:, 0]
    return numerator / bilinear(denominator, places.x, places.y)


@dataclass(frozen=True, eq=False)
class MeanChange:
    """The weighted mean of the epochs' changes, with its `weight` and their `count`.

    Near 0, it holds whatever they share: the noise and the errors of the steady sky itself.
    """

    mean: Floats
    weight: Floats
    count: Integers

    @classmethod
    def empty(cls, shape: Shape) -> "MeanChange":
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int32))

    def add(self, box: Box, change: Floats, variance: Floats) -> None:
        at = box.slices
        weight = 1 / variance
        self.weight[at] += weight
        self.count[at] += weight > 0
        self.mean[at] += (change - self.mean[at]) * weight / np.maximum(self.weight[at], 1e-300)

    def pulls(self, box: Box, change: Floats, variance: Floats) -> Floats:
        """An epoch's departure from all the others, in σ. It is 0 where it has none to meet."""
        weight = 1 / variance
        others = 1 - weight / np.maximum(self.weight[box.slices], 1e-300)
        precision = weight / np.where(others > _ALONE, others, np.inf)
        return ((change - self.mean[box.slices]) * np.sqrt(precision)).astype(np.float32)


def mean_sky(differences: Sequence[Difference], shape: Shape) -> tuple[Floats, Floats]:
    """The filtered steady sky, and the weight that the noise alone gives it."""
    total = MeanChange.empty(shape)
    for each in differences:
        total.add(each.box, read(each.sky), read(each.noise.variance))
    return total.mean.astype(np.float32), total.weight.astype(np.float32)
