"""The light curves of a list of places, and the figures that say how much each varies."""

from dataclasses import dataclass, fields

import numpy as np

from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.epochs.chance import VARIABLE_CHANCE, departures
from aztecfilt.epochs.comparison import Comparison
from aztecfilt.epochs.differences import is_measured
from aztecfilt.fitting.neighbours import near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Box, Floats, Integers, Mask
from aztecfilt.runtime.planes import read

_CUTOUT_REACH = 3.0  # FWHM


@dataclass(frozen=True, eq=False)
class Curves:
    """`flux`, `error` and `flags` are [epoch, source], and NaN where nothing was measured.

    The rest are for each source. `mean` has the weights of a coadd, and `mean_error` lacks the
    confusion. `chance` is that of a steady source to vary so much, anywhere in the field.
    `chance_if_trusted` is the same with the maps' own flux scales, wherever the gain is unsure.
    """

    flux: Floats
    error: Floats
    flags: Integers
    mean: Floats
    mean_error: Floats
    chance: Floats
    chance_if_trusted: Floats
    is_variable: Mask

    def of(self, sources: Integers) -> "Curves":
        return Curves(*(getattr(self, each.name)[..., sources] for each in fields(self)))

    @property
    def count(self) -> Integers:
        return np.isfinite(self.flux).sum(axis=0)

    @property
    def modulation(self) -> Floats:
        """V: the standard deviation of the fluxes over their plain mean."""
        fluxes = np.ma.masked_invalid(self.flux)
        return np.ma.filled(fluxes.std(axis=0, ddof=1) / fluxes.mean(axis=0), np.nan)

    @property
    def reduced_chi2(self) -> Floats:
        """η: χ² about the weighted mean, for each degree of freedom."""
        variance = np.nan_to_num(self.error**2, nan=np.inf)
        return departures(self.flux, variance)[0] / np.where(self.count > 1, self.count - 1, np.nan)


def measure_curves(comparison: Comparison, places: Sources, steady: Floats, found: Mask) -> Curves:
    """`steady` is each one's flux in the steady sky. Those that the search `found` are fitted."""
    changes = comparison.changes
    changes.fit_variables(places[found])
    samples = changes.sample(places)
    change = samples.flux.copy()
    # A place that cannot be told from a variable shows that one's change, as it shows its flux.
    variables = places[found]
    close = near(places.x, places.y, variables.x, variables.y, changes.beam, CLOSEST_PAIR)[0]
    if len(close := close[~found[close]]):
        change[:, close] = changes.sample(places[close], with_variables=True).flux
    noise = samples.noise.copy()
    beside = samples.misfit.copy()
    for row, each in enumerate(changes.epochs):
        if each.variables:
            change[row, found] += each.variables.change
            noise[row, found] *= each.variables.blending
            # Its own misfit lies around it, and the fit has allowed for the others'.
            beside[row, found] = noise[row, found] + changes.steady_misfit(each, places[found])
    seen = np.isfinite(noise) & np.isfinite(steady)
    sky = changes.sky_at(places)
    share = np.array([each.flux_error for each in changes.epochs])[:, None]
    if_steady = np.where(seen, beside + (share * sky) ** 2, np.inf)
    gains = comparison.gains
    is_unsure = gains.is_unsure[comparison.is_good, None]
    as_given = np.where(
        is_unsure, (sky + change) * gains.gain[comparison.is_good, None] - sky, change
    )
    if_trusted = np.where(seen & is_unsure, beside + (gains.scatter * sky) ** 2, if_steady)
    # An error of the gain scales whatever the epoch shows, but a faint flux's noise must not
    # decide its own weight.
    variance = beside + (share * (sky + change * found)) ** 2

    weight = seen / noise
    total = np.where(seen.any(axis=0), weight.sum(axis=0), np.nan)
    chance = comparison.chance.of_curves(change, if_steady)

    def in_every_epoch(values: Floats) -> Floats:
        whole = np.full((len(comparison.is_good), len(places)), np.nan)
        whole[comparison.is_good] = np.where(seen, values, np.nan)
        return whole

    flux = in_every_epoch(steady + change)
    return Curves(
        flux,
        in_every_epoch(np.sqrt(variance)),
        _flags(comparison, places, np.isfinite(flux)),
        steady + (weight * change).sum(axis=0) / total,
        total**-0.5,
        chance,
        comparison.chance.of_curves(as_given, if_trusted),
        found & (chance < VARIABLE_CHANCE),
    )


def _flags(comparison: Comparison, places: Sources, has_flux: Mask) -> Integers:
    """Why a flux is missing: the epoch does not cover it, or is bad there."""
    is_covered = np.ones(has_flux.shape, bool)
    is_covered[comparison.is_good] = [
        is_measured(read(each.noise.variance), each.in_own_pixels(places))
        for each in comparison.changes.epochs
    ]
    return (np.where(is_covered, Flag.POOR_FIT, Flag.OFF_MAP) * ~has_flux).astype(np.int16)


def cutouts(comparison: Comparison, places: Sources) -> Floats:
    """[place, (the filtered map, its change), epoch, row, column]. NaN where there is no flux."""
    changes = comparison.changes
    reach = changes.beam.pixels(_CUTOUT_REACH)
    side = 2 * reach + 1
    stamps = np.full((len(places), 2, len(comparison.is_good), side, side), np.nan, np.float32)
    for number, each in zip(np.flatnonzero(comparison.is_good), changes.epochs, strict=True):
        for index, (row, column) in enumerate(zip(*places.pixels, strict=True)):
            box = Box(row, row + 1, column, column + 1).grown(reach)
            own = box.moved(-each.box.x0, -each.box.y0)
            variance = read(each.noise.variance, own)
            change = np.where(np.isfinite(variance) & (variance > 0), read(each.flux, own), np.nan)
            stamps[index, :, number] = [change + read(changes.sky, box), change]
    return stamps
