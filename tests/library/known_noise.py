"""Gaussian noise whose spectrum is known, on pixels of one arcsec. Only numpy draws it.

A spectrum is a function of (kx, ky) in cycles per pixel. White noise of unit variance has 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from aztecfilt.io.maps.in_memory import ArrayRealizations
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Shape
from aztecfilt.model.records import Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.noise.evidence import Evidence, NoiseMaps
from aztecfilt.noise.instrument import instrument_alone
from aztecfilt.noise.kinds import CANDIDATES
from aztecfilt.noise.model import NoiseModel
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.reduction.solution import in_own_scale
from aztecfilt.runtime.workspace import Workspace

Spectrum = Callable[[Floats, Floats], Floats]

FWHM = 3.0
SIGMA = FWHM / np.sqrt(8 * np.log(2))


def white(kx: Floats, ky: Floats) -> Floats:
    return np.ones(np.broadcast(kx, ky).shape)


def beam_power(kx: Floats, ky: Floats) -> Floats:
    """The share of the sky's power that the beam passes."""
    return np.exp(-((2 * np.pi * SIGMA) ** 2) * (kx**2 + ky**2))


def confusion(kx: Floats, ky: Floats) -> Floats:
    """A white sky behind the beam, with an rms of about 1.2."""
    return 30 * beam_power(kx, ky)


def cirrus(kx: Floats, ky: Floats) -> Floats:
    """A sky that falls as k⁻³, behind the beam."""
    return 0.1 * beam_power(kx, ky) * (kx**2 + ky**2 + 0.02**2) ** -1.5


def striped(kx: Floats, ky: Floats) -> Floats:
    """White noise, and stripes along the rows."""
    return white(kx, ky) + 30 * np.exp(-0.5 * (kx / 0.03) ** 2)


def draw(spectrum: Spectrum, shape: Shape, seed: int) -> Floats:
    """It is cut from a larger field, so that opposite edges are unrelated."""
    height, width = shape
    pixels = np.random.default_rng(seed).normal(size=(height + 64, width + 64))
    kx = np.fft.rfftfreq(pixels.shape[1])
    ky = np.fft.fftfreq(pixels.shape[0])[:, None]
    modes = np.fft.rfft2(pixels) * np.sqrt(spectrum(kx, ky))
    return np.fft.irfft2(modes, pixels.shape)[:height, :width]


def stages_of(
    image: Floats,
    workspace: Workspace,
    weight: Floats | None = None,
    realizations: Sequence[Floats] = (),
    fwhm: float = FWHM,
) -> Reduction:
    """The stages of a map with a Gaussian beam. Its weights are even unless they are given."""
    field = Field(
        "map",
        image,
        np.ones(image.shape) if weight is None else weight,
        PixelGrid.square(1),
        ArrayRealizations(realizations, image.shape) if realizations else None,
        GaussianBeam(fwhm, fwhm),
    )
    return Reduction(field, Settings(), workspace)


def evidence_of(stages: Reduction) -> Evidence:
    """For a map that has no sources, and so is its own residual."""
    observation = stages.observation
    residual = in_own_scale(observation)
    maps = NoiseMaps(observation, stages.psf, stages.settings, stages.workspace, residual)
    realizations = stages.field.noise
    of_realizations = replace(maps, realizations=realizations) if realizations else None
    return Evidence.of(maps, of_realizations, CANDIDATES)


def first_model(evidence: Evidence) -> NoiseModel:
    return instrument_alone(evidence.of_instrument, evidence.exposure)
