"""Beams wherever radio packages put them, and kernels in any unit."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter

from tests.io import sky
from tests.io.reading import as_read
from tests.io.sky import FWHM, WEIGHT, assert_true_sky, catalog_of, header, image, standard, write
from tests.support import command

OVAL = sky.sky_through(header(), 17, 11, 30) + sky.noise(0)


@pytest.mark.parametrize(
    "lines",
    [
        [
            "AIPS   CLEAN BMAJ=  9.0E-03 BMIN=  9.0E-03 BPA=   0",
            "AIPS   CLEAN BMAJ=  4.7222E-03 BMIN=  3.0556E-03 BPA=  30.00",
        ],
        ["CONVL BMAJ=4.7222E-03 BMIN=3.0556E-03 BPA=-150.00", "IMAGR BMAJ not given"],
        ["> restoration: 17 by 11 (arcsec) at pa 30 (deg)"],
    ],
)
def test_a_beam_that_is_only_in_the_history(lines, path):
    cards = header()
    for line in lines:
        cards.add_history(line)
    assert_true_sky(as_read(standard(path, OVAL, cards=cards, BMAJ=0.0)))


@pytest.mark.parametrize(("unit", "scale"), [("arcsec", 1), ("DEGREES", 1 / 3600)])
def test_a_table_of_beams_gives_the_chosen_channels(unit, scale, path):
    rows = {"BMAJ": [25 * scale, 17 * scale], "BMIN": [20 * scale, 11 * scale], "BPA": [0.0, 30]}
    beams = fits.BinTableHDU(Table(rows | {"CHAN": [0, 1], "POL": [0, 0]}), name="BEAMS")
    beams.columns["BMAJ"].unit = beams.columns["BMIN"].unit = unit
    cube = np.array([[sky.noise(1), OVAL]])
    cards = header(CTYPE3="FREQ", CTYPE4="STOKES", BUNIT="mJy/beam")
    write(path, image(cube, "", cards, fits.PrimaryHDU), beams)
    assert_true_sky(as_read(path, "--band", 2))


@pytest.mark.parametrize("given", ["17,11,30", "17arcsec, 11000mas, -150deg"])
def test_fwhm_takes_an_ellipse(given, path):
    assert_true_sky(as_read(standard(path, OVAL), "--fwhm", given))


def test_an_ellipse_from_a_config_fits_the_sources(path):
    path.with_name("c.toml").write_text("fwhm = [17, 11, 30]")
    catalog = catalog_of(standard(path, OVAL), "--config", path.with_name("c.toml"))
    assert_true_sky(catalog)
    assert not catalog["flags"].any()


@pytest.mark.parametrize("given", ["17,11", "11,17,30", "17,11,30rad"])
def test_an_unclear_ellipse_is_refused(given, path):
    assert "MAJOR,MINOR,PA" in command("run", path, "--fwhm", given, "-o", "o", status=2).err


@pytest.mark.parametrize(
    ("unit", "area"),
    [("mJy/beam", sky.BEAM_AREA), ("mJy/pixel", 9), ("mJy/arcmin2", 3600), ("MJy/sr", 42.545)],
)
@pytest.mark.parametrize(
    ("smoothing", "loss", "named"),
    [(1.2, 1, True), (1.2, 1, False), (0, 0.8, True), (1, 0.9, True)],
)
def test_a_kernel_gives_the_same_flux_in_every_unit(unit, area, smoothing, loss, named, path):
    signal, kernel = (
        loss * gaussian_filter(v, smoothing) for v in (sky.sky_through(header()), sky.kernel())
    )
    signal = (signal + sky.noise(0) / 3) * area / sky.BEAM_AREA
    standard(path, signal, WEIGHT, None, BUNIT=unit, BMAJ=named * FWHM / 3600)
    fits.append(path, kernel, fits.Header({"EXTNAME": "KERNEL"}))
    assert_true_sky(as_read(path))
    # The stages have to allow for a template whose peak is not 1.
    if unit == "MJy/sr" and loss == 0.9:
        assert_true_sky(catalog_of(path))


@pytest.mark.parametrize("unit", ["Jy/beam km/s", "mag(AB)", "count/s"])
def test_a_unit_that_cannot_be_converted_is_warned_of(unit, path):
    log = command("psf", standard(path, BUNIT=unit), "-q", "-o", path.with_name("psf.fits")).err
    assert unit in log and "--unit" in log
