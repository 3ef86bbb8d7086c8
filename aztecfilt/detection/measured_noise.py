"""A scene's noise from its own residual, for the searches that come before the calibration.

Among clouds, or at a rim that is worse than its weights say, hundreds of peaks would pass for
sources under one width for the whole map. They are the noise there, and must stay in the residual.
"""

from dataclasses import replace

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.scene import Scene
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import DEEP_COVERAGE
from aztecfilt.noise.local_variance import CoverageBins, Estimate, FilteredSquares
from aztecfilt.numerics.robust import robust_width, some_of

_ROUNDING = 1e-5  # the rounding error in single precision, as a share of the highest S/N
_MOST_PIXELS = 50_000  # This many pixels give the S/N width to well under a per cent.
# In FWHM: the width over which the local variance is averaged. That holds enough beams to
# outnumber those of one bright source.
_WIDTH = 7.5
_CHANCE_SIGMAS = 4  # A local variance is first lowered by this many times its error.
_RIM_SIGMAS = 2  # The same for the rim, which has few bins and is often worse than its weights say.


class MeasuredNoise:
    """Called on a fit of this scene, it returns that fit with the noise that its residual shows.

    The `deep` pixels set the overall S/N width. The rim, and any noisier patch, get a further
    factor. `fraction` is the coverage fraction of the scene's pixels.
    """

    def __init__(self, scene: Scene, fraction: Floats) -> None:
        self._noise = scene.noise
        self._gain = scene.gain
        self._beam_area = scene.beam.area
        self.deep = scene.searched & (fraction >= DEEP_COVERAGE * fraction.max())
        self._some_deep = some_of(self.deep, _MOST_PIXELS)
        self._rim = CoverageBins(fraction, scene.searched & (fraction > 0) & ~self.deep)
        # A noiseless map has no width, and its rounding errors are not sources.
        self._least_width = _ROUNDING * float(np.abs(scene.numerator * scene.gain).max())

    def __call__(self, fit: Fit) -> Fit:
        snr = self.as_predicted(fit)
        width = max(robust_width(snr.take(self._some_deep)), self._least_width) or 1.0
        squares = np.square(snr / width)
        rim = self._rim_variance(squares)
        excess = _local_excess(squares / rim, fit.scene) ** 0.5
        noise = self._noise * (width * rim**0.5 * excess)
        return replace(fit, scene=replace(fit.scene, noise=noise, local_excess=excess))

    def _rim_variance(self, squares: Floats) -> Floats | float:
        """A rim is too narrow to fill a window, so it is measured along its whole length."""
        if not len(self._rim.sizes):
            return 1.0
        estimate = Estimate(self._rim.variances(squares), self._rim.sizes / self._beam_area)
        return np.where(self.deep, 1, self._rim.at_pixels(_beyond_chance(estimate, _RIM_SIGMAS)))

    def as_predicted(self, fit: Fit) -> Floats:
        """The residual's S/N under the scene's first noise."""
        return fit.residual * self._gain


def _local_excess(squares: Floats, scene: Scene) -> Floats | float:
    """The local variance around each pixel, as far as it is significantly above 1."""
    local = FilteredSquares(squares, scene.searched, scene.beam, 1 / scene.beam.area, True)
    variance = _beyond_chance(local.around(_WIDTH), _CHANCE_SIGMAS)
    return 1.0 if variance.max() <= 1 else local.at_samples(variance)


def _beyond_chance(estimate: Estimate, sigmas: float) -> Floats:
    return np.maximum(estimate.variance / (1 + sigmas * estimate.chance), 1)
