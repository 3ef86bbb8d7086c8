"""The extent that the residual asks of each source, to first order."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.sources.components import GAUSSIAN, POINT, gradients, normal_blocks
from aztecfilt.sources.extraction import Extraction


@dataclass(frozen=True, eq=False)
class Scores:
    """The extent that one linear step gives each source, and its [source, 3, 3] precision."""

    extent: Floats
    precision: Floats

    @property
    def chi_squared(self) -> Floats:
        return np.einsum("ni,nij,nj->n", self.extent, self.precision, self.extent)


def extent_scores(found: Extraction) -> Scores:
    """Each source is taken alone, with its amplitude and position free."""
    scene, sources = found.scene, found.sources
    error = scene.error(sources)
    normal = normal_blocks(
        scene.modes.correlation(scene.mix(sources), 2 * sources.extent), GAUSSIAN
    )
    covariance = np.linalg.inv(normal)[:, POINT:]
    pull = (
        gradients(sources.overlaps(found.residual, 2), GAUSSIAN)
        / scene.depth(sources)[:, None] ** 2
    )
    amplitude = np.copysign(np.maximum(sources.strength, 1e-9 * error), sources.amplitude)
    step = np.einsum("nij,nj->ni", covariance, pull) / amplitude[:, None]
    precision = np.linalg.inv(covariance[:, :, POINT:]) * ((amplitude / error) ** 2)[:, None, None]
    return Scores(sources.extent + step, precision)
