"""The linear solver for the amplitudes of sources at fixed positions, through the filter itself.

Forced photometry, the posterior and the stacks all state their normal equations with it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.interpolation import sampling_matrix

Product = Callable[[Floats], Floats]


class LinearModel:
    """A model whose values are the amplitudes of the `sources`, and then those of the `sheets`.

    A sheet is a source of one amplitude in every pixel of a mask, and stands for the zero level.
    With A for all the templates, `overlaps(response(values))` is AᵀWA times the values.
    """

    def __init__(self, scene: Scene, sources: Sources, sheets: Sequence[Mask] = ()) -> None:
        self._scene = scene
        self._sheets = sheets
        self._is_wide = sources.is_gaussian
        self._wide = sources[self._is_wide]
        self._dtype = scene.filter.kernels.dtype
        self._precision = scene.noise_at(sources) ** -2
        points = sources[~self._is_wide]
        self._points = sampling_matrix(scene.filter.shape, points.x, points.y, self._dtype)

    def __len__(self) -> int:
        return len(self._is_wide) + len(self._sheets)

    def impulses(self, values: Floats) -> Floats:
        amplitudes, heights = np.split(values, [len(self._is_wide)])
        flat = self._points.T @ amplitudes[~self._is_wide].astype(self._dtype)
        image: Floats = flat.reshape(self._scene.filter.shape)
        if len(self._wide):
            self._wide.gaussians.add_to(image, amplitudes[self._is_wide])
        for sheet, height in zip(self._sheets, heights, strict=True):
            image[sheet] += float(height)
        return image

    def response(self, values: Floats) -> Floats:
        """N of the model that has these values."""
        return self._scene.filter.response(self.impulses(values))

    def overlaps(self, numerator: Floats, within: Mask | bool = True) -> Floats:
        """AᵀW r from N of r, which is half the slope of χ². Sheets count only `within` a mask."""
        result = np.empty(len(self._is_wide))
        result[~self._is_wide] = self._points @ numerator.astype(self._dtype, copy=False).ravel()
        if len(self._wide):
            result[self._is_wide] = self._wide.gradients(numerator, FLUX)[:, 0]
        weighted = numerator / self._scene.noise**2 if self._sheets else numerator
        of_sheets = [weighted[sheet & within].sum(dtype=float) for sheet in self._sheets]
        return np.append(result * self._precision, of_sheets)


def solve_linear(
    normal: Product,
    gradient: Floats,
    guess: Product,
    tolerance: float,
    steps: int,
    restarts: int = 0,
) -> tuple[Floats, bool]:
    """Solve `normal`(x) = `gradient` by GMRES. Returns x, and whether it met the tolerance.

    `guess` is a rough inverse of `normal`. Each of the `steps` is one pass through the filter.
    """
    shape = (len(gradient), len(gradient))
    solution, unfinished = gmres(
        LinearOperator(shape, normal, dtype=float),
        gradient,
        M=LinearOperator(shape, guess, dtype=float),
        rtol=1e-6,
        atol=tolerance,
        restart=steps,
        maxiter=1 + restarts,
    )
    return solution, not unfinished
