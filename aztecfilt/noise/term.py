"""One term of a map's noise: a(x) · P(k) · a(x), a spectrum P whose amplitude a may vary."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Shape

if TYPE_CHECKING:
    from aztecfilt.noise.evidence import Evidence
    from aztecfilt.noise.model import NoiseModel


@dataclass(frozen=True, eq=False)
class TermImage:
    """An image that a term needs beside its spectrum.

    It covers the map in square cells that are `cell` pixels wide. With no `cell` it covers the
    Fourier plane, along the pixels' axes and in the order of a full transform.
    """

    values: Floats
    cell: int | None = None


@dataclass(frozen=True, eq=False)
class Term:
    """`spectrum` is the mean of P over all directions, at the frequencies `k` of its model."""

    spectrum: Floats

    # The instrument's terms have a² = 1/w, and realizations hold them. The sky's do neither.
    is_instrumental: ClassVar[bool]
    # Its name in figures and in the log.
    label: ClassVar[str]
    # The column of the table PSD that stores its spectrum, and what that column says of itself.
    column: ClassVar[str] = ""
    column_comment: ClassVar[str] = ""
    # The HDU that stores its `image`, and that image's title in figures.
    image_name: ClassVar[str] = ""
    image_title: ClassVar[str] = ""

    @property
    def measured(self) -> Floats:
        """The noise that is really there. `spectrum` may hold more, to restrain the filter."""
        return self.spectrum

    @property
    def image(self) -> TermImage | None:
        return None

    @property
    def strength(self) -> TermImage | None:
        """a², for a term of the sky that varies across the map. It is 1 for any other."""
        return self.image if self.image and self.image.cell else None

    def by_direction(self, k: Floats, grid: PixelGrid, shape: Shape) -> Floats | float:
        """What P has beyond `spectrum`, on the half-plane of a real transform of this shape."""
        return 0.0

    def scaled(self, factor: Floats | float) -> Self:
        """With P times a factor, which may be given at each k."""
        return replace(self, spectrum=factor * self.spectrum)

    def made_even(self, shape: tuple[int, ...]) -> Self:
        """With the mean of any `strength`, in one cell that covers a map of this shape."""
        if not self.strength:
            return self
        mean = TermImage(self.strength.values.mean(keepdims=True), max(shape))
        columns = {name: values for name, (values, _) in self.columns().items()}
        return self.from_stored(columns, mean) or self

    def report(self, noise: "NoiseModel", map_name: str) -> None:
        """Log what a user should know of it, once the model is final."""

    def columns(self) -> dict[str, tuple[Floats, str]]:
        """The values and the comment of each column that it adds to the table PSD."""
        return {self.column: (self.spectrum, self.column_comment)} if self.column else {}

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self | None:
        """The term that a product's columns and image hold, or None if it has no such term."""
        spectrum = columns.get(cls.column)
        return cls(spectrum) if spectrum is not None and spectrum.any() else None


@dataclass(frozen=True, eq=False)
class Candidate(Term, ABC):
    """A term that only some maps have. It joins a model if it passes `reduction.admission`."""

    # The test fits it to one half of the map, and tries it on the other. A term that is measured
    # from place to place needs a chequerboard instead, whose squares are this many beams wide.
    fold_beams: ClassVar[int] = 0
    # Whether the first search needs it, so that it is first fitted with the sources still there.
    precedes_sources: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fit(cls, evidence: "Evidence", noise: "NoiseModel") -> "NoiseModel":
        """The model with such a term, or without one if the evidence shows none."""
