"""A mock's sources: their fluxes, brightest first, and where they crowd together."""

import numpy as np

from aztecfilt.mock.recipe import MockSettings
from aztecfilt.model import parsing
from aztecfilt.model.counts_models import schechter
from aztecfilt.model.errors import UsageError
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Floats, Integers

_MOST_SOURCES = 10**7
# Of the density's spectrum, which gives galaxies' angular correlation of θ^-0.8.
_CLUSTERING_SLOPE = -1.2


def euclidean_fluxes(settings: MockSettings, random: np.random.Generator) -> Floats:
    """N(>S) ∝ S^-1.5 between the limits."""
    low, high = settings.max_flux**-1.5, settings.min_flux**-1.5
    return np.sort(random.uniform(low, high, settings.sources)) ** (-1 / 1.5)


def schechter_fluxes(settings: MockSettings, area: float, random: np.random.Generator) -> Floats:
    """Between the limits, on `area` deg²."""
    parameters = parsing.schechter(settings.counts)
    assert parameters
    edges = np.geomspace(settings.max_flux, settings.min_flux, 4001)
    density = np.exp(schechter(*parameters)(np.sqrt(edges[1:] * edges[:-1])))
    above = np.append(0, np.cumsum(density * np.abs(np.diff(edges)) * area))
    if above[-1] > _MOST_SOURCES:
        raise UsageError(
            f"--counts gives {above[-1]:.2g} sources, and the most is {_MOST_SOURCES:.0e}; raise "
            "--min-flux, and let --shared-sky stand for the fainter ones"
        )
    return np.interp(np.sort(random.uniform(0, above[-1], random.poisson(above[-1]))), above, edges)


def clustered_odds(
    settings: MockSettings, pixels: Integers, random: np.random.Generator
) -> Floats | None:
    """The chance of each pixel, if it differs: a log-normal field, as smooth as the beam."""
    if not settings.clustering:
        return None
    size, sigma = settings.size, settings.fwhm / settings.pixel_size / FWHM_PER_SIGMA
    k = np.hypot(np.fft.rfftfreq(size), np.fft.fftfreq(size)[:, None])
    k[0, 0] = np.inf
    amplitude = k ** (_CLUSTERING_SLOPE / 2) * np.exp(-2 * (np.pi * sigma * k) ** 2)
    field = np.fft.irfft2(np.fft.rfft2(random.normal(size=(size, size))) * amplitude, (size, size))
    odds = np.exp(settings.clustering * field.ravel()[pixels] / field.std())
    return odds / odds.sum()
