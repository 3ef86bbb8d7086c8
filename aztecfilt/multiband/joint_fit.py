"""Sources that have one position, and a flux and an extent in each band."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from aztecfilt.catalog.fluxes import is_uneven
from aztecfilt.fitting.covariance import amplitude_variance
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.parameters import FIXED, Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import FLUX, GAUSSIAN, POSITION, Sources
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.multiband.bands import BandView


@dataclass(frozen=True, eq=False)
class JointFit:
    """The sources of one window, with one `Fit` for each band.

    x and y are in the window's pixels. `present` is [source, band], and says which bands cover
    each source. A band's fit holds only those sources, in the same order.
    """

    views: Sequence[BandView]
    fits: Sequence[Fit]
    x: Floats
    y: Floats
    present: Mask

    @classmethod
    def empty(cls, views: Sequence[BandView]) -> Self:
        fits = [Fit.of(view.scene, Sources.none()) for view in views]
        return cls(views, fits, np.empty(0), np.empty(0), np.empty((0, len(views)), bool))

    def __len__(self) -> int:
        return len(self.x)

    def without(self, gone: Mask) -> Self:
        fits = [
            fit.replacing(gone[present])
            for fit, present in zip(self.fits, self.present.T, strict=True)
        ]
        return type(self)(self.views, fits, self.x[~gone], self.y[~gone], self.present[~gone])

    def plus(self, x: Floats, y: Floats) -> Self:
        """Add a point of zero flux at each of these positions that any band covers."""
        present, points = zip(*(view.points(x, y) for view in self.views), strict=True)
        fits = [fit.plus(new) for fit, new in zip(self.fits, points, strict=True)]
        seen = np.any(present, axis=0)
        x, y = np.append(self.x, x[seen]), np.append(self.y, y[seen])
        now_present = np.vstack([self.present, np.transpose(present)[seen]])
        return type(self)(self.views, fits, x, y, now_present)

    def with_fits(self, fits: Sequence[Fit]) -> Self:
        return replace(self, fits=fits)

    @cached_property
    def _numbers(self) -> Integers:
        """The parameters' numbers as [source, band, value]. All bands share those of x and y."""
        numbers = np.arange(self.present.size * GAUSSIAN).reshape(*self.present.shape, GAUSSIAN)
        numbers[:, :, POSITION] = numbers[:, :1, POSITION]
        return numbers

    def _problem(self, which: Mask | bool = True, most: int = GAUSSIAN) -> Problem:
        """The fit in which the sources `which` are free, in at most their first `most` values."""
        free = []
        which = np.broadcast_to(which, len(self))
        is_wanted = np.arange(GAUSSIAN) < most
        for band, fit in enumerate(self.fits):
            present = self.present[:, band]
            moves = (Free.all_of(fit.sources, which[present]).numbers != FIXED) & is_wanted
            numbers = np.where(moves, self._numbers[present, band], FIXED)
            free.append(Free(numbers, self.views[band].basis))
        return Problem(self.fits, free)

    def solved(self, tolerance: float, which: Mask | bool = True) -> Self:
        solution = self._problem(which).solve(tolerance)
        change = np.pad(solution.change, (0, self._numbers.size))
        dx, dy = change[self._numbers[:, 0, POSITION]].T
        return replace(self, fits=solution.fits, x=self.x + dx, y=self.y + dy)

    def with_best_fluxes(self, tolerance: float) -> Self:
        return self.with_fits(self._problem(most=FLUX).solve(tolerance).fits)

    def covariance(self, true_weights: bool = False) -> Floats:
        """Each source's covariance as [source, band, value, band, value], in the window's pixels.

        With `true_weights`, the coverage around a source is not taken to be even where it is not.
        """
        # The shared position is asked for once, and copied to the other bands afterwards.
        numbers = self._numbers.copy()
        numbers[:, 1:, POSITION] = FIXED
        uneven = [is_uneven(fit) for fit in self.fits] if true_weights else None
        by_source = numbers.reshape(len(self), len(self.views) * GAUSSIAN)
        found = self._problem().covariance(uneven).of_each(by_source)
        found = found.reshape(*numbers.shape, *numbers.shape[1:])
        found[:, :, POSITION] = found[:, :1, POSITION]
        found[:, :, :, :, POSITION] = found[:, :, :, :1, POSITION]
        return found

    def in_band(self, covariance: Floats, band: int) -> Floats:
        """One band's part of `covariance`, as [source, value, value] in its scene's pixels."""
        basis = self.views[band].basis
        return basis @ covariance[self.present[:, band], band, :, band] @ basis.T

    def table(self, columns: Sequence[Floats], absent: float = 0.0) -> Floats:
        """Arrange one array for each band's fit as [source, band], with `absent` in the gaps."""
        result = np.full(self.present.shape, absent)
        result.T[self.present.T] = np.concatenate(columns)
        return result

    def fluxes(self) -> tuple[Floats, Floats]:
        """The S/N of each total flux and its error, as [source, band], with the extents held."""
        covariance = self.covariance()
        errors = [
            np.sqrt(amplitude_variance(self.in_band(covariance, n))) for n in range(len(self.fits))
        ]
        error = self.table(errors, np.inf)
        total = self.table([fit.sources.amplitude for fit in self.fits])
        return total / error, error * [view.unit for view in self.views]
