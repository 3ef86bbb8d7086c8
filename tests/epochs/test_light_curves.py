"""Light curves of seasons whose truth is known."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import aztecfilt
from tests.library import seasons, transients
from tests.library.seasons import Night, curve_of, row_near, variables

STEADY = seasons.steady_sources(1)
STEADY[0, 2] = 300
FLARE = (50.0, -61.0)
RISING = STEADY[np.argsort(STEADY[:, 2])[-2]]
EMPTY = (20.0, 60.0)


def glitch(image):
    image[40:42, 60:62] += 25


def streak(image):
    y, x = np.indices(image.shape)
    image += 5 * np.exp(-0.5 * ((y + 0.3 * x - 90) / 1.4) ** 2)


def changed(nights, number, **options):
    return [replace(each, **options) if n == number else each for n, each in enumerate(nights)]


def curves(nights, steady=STEADY, **options):
    return aztecfilt.lightcurves(seasons.season(nights, steady), threads=1, **options)


@pytest.fixture(scope="module")
def nights():
    """They differ in grid, beam and coverage. One source flares, one rises, and two are spoilt."""
    made = seasons.ordinary_nights(6, 2, red=0.5)
    made = [replace(each, added=[(*RISING[:2], 3.0 * n)]) for n, each in enumerate(made)]
    made = changed(made, 0, spoil=glitch)
    made = changed(made, 1, turn=30, pixel=4.5)
    made = changed(made, 2, fwhm=15, added=[*made[2].added, (*FLARE, 12.0)])
    made = changed(made, 3, centre=(-190, 0))
    return changed(made, 4, spoil=streak)


@pytest.fixture(scope="module")
def result(nights):
    east, north = EMPTY
    places = {"name": ["here", "far"], "ra": [150 + east / 3600, 10], "dec": [2 + north / 3600, 10]}
    return curves(nights, positions=Table(places))


def test_only_the_true_variables_are_flagged(result):
    expected = {row_near(result.sources, *place)["id"] for place in (FLARE, RISING[:2])}
    assert set(variables(result.sources)["id"]) == expected


def test_a_flare_is_measured_in_every_epoch_that_covers_it(result):
    curve = curve_of(result, row_near(result.sources, *FLARE))
    assert list(curve["flags"]) == [0, 0, 0, 32, 0, 0]
    assert np.isnan(curve["flux"][3])
    jump = curve["flux"][2] - np.mean(curve["flux"][[0, 1, 4, 5]])
    assert jump == pytest.approx(12, abs=3.5 * curve["flux_err"][2])


def test_gains_and_offsets_are_those_of_the_nights(result, nights):
    epochs = result.epochs
    gains = np.array([each.gain for each in nights])
    assert np.abs(epochs["gain"] - gains / gains.mean()).max() < 0.04
    offsets = np.array([each.pointing for each in nights])
    found = np.c_[epochs["offset_east"], epochs["offset_north"]]
    assert np.abs(found - offsets + np.median(offsets, axis=0)).max() < 0.3
    assert list(epochs["mjd"]) == list(seasons.FIRST_MJD + np.arange(6))


def test_v_and_eta_are_the_usual_ones(result):
    source = row_near(result.sources, *RISING[:2])
    curve = curve_of(result, source)
    curve = curve[np.isfinite(curve["flux"])]
    flux = np.array(curve["flux"])
    weight = np.array(curve["flux_err"]) ** -2
    chi2 = np.sum(weight * (flux - np.average(flux, weights=weight)) ** 2)
    assert source["n_epochs"] == len(flux)
    assert source["var_v"] == pytest.approx(flux.std(ddof=1) / flux.mean())
    assert source["var_eta"] == pytest.approx(chi2 / (len(flux) - 1))


def test_listed_places_are_measured_or_flagged(result):
    here, far = (result.sources[result.sources["listed_as"] == name][0] for name in ("here", "far"))
    curve = curve_of(result, here)
    assert np.nanmax(np.abs(curve["flux"] / curve["flux_err"])) < 4.5
    assert (far["flags"], far["n_epochs"], far["ra"]) == (32, 0, 10)
    assert np.isnan(curve_of(result, far)["flux"]).all()


def test_a_steady_season_with_a_very_bright_source_scatters_as_its_errors_say():
    figures = seasons.steady_season(0)
    assert figures["brightest_snr"] > 800
    assert figures["variables"] == 0
    assert 0.85 < figures["scatter"] < 1.15


def test_a_lone_source_is_not_normalised_and_the_user_is_told(caplog):
    nights = [Night(size=64, gain=gain) for gain in (1, 1.2, 1)]
    star = np.array([[0, 0, 300.0]])
    result = curves(nights, star)
    assert list(curve_of(result, result.sources[0])["flux"]) == pytest.approx([300, 360, 300], 0.01)
    assert not len(variables(result.sources))
    assert "--trust-calibration" in caplog.text
    caplog.clear()
    assert len(variables(curves(nights, star, trust_calibration=True).sources)) == 1
    assert not caplog.text


@pytest.mark.parametrize("companion", [100, 30])
def test_one_of_two_bright_sources_is_flagged_or_warned_of(companion, caplog):
    nights = [Night(size=64, added=[(40, 0, flux)]) for flux in (100, 100, 150, 100)]
    result = curves(nights, np.array([[-40.0, 30, companion]]))
    flagged = list(variables(result.sources)["id"])
    if "--trust-calibration" not in caplog.text:
        assert flagged == [row_near(result.sources, 40, 0)["id"]]


def test_a_place_that_is_listed_twice_or_a_little_off_keeps_its_flare():
    nights = [Night(size=64, added=[(0, 0, flux)]) for flux in (0, 60, 0)]
    places = Table({"ra": [150.0, 150.0], "dec": [2 + 2 / 3600, 2 + 2 / 3600]})
    result = curves(nights, np.empty((0, 3)), positions=places, trust_calibration=True)
    first, second = (curve_of(result, each)["flux"] for each in result.sources[:2])
    assert list(result.sources["listed_as"][:2]) == ["1", "2"]
    assert list(first) == pytest.approx([0, 60, 0], abs=2)
    assert second[1] - second[0] > 50


def test_bad_nights_make_no_variables(caplog):
    nights = seasons.ordinary_nights(5, 3)
    nights = changed(nights, 0, gain=1e-3, rms=1e-3)
    nights = changed(nights, 2, gain=0)
    result = curves(changed(nights, 3, rms=5, red=2))
    assert not len(variables(result.sources))
    assert result.epochs["gain"][0] == pytest.approx(1e-3, rel=0.15)
    assert set(result.fluxes["flags"][result.fluxes["epoch"] == 2]) == {8}
    assert result.sources["flux"][0] == pytest.approx(300, rel=0.1)
    assert "check its unit" in caplog.text
    assert "does not show the sources" in caplog.text


def test_rough_coverage_takes_nothing_from_a_flare():
    """Of two epochs, each is the steady sky wherever the other's pixels are poor."""
    flares = [(east, north, 30.0) for east in (-100, 0, 100) for north in (-80, 80)]
    maps = seasons.season([Night(rms=0), Night(rms=0, added=flares)], np.empty((0, 3)))
    random = np.random.default_rng(0)
    for hdus in maps:
        hdus["ERROR"].data = np.exp(random.normal(0, 0.4, hdus[0].shape))
        hdus[0].data += hdus["ERROR"].data * random.normal(size=hdus[0].shape)
    result = aztecfilt.lightcurves(maps, threads=1, trust_calibration=True)
    fluxes = [curve_of(result, each)["flux"] for each in variables(result.sources)]
    assert len(fluxes) == len(flares)
    assert np.mean(np.diff(fluxes)) == pytest.approx(30, rel=0.04)


def test_the_real_repeats_of_a_star_do_not_vary(real_data, caplog):
    result = aztecfilt.lightcurves(sorted(real_data.glob("pacs_repeats/*JSMAPR*")), threads=1)
    assert not len(variables(result.sources))
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]


@pytest.mark.slow
@pytest.mark.long
def test_transients_in_real_maps_are_found_with_true_errors(real_data):
    rows = transients.injected(sorted(real_data.glob("spire/hspirepsw*")), 1, (8, 30), False)
    assert len(rows) > 15
    assert rows["found"].all()
    assert rows.meta["false"] == [0]
    assert abs(rows["pull"].mean()) < 0.7
    assert 0.55 < rows["pull"].std() < 1.45
