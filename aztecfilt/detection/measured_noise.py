"""A scene's noise from its own residual, for the searches that come before the calibration.

Among clouds, or at a rim that is worse than its weights say, hundreds of peaks would pass for
sources under one width for the whole map. They are the noise there, and each one that is kept or
dropped would move the spectrum.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.scene import Scene
from aztecfilt.model.images import Floats, Mask
from aztecfilt.noise.local_variance import LocalVariance
from aztecfilt.numerics.robust import robust_width

_ROUNDING = 1e-5  # of the highest S/N, in single precision
_WIDTH = 7.5  # FWHM. That holds enough beams to outnumber those of one bright source.
_CHANCE_SIGMAS = 4  # A local variance counts only as far as it is beyond so much chance.


class MeasuredNoise:
    """Gives a fit of this scene the noise that its residual shows. The `deep` pixels set that.

    `excess` is the factor by which the last fit was noisier still around each pixel.
    """

    def __init__(self, scene: Scene, deep: Mask) -> None:
        self._noise, self._gain, self._deep = scene.noise, scene.gain, deep
        self.excess: Floats | float = 1.0

    def __call__(self, fit: Fit) -> Fit:
        scene, snr = fit.scene, fit.residual * self._gain
        # A noiseless map has no width, and its rounding errors are not sources.
        floor = _ROUNDING * float(np.abs(scene.numerator * self._gain).max())
        width = max(robust_width(snr[self._deep]), floor) or 1.0
        self.excess = _local_excess(snr / width, scene)
        return replace(fit, scene=replace(scene, noise=self._noise * (width * self.excess)))

    def without_excess(self, fit: Fit) -> Fit:
        """Against this noise a bright source's misfit shows, and is not taken for a cloud."""
        return replace(fit, scene=replace(fit.scene, noise=fit.scene.noise / self.excess))


def _local_excess(snr: Floats, scene: Scene) -> Floats | float:
    """The factor by which the S/N is surely wider than 1 around each pixel."""
    local = LocalVariance(snr**2, scene.searched, scene.beam, 1 / scene.beam.area, True)
    variance, number = local.over(_WIDTH)
    variance /= 1 + _CHANCE_SIGMAS * np.sqrt(2 / number)
    return 1.0 if variance.max() <= 1 else local.at_samples(np.sqrt(np.maximum(variance, 1)))
