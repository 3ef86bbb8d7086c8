"""The instrument's noise, which falls as 1/w and has a spectrum that is the same everywhere."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from aztecfilt.model.images import Floats
from aztecfilt.noise.term import Term, TermImage


@dataclass(frozen=True, eq=False)
class Instrument(Term):
    """The filter divides by `spectrum`, which is `as_measured` with any plateau or floor.

    Every model has this term first. Where the sky cannot be told apart, it stands for that too.
    """

    as_measured: Floats

    is_instrumental = True
    label = "Instrument"

    @property
    def measured(self) -> Floats:
        return self.as_measured

    def scaled(self, factor: Floats | float) -> Self:
        return replace(super().scaled(factor), as_measured=factor * self.as_measured)

    def columns(self) -> dict[str, tuple[Floats, str]]:
        return {
            "POWER": (self.spectrum, "what the filter divides by"),
            "NOISE_POWER": (self.as_measured, "as measured"),
        }

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self:
        return cls(columns["POWER"], columns.get("NOISE_POWER", columns["POWER"]))
