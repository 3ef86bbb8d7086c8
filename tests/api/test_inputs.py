import pickle

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import Table
from astropy.wcs import WCS

import aztecfilt
from tests.io.sky import FLUXES, FWHM, OBSERVED, SIGMA, SIGNAL, SOURCES, header, standard
from tests.support import plane, read_table


def test_arrays_give_what_files_give_and_are_left_unchanged(small_field):
    arrays = {name: plane(small_field, name) for name in ("SIGNAL", "COVERAGE", "NOISE", "KERNEL")}
    before = {name: array.copy() for name, array in arrays.items()}
    result = aztecfilt.find_sources(
        arrays["SIGNAL"] << units.mJy / units.beam,
        coverage=arrays["COVERAGE"],
        noise=arrays["NOISE"],
        kernel=arrays["KERNEL"],
        wcs=WCS(fits.getheader(small_field, "SIGNAL")),
    )
    expected = read_table(small_field.with_name("catalog.fits"))
    assert result.catalog.colnames == expected.colnames and result.catalog["flux"].unit == "mJy"
    for name in ("ra", "dec", "flux", "flux_err"):
        np.testing.assert_allclose(result.catalog[name], expected[name], rtol=1e-4)
    snr = plane(small_field.with_name("calibrated.fits"), "SNR")
    np.testing.assert_allclose(result.snr, snr, atol=0.01)
    for name, array in arrays.items():
        np.testing.assert_array_equal(array, before[name])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treshold": 4}, "did you mean threshold"),
        ({"coverage": np.ones((3, 3))}, "coverage has shape"),
        ({"noise": np.ones((2, 5, 5))}, r"noise\[0\] has shape"),
        ({"fwhm": None}, "give the beam"),
        ({"pixel_size": None}, "wcs or pixel_size"),
    ],
)
def test_bad_arguments_are_named(options, message):
    signal = np.random.default_rng(0).normal(size=(64, 64))
    with pytest.raises(aztecfilt.AztecfiltError, match=message):
        aztecfilt.find_sources(signal, **{"fwhm": 4, "pixel_size": 1, **options})


def test_run_gives_the_commands_result_and_writes_only_when_asked(
    small_field, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "options.toml").write_text("threshold = 99\nmin_coverage = 0.1")
    result = aztecfilt.run(small_field, config="options.toml", threshold=3.5)
    assert [path.name for path in tmp_path.iterdir()] == ["options.toml"]
    expected = read_table(small_field.with_name("catalog.fits"))
    np.testing.assert_array_equal(result.catalog["flux"], expected["flux"])
    sky = result.wcs.pixel_to_world(expected["x"], expected["y"])
    np.testing.assert_allclose(sky.ra.deg, expected["ra"], atol=1e-9)

    written = aztecfilt.run(small_field, "out", plots=False)
    np.testing.assert_array_equal(written.snr, plane("out/calibrated.fits", "SNR"))
    with pytest.raises(aztecfilt.AztecfiltError, match="exists"):
        aztecfilt.run(small_field, "out", plots=False)


def test_a_ccddata_gives_its_uncertainty_mask_unit_wcs_and_beam(tmp_path):
    expected = aztecfilt.run(standard(tmp_path / "map.fits", realizations=None), threshold=8)
    spoilt = np.where(OBSERVED, SIGNAL, 1e6)
    uncertainty = VarianceUncertainty(np.nan_to_num(SIGMA / 1000, nan=1) ** 2, unit="Jy2/beam2")
    data = CCDData(spoilt, uncertainty, ~OBSERVED, wcs=WCS(header()), unit="mJy/beam")
    data.meta["BMAJ"] = FWHM / 3600
    for result in (aztecfilt.find_sources(data, threshold=8), aztecfilt.run(data, threshold=8)):
        for name in ("ra", "flux", "flux_err"):
            np.testing.assert_allclose(result.catalog[name], expected.catalog[name], rtol=1e-3)
        assert result.eta == pytest.approx(expected.eta, rel=1e-3)


def test_photometry_takes_a_table_a_skycoord_or_a_path(tmp_path):
    with fits.open(standard(tmp_path / "map.fits")) as hdus:
        result = pickle.loads(pickle.dumps(aztecfilt.run(hdus, threshold=8)))
    table = Table({"RA": SOURCES.ra, "DEC": SOURCES.dec, "kind": list("aabbb")})
    table.write(tmp_path / "list.ecsv")
    for positions in (SOURCES.galactic, tmp_path / "list.ecsv", table):
        np.testing.assert_allclose(
            aztecfilt.photometry(result, positions)["flux"], FLUXES, rtol=0.01
        )
    stacks = aztecfilt.photometry(result, table, stack_by="kind").meta["STACKS"]
    assert list(stacks["n"]) == [2, 3]
