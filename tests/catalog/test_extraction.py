import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from aztecfilt.fitting.neighbours import near
from aztecfilt.model.geometry import BeamShape
from tests.library import catalogs
from tests.library.tools import analyse, gaussian, mock, nearest


@pytest.mark.parametrize("seed", range(3))
def test_a_crowded_field_gives_exactly_its_sources(seed):
    figures = catalogs.crowded_field(seed)
    assert (figures["missed"], figures["extra"]) == (0, 0)
    assert figures["pull_max"] < 3.3


@pytest.mark.parametrize("widened", [0.95, 1.05])
def test_a_bright_source_unlike_the_template_leaves_no_leftovers(widened):
    figures = catalogs.crowded_field(0, widened)
    assert (figures["missed"], figures["extra"]) == (0, 0)


def test_a_blend_matches_an_independent_least_squares_fit():
    shape, fwhm, truth = (80, 80), 5, np.array([40, 38.3, 40.2, 25, 42.9, 42.1])
    random = np.random.default_rng(0)
    weight = random.uniform(0.5, 1.5, shape) * np.linspace(0.5, 1.5, 80)

    def model(p):
        return p[0] * gaussian(shape, *p[1:3], fwhm) + p[3] * gaussian(shape, *p[4:], fwhm)

    data, *noise = random.normal(size=(41, *shape)) / np.sqrt(weight)
    data += model(truth)
    fit = least_squares(lambda p: ((model(p) - data) * np.sqrt(weight)).ravel(), truth)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    field = mock(size=80, fwhm=15, beam="gaussian", realizations=0)

    found = analyse(field, data, coverage=weight, noise=noise, zero_level=0, threshold=5).catalog

    fitted = np.column_stack([found["flux"], found["x"], found["y"]]).ravel()
    assert (np.abs(fitted - fit.x) < 0.15 * errors).all()
    np.testing.assert_allclose(found["flux_err"], errors[[0, 3]], rtol=0.06)
    per_axis = 3 * np.sqrt((errors[[1, 4]] ** 2 + errors[[2, 5]] ** 2) / 2)
    np.testing.assert_allclose(found["pos_err"], per_axis, rtol=0.06)
    assert list(found["flags"]) == [1, 1]


@pytest.mark.parametrize(("major", "minor", "peak"), [(1.5, 1.5, 40), (3, 1.2, 60), (4, 4, 200)])
def test_an_extended_object_is_one_flagged_entry_and_its_neighbour_survives(major, minor, peak):
    field = mock(size=200, fwhm=15, beam="gaussian", spectrum="red", sources=0, realizations=4)
    dy, dx = np.indices((200, 200)) - 100
    blob = peak * field.profile(dx / major, dy / minor)
    point = np.array([[100.0], [100 + 10 * minor + 15], [8.0]])
    catalog = analyse(field, field.signal + blob + field.sky(*point), threshold=5).catalog
    distance, found = nearest(catalog, [100, point[0, 0]], [100, point[1, 0]])
    assert len(catalog) == 2 and distance.max() < 2
    assert list(found["flags"] & 8) == [8, 0]


def test_flags_for_an_edge_and_a_bright_neighbour():
    field = mock(size=160, fwhm=12, coverage="uniform", sources=0, realizations=4)
    x, y, flux = np.array([[2.0, 80, 96, 40], [80, 80, 80, 120], [60, 400, 20, 20]])
    catalog = analyse(field, field.signal + field.sky(x, y, flux)).catalog
    assert list(nearest(catalog, x, y)[1]["flags"]) == [2, 0, 4, 0]


def test_a_higher_threshold_only_shortens_the_list_and_negation_mirrors_it():
    field = mock(size=200, fwhm=12, sources=30, min_flux=4, realizations=4)
    full, short = analyse(field).catalog, analyse(field, threshold=6).catalog
    mirrored = analyse(field, -field.signal, negative=True).catalog
    assert 0 < len(short) < len(full)
    assert short.as_array().tobytes() == full[: len(short)].as_array().tobytes()
    np.testing.assert_allclose(mirrored["flux"][:5], full["flux"][:5], rtol=0.01)


def test_without_deblending_the_rings_of_a_bright_source_are_listed():
    field = mock(size=160, fwhm=15, sources=0, realizations=4)
    signal = field.signal + field.sky(*np.array([[80.0], [80.0], [3000.0]]))
    clean, raw = (analyse(field, signal, threshold=5, deblend=on) for on in (True, False))
    assert len(clean.catalog) == 1 < len(raw.catalog)
    assert raw.catalog["flux"][0] == pytest.approx(3000, rel=0.002)
    assert np.nanmax(np.abs(clean.residual)) < 5


def test_bright_sources_under_the_coverage_cut_are_mentioned(caplog):
    field = mock(size=160, fwhm=12, sources=0, realizations=4)
    with caplog.at_level(logging.WARNING):
        analyse(field, field.signal + field.sky(*np.array([[80.0], [144.0], [200.0]])))
    assert "lower --min-coverage" in caplog.text


def test_a_source_centred_off_the_map_is_a_poor_fit():
    field = mock(size=100, fwhm=12, coverage="uniform", sources=0, realizations=4)
    signal = field.signal + 300 * field.profile(*np.ogrid[-50:50, 1.2:101][::-1])
    assert analyse(field, signal).catalog["flags"][0] & 10 == 10


def test_a_low_coverage_cut_warns(caplog):
    with caplog.at_level(logging.WARNING):
        analyse(mock(size=100, fwhm=10, realizations=2, sources=3), min_coverage=0.01)
    assert "not to be trusted" in caplog.text


@given(st.integers(0, 60), st.floats(0.3, 30), st.integers(0, 999))
def test_the_neighbour_search_matches_brute_force(count, beams, seed):
    x, y, u, v = np.random.default_rng(seed).uniform(-20, 100, (4, count))
    beam = BeamShape(np.array([[2.0, 0.8], [0.8, 1.0]]))
    expected = np.argwhere(beam.distance(x[:, None] - u, y[:, None] - v) <= beams)
    assert sorted(zip(*near(x, y, u, v, beam, beams)[:2], strict=True)) == sorted(
        map(tuple, expected)
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_point_one_beam_from_one_thirty_times_brighter_is_listed(seed):
    figures = catalogs.close_companion(seed)
    assert figures["listed"] and abs(figures["pull"]) < 3
