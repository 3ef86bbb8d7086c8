"""Cirrus: any sky that is brighter in some places than in others, whatever it is made of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from aztecfilt.model.images import Floats
from aztecfilt.noise.term import Term, TermImage


@dataclass(frozen=True, eq=False)
class Cirrus(Term):
    """Its power at a place is `spectrum` times the strength that `cells` gives there."""

    cells: TermImage

    is_instrumental = False
    label = "Uneven sky, at strength 1"
    column = "CIRRUS_POWER"
    column_comment = "where SKYLEVEL is 1"
    image_name = "SKYLEVEL"
    image_title = "The sky's strength, over the quiet noise"

    @property
    def image(self) -> TermImage:
        return self.cells

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self | None:
        if image is None or not image.values.any() or cls.column not in columns:
            return None
        return cls(columns[cls.column], image)
