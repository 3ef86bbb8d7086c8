"""Small runs of what `make validate` measures. Limits allow for the smaller samples."""

import numpy as np
import pytest

from aztecfilt.model.counts_models import tabulated
from aztecfilt.model.settings import Settings
from aztecfilt.survey import deboosting
from aztecfilt.survey.completeness import Completeness, wilson_interval
from aztecfilt.survey.counts import number_counts
from aztecfilt.survey.injection import INJECTION
from aztecfilt.survey.photometry import Photometry
from tests.library import survey
from tests.library.tools import gaussian, lattice, mock


@pytest.mark.slow
@pytest.mark.long
def test_completeness_agrees_with_running_the_whole_pipeline():
    figures = survey.completeness_on_a_mock(2500, 24, size=256, fwhm=9, sources=20, min_flux=5)
    assert figures["injections"] == pytest.approx(2500, rel=0.1)
    assert figures["largest_pull"] < 3 and abs(figures["mean_difference"]) < 0.06


@pytest.mark.parametrize("successes", [0, 3, 20])
def test_the_interval_is_wilsons(successes):
    half = np.sqrt(successes * (20 - successes) / 20 + 0.25)
    expected = (successes + 0.5 - half) / 21, (successes + 0.5 + half) / 21
    assert wilson_interval(successes, 20) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.long
def test_deboosting_undoes_the_bias_of_steep_counts():
    figures = survey.schechter_fields(6, 0, beam="gaussian", spectrum="red", fwhm=12, rms=2)
    assert figures["raw_ratio"] > 1.25
    assert figures["deboosted_ratio"] == pytest.approx(1, abs=0.1)
    assert figures["in_interval"] == pytest.approx(0.68, abs=0.08)


def test_a_bright_source_keeps_its_flux_and_a_marginal_one_is_flagged(workspace):
    field = mock(size=100, fwhm=12, realizations=3, sources=0)
    map_filter = survey.calibrated_mock(field, field.signal, workspace).filter
    counts = tabulated(np.array([1.0, 100]), np.array([1, 100**-3.5]))
    result = deboosting.deboost(np.array([100, 3.2]), np.ones(2), counts, map_filter)
    # For a power law the shift is σ²·(slope + 1)/S, of which the 1 is the rise of the peak.
    assert result.median[0] == pytest.approx(100 - 4.5 / 100, abs=0.01)
    assert result.high[0] - result.low[0] == pytest.approx(2, abs=0.03)
    assert list(result.piles_up) == [False, True]


def test_counts_are_unfolded_from_a_finder_with_known_errors():
    random, area = np.random.default_rng(0), 30.0

    def found(flux):
        measured = flux + random.normal(0, 0.6, len(flux))
        return np.where(measured > 2.1, measured, np.nan)

    injections = np.zeros(100_000, INJECTION)
    injections["flux"] = 0.6 * 25 ** random.random(len(injections))
    injections["found_flux"] = found(injections["flux"])
    injections["found_snr"] = injections["found_flux"] / 0.6
    # dN/dS = 3000 S⁻³·⁵ above 0.6, by inverting its integral.
    sky = 0.6 * random.random(round(1200 * 0.6**-2.5 * area)) ** (-1 / 2.5)
    catalog, edges = (lambda m: m[np.isfinite(m)])(found(sky)), np.array([2.2, 3, 4, 6, 9])
    rows = number_counts(catalog, 0, Completeness(injections, area, 0.6, 15), edges, 0)
    np.testing.assert_allclose(rows["dnds"], 3000 * rows["flux"] ** -3.5, rtol=0.08)
    np.testing.assert_allclose(rows["cumulative"], 1200 * edges[:-1] ** -2.5, rtol=0.08)
    assert (rows["dnds_lo"] < rows["dnds"]).all() and (rows["dnds"] < rows["dnds_hi"]).all()


@pytest.mark.slow
@pytest.mark.long
def test_photometry_has_true_errors_alone_in_pairs_and_stacked(monkeypatch):
    # These are all of the linear fit. The posterior has tests of its own, and would take longer.
    monkeypatch.setattr("aztecfilt.survey.photometry.cavities", lambda fit, linear, *more: linear)
    figures = survey.photometry(4)
    assert figures["noise_width"] == pytest.approx(1, abs=0.04)
    assert max(abs(figures["bright_mean"]), abs(figures["faint_mean"])) < 0.15
    assert figures["pair_width"] == pytest.approx(1, abs=0.1)
    assert figures["stack_ratio"] == pytest.approx(1, abs=0.2)


def test_a_blend_matches_a_dense_linear_fit(workspace):
    field = mock(size=90, fwhm=15, beam="gaussian", spectrum="white", sources=0, realizations=40)
    x, y = np.array([[44.2, 46.7, 45.1], [45.0, 45.3, 48.4]])
    signal = field.signal + field.sky(x, y, np.array([20.0, 5, 0]))
    calibrated = survey.calibrated_mock(field, signal, workspace)
    seen, root = field.weight > 0, np.sqrt(field.weight)
    design = np.array(
        [(gaussian(seen.shape, *at, 5) * root)[seen] for at in zip(x, y, strict=True)]
    ).T
    data = ((signal - calibrated.observation.offset) * root)[seen]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))

    found = Photometry(calibrated, x, y, Settings(), workspace).fluxes()

    assert (np.abs(found["flux"] - np.linalg.lstsq(design, data)[0]) < 0.15 * errors).all()
    np.testing.assert_allclose(found["error"], errors, rtol=0.05)


def test_a_bright_unlisted_source_does_not_swamp_a_stack(workspace):
    field = mock(size=160, fwhm=12, beam="gaussian", spectrum="white", sources=0, realizations=4)
    x, y = lattice(160, 14, 0, margin=40)
    faint, stacks = field.signal + field.sky(x, y, np.full(len(x), 0.7)), []
    for flux in (0, 300.0):
        signal = faint + field.sky(x[:1] + 7, y[:1] + 7, np.array([flux]))
        calibrated = survey.calibrated_mock(field, signal, workspace)
        stacks.append(Photometry(calibrated, x, y, Settings(), workspace).stack())
    assert stacks[1].error == pytest.approx(stacks[0].error, rel=0.1)
    assert stacks[1].flux == pytest.approx(stacks[0].flux, abs=0.3 * stacks[0].error)
