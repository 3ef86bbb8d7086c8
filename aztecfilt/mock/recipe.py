"""The settings of a mock field. The defaults are like the field of Perera et al. 2013."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MockSettings:
    """Angles are in arcsec, fluxes in mJy, and `knee` in cycles per FWHM.

    `counts`, as schechter:N0,S0,ALPHA, takes the place of the number of `sources`.
    """

    size: int = 450
    pixel_size: float = 3.0
    fwhm: float = 29.0
    beam: str = "ring"
    spectrum: str = "paper"
    knee: float = 0.5
    slope: float = 3.0
    coverage: str = "smooth"
    scatter: float = 0.0
    rms: float = 1.5
    sources: int = 60
    min_flux: float = 2.0
    max_flux: float = 30.0
    realizations: int = 100
    seed: int = 0
    counts: str = ""
    clustering: float = 0.0


@dataclass(frozen=True)
class SeriesSettings:
    """`pointing` is an rms in FWHM, and `shared_sky` an rms in mJy/beam.

    `colour` is a source's flux in each band over that in the last, and its scatter is logarithmic.
    """

    repeats: int = 1
    bands: int = 1
    pointing: float = 0.1
    shared_sky: float = 0.0
    colour: float = 0.8
    colour_scatter: float = 0.15
