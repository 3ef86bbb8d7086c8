import logging

import numpy as np
import pytest

from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.records import Field
from aztecfilt.preparation.observation import prepare
from tests.library.tools import analyse, lattice, mock, nearest
from tests.support import command, plane


@pytest.mark.parametrize("realizations", [0, 1, 4, 100])
def test_pure_noise_has_unit_width(realizations, caplog):
    field = mock(fwhm=12, sources=0, realizations=realizations, seed=realizations)
    with caplog.at_level(logging.WARNING):
        result = analyse(field, coverage=37 * field.weight)
    assert np.std(result.snr[field.coverage > 0.1]) == pytest.approx(1, abs=0.03)
    assert result.eta * 37 == pytest.approx(1, abs=0.1)
    assert not caplog.text


def test_the_scale_of_the_weights_is_kept_apart_from_all_that_the_stages_see(workspace):
    field, grid = mock(size=128, fwhm=12, realizations=0), PixelGrid.square(3)
    beam = BeamShape(3 * np.eye(2))
    plain, scaled = (
        prepare(Field("mock", field.signal, scale * field.weight, grid), beam, 1e-3, workspace)
        for scale in (1, 37)
    )
    assert scaled.weight_scale == pytest.approx(37 * plain.weight_scale)
    for name in ("data", "weight", "fraction", "scale"):
        np.testing.assert_allclose(getattr(scaled, name), getattr(plain, name), 1e-5, 1e-6)


@pytest.mark.parametrize("realizations", [0, 4])
@pytest.mark.parametrize("beam", ["ring", "gaussian"])
def test_injected_fluxes_are_unbiased(beam, realizations):
    field = mock(fwhm=13, beam=beam, realizations=realizations, seed=1)
    x, y = lattice(450, 28, seed=2, margin=125)
    result = analyse(field, 50 + field.noise(-1) + field.sky(x, y, np.full(len(x), 30.0)))
    distance, found = nearest(result.catalog, x, y)
    assert distance.max() < 1
    assert np.average(found["flux"], weights=found["flux_err"] ** -2) == pytest.approx(30, rel=0.01)


def test_sources_do_not_drag_the_zero_level_under_white_noise():
    field = mock(
        size=256,
        fwhm=12,
        beam="gaussian",
        spectrum="white",
        realizations=2,
        min_flux=50,
        max_flux=500,
    )
    empty = field.sky(*field.sources) < 1e-4
    assert np.nanmean(analyse(field).residual[empty & (field.coverage > 0.3)]) == pytest.approx(
        0, abs=0.1
    )


@pytest.mark.parametrize("factor", [1e-20, 1e20])
def test_the_unit_of_the_map_does_not_matter(factor):
    field = mock(size=128, fwhm=10, sources=8, min_flux=10, realizations=3)
    noise = [factor * field.noise(n).astype(float) for n in range(3)]
    weight = field.weight.astype(float) / factor**2
    plain, scaled = (
        analyse(field),
        analyse(field, factor * field.signal.astype(float), coverage=weight, noise=noise),
    )
    assert len(plain.catalog) >= 4
    np.testing.assert_allclose(scaled.catalog["flux"], factor * plain.catalog["flux"], rtol=1e-3)
    np.testing.assert_allclose(scaled.coverage * factor**2, plain.coverage, rtol=5e-3)


def test_the_empirical_map_is_unbiased_with_few_realizations(small_field):
    path = small_field.with_name("calibrated.fits")
    deep = plane(path, "FRACTION") > 0.3
    ratio = plane(path, "EMPIRICAL")[deep] / plane(path, "COVERAGE")[deep]
    # With 12 realizations, 1/(sample variance) would be 22% high.
    assert ratio.mean() == pytest.approx(1, abs=0.04)


def test_a_given_eta_is_used_as_it_is(small_field, tmp_path):
    filtered = small_field.with_name("filtered.fits")
    command("calibrate", filtered, "--eta", 0.5, "-o", tmp_path / "out.fits")
    deep = plane(filtered, "FRACTION") > 0.7
    expected = 0.5 * plane(filtered, "COVERAGE")[deep]
    np.testing.assert_allclose(plane(tmp_path / "out.fits", "COVERAGE")[deep], expected, rtol=1e-3)


def test_the_matched_filter_is_noisier_but_just_as_honest():
    field = mock(size=300, fwhm=10, coverage="rough", sources=0, realizations=10)
    optimal, matched = analyse(field), analyse(field, method="matched")
    covered = field.coverage > 0.08
    assert np.std(matched.snr[covered]) == pytest.approx(1, abs=0.05)
    assert np.median(matched.coverage[covered] / optimal.coverage[covered]) < 0.95
