"""Realizations that are checked against the signal as they are read."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, NamedRealizations
from aztecfilt.model.records import Observation

log = logging.getLogger(__name__)

_CHECKED_COVERAGE = 0.3  # Only pixels above this coverage fraction are checked.
_CHECKED_PIXELS = 400  # at most, in each box that is read
_FEWEST_PIXELS = 50  # A box with fewer is not checked.
_MOST_MISSING = 0.02  # the share of those pixels that a realization may lack without a warning
_COPY_CORRELATION = 0.9999  # Above this squared correlation, a realization is the signal itself.


@dataclass(frozen=True, eq=False)
class CheckedRealizations:
    """Refuses a blank realization, or a copy of the signal, which would falsify every error."""

    raw: NamedRealizations
    observation: Observation
    _warned: set[str] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.raw)

    def planes(self, box: Box) -> Iterator[Floats]:
        deep = np.flatnonzero(self.observation.fraction[box.slices] > _CHECKED_COVERAGE)
        at = np.divmod(deep[:: 1 + len(deep) // _CHECKED_PIXELS], box.shape[1])
        signal = self.observation.data[box.slices][at].astype(float) / self.observation.scale
        for index, plane in enumerate(self.raw.planes(box)):
            if len(signal) >= _FEWEST_PIXELS:
                self._check(index, plane[at].astype(float) / self.observation.scale, signal)
            yield plane

    def _check(self, index: int, noise: Floats, signal: Floats) -> None:
        known = np.isfinite(noise) & (noise != 0)
        remedy = "leave it out of --noise"
        if known.mean() < 0.5 or np.ptp(noise[known]) == 0:
            raise AztecfiltError(
                f"{self.raw.describe(index)} is blank or constant where the signal is observed, so "
                f"it is not a noise realization; {remedy}"
            )
        if np.mean(~np.isfinite(noise)) > _MOST_MISSING and "gaps" not in self._warned:
            self._warned.add("gaps")
            log.warning(
                "%s lacks %.0f%% of the signal's pixels, so the errors may come out too small; "
                "use realizations made from the same data as the map",
                self.raw.describe(index),
                100 * np.mean(~known),
            )
        noise = noise[known] - noise[known].mean()
        signal = signal[known] - signal[known].mean()
        if (noise @ signal) ** 2 > _COPY_CORRELATION * (noise @ noise) * (signal @ signal):
            raise AztecfiltError(
                f"{self.raw.describe(index)} is a copy of the signal, not a noise realization; "
                f"{remedy}"
            )
