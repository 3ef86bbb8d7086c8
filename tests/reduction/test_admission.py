"""Which terms join a noise model, on maps whose true terms are known."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import aztecfilt
from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.directions import Directions
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.term import Candidate
from aztecfilt.reduction.admission import held_out_gain
from aztecfilt.reduction.loop import separate
from tests.library import known_noise, varying
from tests.library.known_noise import FWHM, draw, evidence_of, first_model, stages_of, white
from tests.library.tools import gaussian

SHAPE = (160, 160)
COLUMN = np.indices(SHAPE)[1]
WEIGHT = np.where(COLUMN < 80, 1, 1 / 9)
EVEN = np.ones(SHAPE)


@dataclass(frozen=True, eq=False)
class GuessedSky(Candidate):
    """A term that the package does not know. It proposes the same confusion for any map."""

    is_instrumental = False
    label = "Guessed sky"

    @classmethod
    def fit(cls, evidence, noise):
        return noise.plus(cls(known_noise.confusion(noise.k, 0) / noise.unit))


@dataclass(frozen=True, eq=False)
class LowFloor(Candidate):
    """It lets the filter lean on the scales at which an interferometer has next to no noise."""

    is_instrumental = True
    label = "Low floor"

    @classmethod
    def fit(cls, evidence, noise):
        measured = noise.terms[0].measured
        floored = np.maximum(measured, 1e-3 * measured.max())
        return noise.plus(Instrument(floored, measured)).plus(cls(0 * measured))


def separated(stages, **options):
    return separate(
        stages.observation,
        stages.psf,
        stages.field.noise,
        stages.settings,
        stages.workspace,
        **options,
    )


def kinds_in(noise):
    return {type(term) for term in noise.terms} - {Instrument}


def instrument_noise(seed, weight=WEIGHT):
    return draw(white, SHAPE, seed) / np.sqrt(weight)


def with_jackknives(sky, workspace):
    """Their noise is the instrument's alone, so a sky is all that the first model lacks."""
    jackknives = [instrument_noise(seed) for seed in (1, 2, 3)]
    return stages_of(instrument_noise(0) + sky, workspace, WEIGHT, jackknives)


CONFUSION = draw(known_noise.confusion, SHAPE, seed=50)
CIRRUS = draw(known_noise.cirrus, SHAPE, seed=50) * (COLUMN > 80)


@pytest.mark.parametrize(
    ("image", "weight", "expected"),
    [
        (instrument_noise(0) + CONFUSION, WEIGHT, {Confusion}),
        (draw(known_noise.striped, SHAPE, seed=0), EVEN, {Directions}),
        # Cirrus that is too faint to be seen is held as an even sky.
        (instrument_noise(0, EVEN) + CIRRUS, EVEN, {Cirrus, Confusion}),
    ],
    ids=["confusion", "stripes", "cirrus"],
)
def test_the_true_term_is_admitted_and_no_other(image, weight, expected, workspace):
    assert kinds_in(separated(stages_of(image, workspace, weight)).noise) == expected


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("weight", [EVEN, WEIGHT], ids=["even", "uneven"])
def test_white_noise_admits_no_term(weight, seed, workspace):
    stages = stages_of(instrument_noise(seed, weight), workspace, weight)
    assert not kinds_in(separated(stages).noise)


@pytest.mark.parametrize(("sky", "sign"), [(CONFUSION, 1), (0, -1)], ids=["true", "false"])
def test_a_true_term_gains_on_held_out_pixels_and_a_false_one_loses(sky, sign, workspace):
    evidence = evidence_of(with_jackknives(sky, workspace))
    assert sign * held_out_gain(first_model(evidence), GuessedSky, evidence) > 10


def test_a_new_kind_of_term_is_admitted_and_sets_the_errors(workspace):
    source = 40 * gaussian(SHAPE, 40.3, 80.2, FWHM)
    found = separated(with_jackknives(CONFUSION + source, workspace), candidates=[GuessedSky])
    assert kinds_in(found.noise) == {GuessedSky}
    # The optimal filter's variance is 1 / Σ |f̃|²/P. With no sky, the error would be 0.44.
    kx, ky = np.meshgrid(*[np.fft.fftfreq(SHAPE[0])] * 2)
    passed = np.abs(np.fft.fft2(gaussian(SHAPE, 80, 80, FWHM))) ** 2
    error = np.mean(passed / (1 + known_noise.confusion(kx, ky))) ** -0.5
    amplitude = found.fit.bright.amplitude
    brightest = amplitude.argmax()
    assert amplitude[brightest] == pytest.approx(40, abs=3 * error)
    assert found.fit.covariance()[brightest, 0, 0] ** 0.5 == pytest.approx(error, rel=0.1)


def test_a_new_kind_of_term_is_refused_where_it_is_false(workspace):
    found = separated(with_jackknives(0, workspace), candidates=[GuessedSky])
    assert not kinds_in(found.noise)


def test_an_isolated_source_has_the_covariance_of_a_least_squares_fit(workspace):
    rms = 0.02
    peak = 1.5
    maps = [rms * instrument_noise(seed, EVEN) for seed in range(5)]
    image = maps[0] + peak * gaussian(SHAPE, 70.3, 90.6, FWHM)
    fit = separated(stages_of(image, workspace, EVEN, maps[1:])).fit
    brightest = fit.bright.amplitude.argmax()
    covariance = fit.covariance()[brightest, :3, :3]
    # Σ f² is πσ² for a Gaussian of peak 1, and Σ (∂f/∂x)² is π/2 whatever its width.
    of_amplitude = rms / math.sqrt(math.pi * known_noise.SIGMA**2)
    of_position = rms / peak / math.sqrt(math.pi / 2)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(errors, [of_amplitude, of_position, of_position], rtol=0.06)
    np.testing.assert_allclose(covariance / np.outer(errors, errors), np.eye(3), atol=0.02)
    found = np.array([fit.bright.amplitude, fit.bright.x, fit.bright.y])[:, brightest]
    assert (np.abs(found - [peak, 70.3, 90.6]) < 3.5 * errors).all()


@pytest.mark.parametrize("excess", [1, 1.5])
def test_chi2_is_the_residuals_variance_over_the_models(excess, workspace):
    maps = [instrument_noise(seed, EVEN) for seed in range(5)]
    image = excess * maps[0] + 300 * gaussian(SHAPE, 70.3, 90.6, FWHM)
    found = separated(stages_of(image, workspace, EVEN, maps[1:]), candidates=[])
    assert found.solution.chi2 == pytest.approx(excess**2, rel=0.08)


def cleaned_image(uncleaned, stretch):
    """An interferometer's image of a source of 30, with noise of unit rms, and its beam's FWHM.

    The noise, and the flux that was not cleaned, have no power beyond the longest baseline. The
    rest is restored as a Gaussian, which has. The beam is `stretch` times as tall as it is wide.
    """

    def sampling(kx, ky):
        baseline = np.hypot(kx, stretch * ky) / 0.25
        return np.exp(-1.5 * baseline**2) * (baseline < 1)

    sampled = sampling(*np.meshgrid(*[np.fft.fftfreq(SHAPE[0])] * 2))
    dirty = np.fft.fftshift(np.fft.ifft2(sampled).real) / sampled.mean()
    fwhm = 2 * np.interp(-0.5, -dirty[80, 80:84], range(4))
    y, x = np.indices(SHAPE) - 80
    restored = 0.5 ** (4 * (x**2 + (y / stretch) ** 2) / fwhm**2)
    noise = draw(sampling, SHAPE, seed=0) / np.sqrt(sampled.mean())
    return noise + uncleaned * dirty + (30 - uncleaned) * restored, fwhm


@pytest.mark.parametrize(("uncleaned", "expected"), [(0, {LowFloor}), (15, set())])
def test_a_term_is_refused_if_a_bright_source_fits_worse_under_it(uncleaned, expected, workspace):
    """The noise is the same in both maps, and the term predicts it well."""
    image, fwhm = cleaned_image(uncleaned, stretch=1)
    found = separated(stages_of(image, workspace, fwhm=fwhm), candidates=[LowFloor])
    assert kinds_in(found.noise) == expected
    assert found.solution.sources.amplitude.max() == pytest.approx(30, abs=3)


def test_a_partly_cleaned_source_is_one_secure_entry_with_its_flux():
    image, fwhm = cleaned_image(uncleaned=15, stretch=2)
    catalog = aztecfilt.find_sources(image, fwhm=(2 * fwhm, fwhm, 0), pixel_size=1).catalog
    (source,) = catalog[catalog["false_prob"] < 0.01]
    assert source["flux"] == pytest.approx(30, abs=3)
    assert source["flux_err"] == pytest.approx(1, abs=0.3)


def test_confusion_is_admitted_when_each_first_half_has_one_depth(workspace):
    weight = WEIGHT.T
    image = draw(white, SHAPE, seed=0) / np.sqrt(weight)
    image += draw(known_noise.confusion, SHAPE, seed=50)
    assert stages_of(image, workspace, weight).separated[0].has(Confusion)


def test_cirrus_so_bright_that_it_leaks_along_every_edge_is_admitted(workspace):
    image = varying.Dusty("patchy", 17, 600, 100).image
    assert stages_of(image, workspace, np.ones(image.shape)).separated[0].has(Cirrus)
