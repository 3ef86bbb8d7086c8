"""What a Result holds, and that neither it nor an input can change a later call."""

import gc
import logging
import os
import pickle
import signal
import threading
import tracemalloc
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits

import aztecfilt
from tests.library.mosaics import FWHM, PIXEL, POINT_ERROR, points, small_sectors, white, write_map
from tests.library.tools import gaussian

SHAPE = (90, 90)
X = np.array([20.3, 45.0, 70.6])
Y = np.array([30.0, 65.2, 25.5])
SKY = points(SHAPE, X, Y, [30, 20, 10])
SIGNAL = SKY + white(SHAPE, 0)
MJY = u.mJy / u.beam


def found(signal=SIGNAL << MJY, **options):
    usual = {"fwhm": FWHM * PIXEL, "pixel_size": PIXEL, "threshold": 6}
    return aztecfilt.find_sources(signal, **usual | options)


@pytest.fixture(scope="module")
def result():
    return found()


def test_the_model_is_the_true_sky_and_the_residual_the_rest(result):
    assert np.abs(result.model - SKY).max() < 5 * POINT_ERROR
    np.testing.assert_allclose(result.model + result.map_residual, SIGNAL, atol=1e-4)
    assert result.unit == MJY
    assert result.psd["K"].unit == 1 / u.arcsec and "POWER" in result.psd.colnames


def test_the_filter_gives_a_points_flux_and_is_linear_in_any_unit(result):
    point = 7 * gaussian(SHAPE, 40, 50, FWHM)
    assert result.filter(point)[50, 40] == pytest.approx(7, rel=2e-3)
    both = result.filter(
        (1e-3 * (point + SIGNAL - result.catalog.meta["ZEROLEV"])) << u.Jy / u.beam
    )
    np.testing.assert_allclose(both - result.filter(point), result.signal, atol=1e-3)
    with pytest.raises(aztecfilt.AztecfiltError, match="image has shape"):
        result.filter(point[1:])


def test_a_mosaic_with_realizations_is_filtered_pickled_and_written(tmp_path):
    shape = (110, 220)
    image = white(shape, 0) + points(shape, [109.4], [50], [20])
    with small_sectors(110):
        mosaic = found(image, noise=[white(shape, seed) for seed in (1, 2, 3)], zero_level=0)
    mosaic = pickle.loads(pickle.dumps(mosaic))
    np.testing.assert_allclose(mosaic.filter(image), mosaic.signal, atol=1e-4)
    mosaic.write(tmp_path, plots=False)
    assert fits.getval(tmp_path / "catalog.fits", "NSECTORS") == 2
    noise = fits.getdata(tmp_path / "filtered.fits", "NOISE", memmap=False)
    np.testing.assert_allclose(noise[2], mosaic.filter(white(shape, 3)), atol=1e-4)


def test_error_and_mask_are_as_photutils_takes_them():
    error = np.where(np.arange(90) < 33, 3.0, 1.0) * np.ones(SHAPE)
    mask = np.zeros(SHAPE, bool)
    mask[:, 60:] = True
    image = np.where(mask, 1e9, SKY + error * white(SHAPE, 1)) << MJY
    catalog = found(image, error=error / 1000 << u.Jy / u.beam, mask=mask, eta=1).catalog
    catalog.sort("x")
    np.testing.assert_allclose(catalog["x"], X[:2], atol=0.3)
    np.testing.assert_allclose(catalog["flux_err"], [3 * POINT_ERROR, POINT_ERROR], rtol=0.12)
    with pytest.raises(aztecfilt.AztecfiltError, match="error is in K but the map is in mJy"):
        found(error=1 * u.K)


def test_every_quantity_gives_what_its_plain_number_does():
    noise = np.array([white(SHAPE, seed) for seed in (1, 2, 3)])
    plain = found(noise=noise, zero_level=0.1).catalog
    given = found(
        noise=[noise[0] << MJY, noise[1] / 1000 << u.Jy / u.beam, noise[2]],
        zero_level=100 * u.uJy / u.beam,
        fwhm=FWHM * PIXEL / 60 * u.arcmin,
        pixel_size=PIXEL * u.arcsec,
    ).catalog
    for name in ("flux", "flux_err"):
        np.testing.assert_allclose(given[name], plain[name], rtol=1e-4)


def test_no_later_call_sees_a_change_to_an_input_or_an_output(tmp_path):
    inputs = {"signal": SIGNAL.copy(), "coverage": np.ones(SHAPE), "noise": white((3, *SHAPE), 1)}
    own = found(**inputs)
    places = own.catalog["x", "y"]
    before = aztecfilt.photometry(own, places)
    own.write(tmp_path / "before", plots=False)
    outputs = [own.signal, own.coverage, own.snr, own.residual, own.model, own.map_residual]
    for array in (*inputs.values(), *outputs, own.catalog["flux"], own.psd["POWER"]):
        array[...] = 1
    assert aztecfilt.photometry(own, places).as_array().tobytes() == before.as_array().tobytes()
    own.write(tmp_path / "after", plots=False)
    for path in (tmp_path / "before").iterdir():
        after = tmp_path / "after" / path.name
        assert fits.FITSDiff(path, after, ignore_keywords=["DATE", "CHECKSUM"]).identical


def test_an_option_that_does_nothing_is_named_and_no_other(result, caplog):
    places = result.catalog["x", "y"]
    aztecfilt.photometry(result, places, min_coverage=0.2, threads=1, plots=False)
    assert not caplog.records
    aztecfilt.photometry(result, places, fwhm=30, overwrite=True)
    assert [record.getMessage().split()[0] for record in caplog.records] == ["fwhm", "overwrite"]
    with pytest.raises(aztecfilt.AztecfiltError, match="xyzzy is not a setting; the manual"):
        aztecfilt.photometry(result, places, xyzzy=1)


def test_a_result_prints_its_count_depth_and_verdict_also_when_read(result, tmp_path):
    count, depth, verdict = repr(result).splitlines()
    assert "3 sources" in count and "mJy (1σ)" in depth and "calibrated" in verdict
    fits.writeto(tmp_path / "bare.fits", SIGNAL)
    aztecfilt.run(tmp_path / "bare.fits", tmp_path, fwhm=3, pixel_size=1, plots=False)
    assert "read the 2 warnings" in repr(aztecfilt.read(tmp_path))


def process_state():
    logger = logging.getLogger("aztecfilt")
    return (
        len(os.listdir("/proc/self/fd")),
        threading.active_count(),
        dict(os.environ),
        np.geterr(),
        list(warnings.filters),
        (logger.level, list(logger.handlers), logger.propagate),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        gc.isenabled(),
    )


def test_many_runs_leave_the_process_as_it_was(tmp_path):
    def run(seed):
        path = write_map(tmp_path / f"{seed}.fits", white((48, 48), seed))
        aztecfilt.run(path, threads=2)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    run(0)
    before = process_state()
    tracemalloc.start()
    try:
        held = [run(seed) for seed in range(1, 7)]
    finally:
        tracemalloc.stop()
    assert process_state() == before
    # One kept result would hold over 100 kB.
    assert held[-1] - held[2] < 100_000
