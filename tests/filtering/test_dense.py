"""N and D against matrices, with nothing symmetric to hide a flipped sign."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aztecfilt.filtering.denominator import _Series, denominator
from aztecfilt.filtering.kernels import make_kernels
from aztecfilt.filtering.stationary import StationaryFilter
from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.records import Psf
from aztecfilt.numerics import fft
from tests.library.tools import gaussian, radial_noise


def lopsided_kernels():
    image = gaussian((11, 11), 5, 5, 3) + 0.4 * gaussian((11, 11), 7, 6, 2.5)
    image -= 0.2 * gaussian((11, 11), 3, 8, 3)
    k = np.linspace(0, 1, 300)
    power = 1 + 30 / (1 + (k / 0.08) ** 2) ** 1.5
    psf = Psf(image, BeamShape(1.6 * np.eye(2)), 1.0, "test")
    sheared = PixelGrid(np.array([[-1.0, 0.2], [0.1, 1.3]]))
    return make_kernels(
        psf, radial_noise(np.ones((1, 1)), power, grid=sheared, double_precision=True)
    )


def lopsided_weight(shape, seed):
    random = np.random.default_rng(seed)
    rows, columns = np.indices(shape)
    weight = (0.2 + columns / shape[1]) * np.exp(-rows / 25) * random.uniform(0.5, 1.5, shape)
    weight[4:9, 6:10] = weight[-3:, :7] = 0
    return weight * (random.random(shape) > 0.03)


def toeplitz(stamp, shape):
    """[p, q] holds stamp(q − p)."""
    y, x = (axis.ravel() for axis in np.indices(shape))
    padded = np.pad(stamp, max(shape))
    return padded[y - y[:, None] + len(padded) // 2, x - x[:, None] + len(padded) // 2]


@pytest.mark.parametrize("shape", [(24, 24), (25, 25), (22, 31), (29, 20)])
def test_numerator_and_denominator_match_the_dense_model(shape, workspace):
    kernels, weight = lopsided_kernels(), lopsided_weight(shape, 1)
    data = np.random.default_rng(2).normal(size=shape)
    root = np.sqrt(weight).ravel()
    inverse_covariance = root[:, None] * toeplitz(kernels.inverse_correlation, shape) * root
    templates = toeplitz(kernels.template, shape)
    dense_n = templates @ inverse_covariance @ data.ravel()
    dense_d = np.einsum("pk,pk->p", templates @ inverse_covariance, templates)

    found = denominator(weight, weight > 0, kernels, 1e-8, workspace)

    assert kernels.reach > kernels.half
    np.testing.assert_allclose(
        StationaryFilter(weight, kernels).numerator(data).ravel(), dense_n, rtol=1e-6
    )
    np.testing.assert_allclose(found.values.ravel()[root > 0], dense_d[root > 0], rtol=1e-6)


def test_the_work_on_d_is_bounded_by_its_terms_when_rounds_add_few(workspace, monkeypatch):
    extend, drawn = _Series.extend, []

    def one_term(series, learnt, count):
        drawn.append(len(learnt))
        assert drawn[-1] < 20 * (series.terms + 6)
        return extend(series, learnt, 1)

    monkeypatch.setattr(_Series, "extend", one_term)
    weight = lopsided_weight((60, 60), 1)
    found = denominator(weight, weight > 0, lopsided_kernels(), 1e-3, workspace)
    assert len(drawn) > 10 and found.error <= 1e-3


def test_inverse_correlation_matches_a_closed_form():
    # 1/V² = 1 − 0.9·exp(−2π²s²k²) is the transform of a spike less a Gaussian of width s.
    k, width = np.linspace(0, 0.8, 4000), 3.0
    power = 1 / (1 - 0.9 * np.exp(-2 * (np.pi * width * k) ** 2))
    psf = Psf(gaussian((21, 21), 10, 10, 5), BeamShape(4.5 * np.eye(2)), 1.0, "test")
    kernels = make_kernels(psf, radial_noise(np.ones((1, 1)), power, k=k, double_precision=True))
    lags, middle = kernels.inverse_correlation / kernels.power_scale, kernels.reach
    expected = -0.9 * gaussian(lags.shape, middle, middle, 2.35482 * width) / (2 * np.pi * width**2)
    expected[middle, middle] += 1
    np.testing.assert_allclose(lags, expected, atol=2e-5)


def test_nothing_wraps_from_one_edge_to_the_other():
    kernels = lopsided_kernels()
    data = np.zeros((128, 128))
    data[0, 0] = 1e6
    result = StationaryFilter(np.ones_like(data), kernels).numerator(data)
    assert abs(result[0, 0]) > 1e4
    assert max(abs(result[-20:]).max(), abs(result[:, -20:]).max()) < 1e-6


@given(st.integers(12, 70), st.integers(12, 70), st.integers(0, 10**6))
def test_a_source_on_any_pixel_is_fitted_with_its_own_amplitude(workspace, rows, columns, seed):
    kernels, weight = lopsided_kernels(), lopsided_weight((rows, columns), seed)
    y, x = np.argwhere(weight > 0)[seed % np.count_nonzero(weight)]
    sky = np.zeros((rows + 10, columns + 10))
    sky[y : y + 11, x : x + 11] = 7 * kernels.template
    verified = np.zeros(weight.shape, bool)
    verified[y, x] = True
    depth = denominator(weight, verified, kernels, 1e-4, workspace).values
    score = StationaryFilter(weight, kernels).numerator(sky[5:-5, 5:-5])
    assert score[y, x] / depth[y, x] == pytest.approx(7, rel=1e-4)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 25), st.integers(0, 25))
def test_correlation_of_any_sizes_matches_scipy(rows, columns, half_y, half_x):
    from scipy.signal import correlate2d

    random = np.random.default_rng(rows * columns)
    image = random.normal(size=(rows, columns))
    stamp = random.normal(size=(2 * half_y + 1, 2 * half_x + 1))
    expected = correlate2d(np.pad(image, [(half_y,) * 2, (half_x,) * 2]), stamp, "valid")
    np.testing.assert_allclose(fft.correlate(image, stamp), expected, atol=1e-10)


@given(st.integers(1, 20), st.integers(1, 20))
def test_half_of_the_lags_multiply_two_correlations_as_all_of_them_do(rows, columns):
    shape = 2 * rows, 2 * columns
    one, other = np.abs(np.fft.rfft2(np.random.default_rng(rows).normal(size=(2, *shape)))) ** 2
    expected = np.fft.rfft2(np.fft.irfft2(one) * np.fft.irfft2(other)).real
    found = fft.from_lags(fft.to_lags(one, shape) * fft.to_lags(other, shape), shape)
    np.testing.assert_allclose(found, expected, atol=1e-10 * expected.max())


@given(st.integers(1, 90), st.integers(1, 90), st.integers(1, 49))
def test_the_first_columns_of_a_padded_transform_match_numpy_both_ways(rows, width, columns):
    image, times = np.random.default_rng(rows).normal(size=(2, rows, width))
    expected = np.fft.rfft2(image * times, (grid := (120, 96)))
    spectrum = fft.spectrum_of(image, times, grid, columns)
    np.testing.assert_allclose(spectrum.T, expected[:, :columns], atol=1e-10)
    restored = np.fft.irfft2(expected[:, :columns], grid, norm="forward")[:rows, :width]
    np.testing.assert_allclose(fft.image_of(spectrum, grid, image.shape), restored, atol=1e-8)


@pytest.mark.parametrize("negligible", [0, 1e-3])
def test_a_few_sources_on_windows_of_their_own_respond_as_on_the_whole_map(negligible):
    kernels, impulses = lopsided_kernels(), np.zeros((900, 1000))
    linear = StationaryFilter(np.tile(lopsided_weight((30, 40), 0), (30, 25)), kernels)
    impulses[[3, 450, 455], [990, 500, 510]] = 1, -2, 0.5
    exact = linear.numerator(fft.correlate(impulses, kernels.template[::-1, ::-1]))
    allowed = max(negligible, 1e-10) * kernels.uniform_denominator
    np.testing.assert_allclose(linear.response(impulses, negligible), exact, atol=allowed)
