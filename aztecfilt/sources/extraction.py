"""A scene's fitted sources, and what they leave."""

from dataclasses import dataclass
from functools import cached_property

from aztecfilt.model.images import Floats, Mask
from aztecfilt.sources.components import Sources
from aztecfilt.sources.scene import Scene


@dataclass(frozen=True, eq=False)
class Extraction:
    """`residual` is N without the sources. `scene` has the noise that they were judged against."""

    scene: Scene
    sources: Sources
    residual: Floats

    @classmethod
    def of(cls, scene: Scene, sources: Sources) -> "Extraction":
        return cls(scene, sources, scene.residual(sources))

    def changed(self, removed: Mask, added: Sources) -> "Extraction":
        """The added sources come last."""
        if not (removed.any() or len(added)):
            return self
        left = self.scene.less(self.residual, self.scene.impulses(-self.sources[removed] + added))
        return Extraction(self.scene, self.sources[~removed] + added, left)

    @cached_property
    def snr(self) -> Floats:
        return self.scene.snr(self.sources)

    @cached_property
    def residual_snr(self) -> Floats:
        """0 outside the searched region."""
        return self.residual * self.scene.gain

    @cached_property
    def residual_everywhere(self) -> Floats:
        return self.residual * self.scene.gain_everywhere
