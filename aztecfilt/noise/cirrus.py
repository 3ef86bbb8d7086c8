"""Cirrus: any sky that is brighter in some places than in others, whatever it is made of."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.cirrus_strength import fit_strength
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.coverage_bands import measure_bands
from aztecfilt.noise.evidence import Evidence, NoiseMaps
from aztecfilt.noise.model import UNIT_WEIGHT, NoiseModel, Regime
from aztecfilt.noise.sky_fit import SkyFitter
from aztecfilt.noise.term import Candidate, TermImage
from aztecfilt.numerics.stamps import template_power
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import thinned

log = logging.getLogger(__name__)

# In FWHM. At this wavelength, cirrus of strength 1 has the power of the quiet noise.
_REFERENCE = 4


@dataclass(frozen=True, eq=False)
class Cirrus(Candidate):
    """Its power at a place is `spectrum` times the strength that `cells` gives there."""

    cells: TermImage

    is_instrumental = False
    label = "Uneven sky, at strength 1"
    column = "CIRRUS_POWER"
    column_comment = "where SKYLEVEL is 1"
    image_name = "SKYLEVEL"
    image_title = "The sky's strength, over the quiet noise"
    fold_beams = 6
    # Without it, the first search would take every cloud for a crowd of sources.
    precedes_sources = True

    @property
    def image(self) -> TermImage:
        return self.cells

    @classmethod
    def fit(cls, evidence: Evidence, noise: NoiseModel) -> NoiseModel:
        """Its spectrum is measured where the map is loudest, and its strength everywhere."""
        high_pass = evidence.high_pass
        if not (high_pass and high_pass.is_uneven):
            return noise
        if (spectrum := _spectrum(evidence.loud, noise)) is None:
            return noise
        strength, unseen = fit_strength(spectrum, noise, high_pass, evidence.held_out)
        if not strength.any():
            return noise
        # What is too faint to be seen is taken to be everywhere, so it joins the even sky.
        confusion = next((t for t in noise.terms if type(t) is Confusion), Confusion(0 * spectrum))
        noise = noise.plus(replace(confusion, spectrum=confusion.spectrum + unseen * spectrum))
        cirrus = cls(spectrum, TermImage(strength, high_pass.side))
        return replace(noise.plus(cirrus), sky_sought=True)

    def report(self, noise: NoiseModel, map_name: str) -> None:
        assert self.cells.cell
        trusted = thinned(noise.exposure.fraction, self.cells.cell) >= TRUSTED_COVERAGE
        log.info(
            "sky: uneven, so the filter follows its strength; it exceeds the quiet noise over "
            "%.0f%% of the map",
            100 * np.mean(self.cells.values[trusted] > 1),
        )

    @classmethod
    def from_stored(cls, columns: Mapping[str, Floats], image: TermImage | None) -> Self | None:
        if image is None or not image.values.any() or cls.column not in columns:
            return None
        return cls(columns[cls.column], image)


@kept_with_first_argument(1)
def _spectrum(loud: NoiseMaps, quiet: NoiseModel) -> Floats | None:
    """The shape of the sky that the loud part has beyond the quiet noise, if it has any."""
    if not (bands := measure_bands(loud, 1)):
        return None
    grid = quiet.exposure.grid
    known = quiet.spectrum(Regime(1 / bands[0].mean_variance), measured=True)
    passed = template_power(loud.psf, grid, quiet.k)
    fitter = SkyFitter(bands, quiet.k, passed, known, grid.size)
    if not fitter.is_beyond_chance():
        return None
    found = fitter.best()
    reference = np.array(1 / (_REFERENCE * loud.psf.shape.fwhm * grid.size))
    height = quiet.radial_power(UNIT_WEIGHT, reference)
    return found.sky * height / np.interp(reference, quiet.k, found.sky)
