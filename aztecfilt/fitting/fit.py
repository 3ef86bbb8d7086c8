"""A scene's sources, and the residual that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aztecfilt.fitting.scene import Scene
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Floats, Mask


@dataclass(frozen=True, eq=False)
class Fit:
    """`residual` is N of the data less the sources.

    `stalled` marks the sources whose last fit ended before it had converged, if there are any.
    """

    scene: Scene
    sources: Sources
    residual: Floats
    stalled: Mask | None = None

    @property
    def is_stalled(self) -> Mask:
        return np.zeros(len(self.sources), bool) if self.stalled is None else self.stalled

    def with_stalled(self, stalled: Mask) -> "Fit":
        return self if np.array_equal(stalled, self.is_stalled) else replace(self, stalled=stalled)

    @classmethod
    def of(cls, scene: Scene, sources: Sources) -> "Fit":
        return cls(scene, Sources.none(), scene.numerator).plus(sources)

    def plus(self, added: Sources) -> "Fit":
        return self.replacing(np.zeros(len(self.sources), bool), added)

    def replacing(self, removed: Mask, added: Sources | None = None) -> "Fit":
        """The fit without the `removed` sources, and with the `added` ones at its end."""
        added = added or Sources.none()
        stalled = np.append(self.is_stalled[~removed], np.zeros(len(added), bool))
        change = -self.sources[removed] + added
        return self._changed(self.sources[~removed] + added, change, stalled)

    def moved_to(self, sources: Sources) -> "Fit":
        """The fit with new values for the same sources."""
        moved = (sources.values != self.sources.values).any(axis=1)
        return self._changed(sources, -self.sources[moved] + sources[moved], self.is_stalled)

    def _changed(self, sources: Sources, change: Sources, stalled: Mask) -> "Fit":
        if not len(change):
            return self
        residual = self.residual
        if change.amplitude.any():
            residual = residual - self.scene.response(change)
        return Fit(self.scene, sources, residual, stalled)

    def without_local_excess(self) -> "Fit":
        """The fit under the noise without its local excess.

        A bright source's misfit raises the local noise, and would otherwise be hidden by it.
        """
        noise = self.scene.noise / self.scene.local_excess
        return replace(self, scene=replace(self.scene, noise=noise, local_excess=1.0))

    @cached_property
    def snr(self) -> Floats:
        return self.scene.snr(self.sources)

    @cached_property
    def residual_snr(self) -> Floats:
        """The residual's S/N, which is 0 outside the searched area."""
        return self.residual * self.scene.gain

    @property
    def residual_everywhere(self) -> Floats:
        return self.residual * self.scene.gain_everywhere
