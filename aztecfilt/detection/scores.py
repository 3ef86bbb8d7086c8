"""A score test of each source's extent: what one linear step from the present fit would give."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.sources import EXTENT
from aztecfilt.model.images import Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Scores:
    """The extent that one linear step gives each source, and its [source, 3, 3] precision."""

    extent: Floats
    precision: Floats

    @property
    def chi2(self) -> Floats:
        return np.einsum("ni,nij,nj->n", self.extent, self.precision, self.extent)


def extent_scores(fit: Fit, which: Mask | Integers | slice = slice(None)) -> Scores:
    """The scores of the sources `which`, each taken alone with its amplitude and position free."""
    scene = fit.scene
    sources = fit.sources[which]
    error = scene.error(sources)
    covariance = np.linalg.inv(scene.own_blocks(sources))[:, EXTENT]
    gradient = sources.gradients(fit.residual) / scene.depth(sources)[:, None] ** 2
    amplitude = sources.sign * np.maximum(np.abs(sources.amplitude), 1e-9 * error)
    step = np.einsum("nij,nj->ni", covariance, gradient) / amplitude[:, None]
    precision = np.linalg.inv(covariance[:, :, EXTENT]) * ((amplitude / error) ** 2)[:, None, None]
    return Scores(sources.extent + step, precision)
