"""From the estimators' record to a model."""

from aztecfilt.model.records import Observation, Psd
from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.directions import Directions
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Term, TermImage


def model_of(psd: Psd, observation: Observation) -> NoiseModel:
    terms: list[Term] = [Instrument(psd.power, psd.noise_power)]
    if psd.sky_power is not None:
        terms.append(Confusion(psd.sky_power))
    if psd.anisotropy is not None:
        terms.append(Directions.on(terms[0], psd.anisotropy))
    if psd.cirrus:
        terms.append(Cirrus(psd.cirrus.power, TermImage(psd.cirrus.level, psd.cirrus.side)))
    return NoiseModel(
        observation.exposure,
        psd.k,
        tuple(terms),
        observation.scale**2,
        psd.origin,
        psd.coverage,
        psd.confusion,
        psd.sky_sought,
    )
