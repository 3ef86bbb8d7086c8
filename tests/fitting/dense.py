"""A tiny map under correlated noise and uneven weights, as a scene and as dense matrices."""

import numpy as np
from scipy.optimize import least_squares

from aztecfilt.filtering.denominator import denominator
from aztecfilt.filtering.filter import Filter
from aztecfilt.fitting.scene import Scene
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box
from aztecfilt.model.records import Psf
from aztecfilt.runtime.workspace import Workspace
from tests.filtering.test_dense import toeplitz
from tests.library.tools import K, gaussian, radial_noise

SIDE, MARGIN = 56, 10  # The margin is unobserved, which leaves 36² pixels.


class TinyMap:
    """Sources are rows of (A, x, y, xx, xy, yy). `blank` is the (x, y, radius) of a hole."""

    def __init__(self, fwhm=4.0, blank=None, even=False):
        self.variance, (y, x) = (fwhm / 2.35482) ** 2, np.indices((SIDE, SIDE))
        weight = (0.6 + x / SIDE) * np.random.default_rng(0).uniform(0.8, 1.2, x.shape)
        weight = np.ones(x.shape) if even else weight
        weight *= (np.minimum(x, y) >= MARGIN) & (np.maximum(x, y) < SIDE - MARGIN)
        if blank:
            weight *= np.hypot(x - blank[0], y - blank[1]) > blank[2]
        workspace = Workspace(1)
        power = 1 + 10 / (1 + (K / 0.05) ** 2) ** 1.5
        psf = Psf(gaussian((25, 25), 12, 12, fwhm), BeamShape(self.variance * np.eye(2)), 1.0, "")
        noise = radial_noise(weight, power, double_precision=True)
        self._filter, self._seen = Filter(noise, psf).on(Box.whole(x.shape)), weight > 0
        kernels = self._filter.kernels
        self._denominator = denominator(weight, self._seen, kernels, 1e-5, workspace).values
        self._x, self._y, seen = x[self._seen], y[self._seen], self._seen.ravel()
        lags = toeplitz(kernels.inverse_correlation, x.shape)[np.ix_(seen, seen)]
        # χ² is the square of this times a residual.
        self.whitening = np.linalg.cholesky(lags).T * np.sqrt(weight[self._seen])

    def draw(self, sources):
        """At the observed pixels, from the closed form of a Gaussian through a Gaussian beam."""
        total = np.zeros(len(self._x))
        for amplitude, x, y, xx, xy, yy in sources:
            xx, yy, dx, dy = xx + self.variance, yy + self.variance, self._x - x, self._y - y
            area = xx * yy - xy**2
            square = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / area
            total += amplitude * self.variance / np.sqrt(area) * np.exp(-square / 2)
        return total

    def observe(self, sources, seed):
        noise = np.random.default_rng(seed).normal(size=len(self._x))
        return self.draw(sources) + np.linalg.solve(self.whitening, noise)

    def scene(self, data):
        image = np.zeros(self._seen.shape)
        image[self._seen] = data
        seen = self._seen.astype(float)
        return Scene.build(self._filter, image, self._denominator * seen, seen, self._seen)


def dense_fit(maps, data, start, free):
    """Each map's sources at their best, the parameters' changes, their covariance, and χ².

    `free` is each map's [source, value] of parameter numbers, with -1 for a fixed value.
    """
    used = np.unique(np.concatenate([each[each >= 0] for each in free]))

    def sources(step):
        change = np.zeros(used.max() + 2)
        change[used] = step
        return [np.array(own, float) + change[each] for own, each in zip(start, free, strict=True)]

    def residuals(step):
        parts = zip(maps, data, sources(step), strict=True)
        return np.concatenate(
            [tiny.whitening @ (own - tiny.draw(each)) for tiny, own, each in parts]
        )

    best = least_squares(residuals, np.zeros(len(used)), x_scale="jac")
    return sources(best.x), best.x, np.linalg.inv(best.jac.T @ best.jac), 2 * best.cost
