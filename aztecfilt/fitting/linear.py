"""The filter as a linear map, for sources whose places and shapes are held."""

import numpy as np

from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Floats
from aztecfilt.numerics.interpolation import sampling_matrix


class FluxResponse:
    """With A for the sources' templates: from their amplitudes to an image, and from N to AᵀW r."""

    def __init__(self, scene: Scene, sources: Sources) -> None:
        self._scene, self._is_wide = scene, sources.is_gaussian
        points, self._wide = sources[~self._is_wide], sources[self._is_wide]
        self._dtype, self._precision = scene.filter.kernels.dtype, scene.noise_at(sources) ** -2
        self._points = sampling_matrix(scene.filter.shape, points.x, points.y, self._dtype)

    def impulses(self, amplitude: Floats) -> Floats:
        flat = self._points.T @ amplitude[~self._is_wide].astype(self._dtype)
        image: Floats = flat.reshape(self._scene.filter.shape)
        if len(self._wide):
            self._wide.gaussians.add_to(image, amplitude[self._is_wide])
        return image

    def overlaps(self, numerator: Floats) -> Floats:
        """Over the noise's true variance, so that they are half the slope of χ²."""
        result = np.empty(len(self._is_wide))
        result[~self._is_wide] = self._points @ numerator.astype(self._dtype, copy=False).ravel()
        if len(self._wide):
            result[self._is_wide] = self._wide.gradients(numerator, FLUX)[:, 0]
        return result * self._precision
