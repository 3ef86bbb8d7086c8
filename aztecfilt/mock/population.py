"""A mock's sources: their fluxes, brightest first, and where they crowd together."""

import numpy as np

from aztecfilt.mock.recipe import MockSettings
from aztecfilt.model import parsing
from aztecfilt.model.counts_models import schechter
from aztecfilt.model.errors import UsageError
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Floats, Integers

_MOST_SOURCES = 10**7
# The slope of the density's power spectrum. It gives galaxies' angular correlation of θ^-0.8.
_CLUSTERING_SLOPE = -1.2


def euclidean_fluxes(settings: MockSettings, random: np.random.Generator) -> Floats:
    """Draw fluxes from N(>S) ∝ S^-1.5, between the settings' limits."""
    low, high = settings.max_flux**-1.5, settings.min_flux**-1.5
    return np.sort(random.uniform(low, high, settings.sources)) ** (-1 / 1.5)


def schechter_fluxes(settings: MockSettings, area: float, random: np.random.Generator) -> Floats:
    """Draw the fluxes on `area` deg² from Schechter counts, between the settings' limits."""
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
    count = random.poisson(above[-1])
    return np.interp(np.sort(random.uniform(0, above[-1], count)), above, edges)


def clustered_chances(
    settings: MockSettings, pixels: Integers, random: np.random.Generator
) -> Floats | None:
    """The chance that a source falls in each of `pixels`, or None if all are equally likely.

    The density of sources is a log-normal field that is smoothed by the beam.
    """
    if not settings.clustering:
        return None
    size = settings.size
    sigma = settings.fwhm / settings.pixel_size / FWHM_PER_SIGMA
    k = np.hypot(np.fft.rfftfreq(size), np.fft.fftfreq(size)[:, None])
    k[0, 0] = np.inf
    amplitude = k ** (_CLUSTERING_SLOPE / 2) * np.exp(-2 * (np.pi * sigma * k) ** 2)
    field = np.fft.irfft2(np.fft.rfft2(random.normal(size=(size, size))) * amplitude, (size, size))
    density = np.exp(settings.clustering * field.ravel()[pixels] / field.std())
    return density / density.sum()
