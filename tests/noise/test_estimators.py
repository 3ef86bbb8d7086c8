"""Each term's own fit, against the spectrum from which numpy drew the map."""

import numpy as np
import pytest

from aztecfilt.model.images import Box
from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.directions import Directions
from aztecfilt.noise.model import INSTRUMENT_ALONE
from tests.library import known_noise
from tests.library.known_noise import draw, evidence_of, first_model, stages_of, white

SHAPE = (200, 200)
COLUMN = np.indices(SHAPE)[1]
# In cycles per pixel. The beam passes 80% to 8% of the power at these.
IN_BEAM = np.array([0.06, 0.1, 0.15, 0.2])
BEYOND_BEAM = np.array([0.3, 0.45])


def red(kx, ky):
    return 7 + 140 / (1 + (kx**2 + ky**2) / 0.05**2)


def measured(noise, term, k):
    """A term's spectrum, in the map's own unit."""
    return noise.unit * np.interp(k, noise.k, term.measured)


@pytest.mark.parametrize(("realizations", "tolerance"), [(0, 0.2), (8, 0.08)])
def test_the_instruments_spectrum_has_the_true_shape_and_height(realizations, tolerance, workspace):
    weight = np.minimum(0.5 + COLUMN / 300, 1)
    maps = [draw(red, SHAPE, seed) / np.sqrt(weight) for seed in range(1 + realizations)]
    noise = first_model(evidence_of(stages_of(maps[0], workspace, weight, maps[1:])))
    k = np.append(IN_BEAM, BEYOND_BEAM)
    assert noise.origin == ("realizations" if realizations else "map")
    np.testing.assert_allclose(measured(noise, noise.terms[0], k), red(k, 0), rtol=tolerance)


@pytest.mark.parametrize("realizations", [0, 4])
def test_an_even_sky_is_told_from_the_instrument(realizations, workspace):
    weight = np.where(COLUMN < 100, 1, 1 / 9)
    maps = [draw(white, SHAPE, seed) / np.sqrt(weight) for seed in range(1 + realizations)]
    image = maps[0] + draw(known_noise.confusion, SHAPE, seed=50)
    evidence = evidence_of(stages_of(image, workspace, weight, maps[1:]))
    noise = Confusion.fit(evidence, first_model(evidence))
    instrument, sky = noise.terms
    true_sky = known_noise.confusion(IN_BEAM, 0)
    np.testing.assert_allclose(measured(noise, sky, IN_BEAM), true_sky, rtol=0.15)
    # At a lower k than this, the sky hides the instrument.
    k = np.array([0.2, 0.3, 0.45])
    np.testing.assert_allclose(measured(noise, instrument, k), 1, rtol=0.12)


def test_red_noise_that_falls_with_the_weight_is_no_sky(workspace):
    weight = np.where(COLUMN < 100, 1, 1 / 9)
    image = draw(red, SHAPE, seed=0) / np.sqrt(weight)
    evidence = evidence_of(stages_of(image, workspace, weight))
    assert not Confusion.fit(evidence, first_model(evidence)).has(Confusion)


@pytest.mark.parametrize("angle", [0, 30])
def test_stripes_have_their_true_power_along_and_across_them(angle, workspace):
    cosine = np.cos(np.radians(angle))
    sine = np.sin(np.radians(angle))

    def turned(kx, ky):
        return known_noise.striped(cosine * kx + sine * ky, cosine * ky - sine * kx)

    evidence = evidence_of(stages_of(draw(turned, SHAPE, seed=0), workspace))
    noise = Directions.fit(evidence, first_model(evidence))
    kx = np.fft.rfftfreq(SHAPE[1])
    ky = np.fft.fftfreq(SHAPE[0])[:, None]
    truth = turned(kx, ky)
    ratio = noise.unit * noise.power(INSTRUMENT_ALONE, SHAPE, measured=True) / truth
    ring = np.abs(np.hypot(kx, ky) - 0.2) < 0.08
    # A radial spectrum would give 0.2 on the stripes, and 5 off them.
    assert ratio[ring & (truth > 20)].mean() == pytest.approx(1, abs=0.2)
    assert ratio[ring & (truth < 1.01)].mean() == pytest.approx(1, abs=0.2)


def test_cirrus_has_its_true_power_at_each_place(workspace):
    amplitude = np.select([COLUMN < 80, COLUMN < 140], [0, 1], 3)
    image = draw(white, SHAPE, seed=0) + amplitude * draw(known_noise.cirrus, SHAPE, seed=50)
    evidence = evidence_of(stages_of(image, workspace))
    noise = Cirrus.fit(evidence, first_model(evidence))
    (cirrus,) = noise.uneven_terms
    strength = noise.strength(Box.whole(SHAPE))
    per_strength = measured(noise, cirrus, IN_BEAM) / known_noise.cirrus(IN_BEAM, 0)
    assert (np.median(strength[:, :50]) * per_strength).max() < 0.05
    np.testing.assert_allclose(np.median(strength[:, 95:120]) * per_strength, 1, rtol=0.3)
    np.testing.assert_allclose(np.median(strength[:, 160:]) * per_strength, 9, rtol=0.3)


def test_a_steep_sky_that_is_alike_everywhere_is_no_cirrus(workspace):
    image = draw(white, SHAPE, seed=0) + draw(known_noise.cirrus, SHAPE, seed=50)
    evidence = evidence_of(stages_of(image, workspace))
    assert not Cirrus.fit(evidence, first_model(evidence)).has(Cirrus)
