"""The even sky: confusion, the CMB, and all else that passes the beam and is alike everywhere."""

import logging
import math
from dataclasses import dataclass, replace

from aztecfilt.noise.coverage_bands import measure_bands
from aztecfilt.noise.evidence import Evidence
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.sky_fit import SkyFitter
from aztecfilt.noise.term import Candidate
from aztecfilt.numerics.stamps import template_power

log = logging.getLogger(__name__)

_MOST_BANDS = 4
_WRONG_SCALE = 1.2  # Realizations whose rms is off by this factor are worth a warning.


@dataclass(frozen=True, eq=False)
class Confusion(Candidate):
    """`realization_scale` is the instrument's true variance over that of any realizations."""

    realization_scale: float = 1.0

    is_instrumental = False
    label = "Sky, against the deep pixels"
    column = "SKY_POWER"
    column_comment = "the sky's, beside POWER at weight 1"

    @classmethod
    def fit(cls, evidence: Evidence, noise: NoiseModel) -> NoiseModel:
        """The sky is what does not fall as the coverage rises, or what realizations lack."""
        known = noise.terms[0].measured if evidence.realizations else None
        # Realizations give V², so the deepest band is enough.
        if not (bands := measure_bands(evidence.quiet, _MOST_BANDS if known is None else 1)):
            return noise
        grid = noise.exposure.grid
        passed = template_power(evidence.whole.psf, grid, noise.k)
        fitter = SkyFitter(bands, noise.k, passed, known, grid.size)
        # What the whole map has shown, half of it need not show again.
        if evidence.held_out is None and not fitter.is_beyond_chance():
            return replace(noise, sky_sought=fitter.rules_out_limiting_sky())
        found = fitter.best()
        instrument = Instrument.restrained(noise.k, found.instrument, evidence.of_instrument)
        return replace(noise.plus(instrument).plus(cls(found.sky, found.scale)), sky_sought=True)

    def report(self, noise: NoiseModel, map_name: str) -> None:
        ratio = math.sqrt(self.realization_scale)
        if not 1 / _WRONG_SCALE < ratio < _WRONG_SCALE:
            log.warning(
                "%s is %.2f times as noisy as its realizations, even from pixel to pixel, so they "
                "are another map's or wrongly scaled; a jackknife is half the difference of two "
                "halves",
                map_name,
                ratio,
            )
