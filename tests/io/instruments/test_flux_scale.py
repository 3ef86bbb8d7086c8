"""The header's words that set a beam's area, and so every flux of a map in surface brightness."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.opening import open_field
from aztecfilt.model.settings import Settings
from aztecfilt.preparation.template import make_psf
from tests.io.sky import header
from tests.library.tools import gaussian
from tests.support import command, read_table, run

SHAPE = (120, 120)
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def herschel(path, values, primary, **own):
    cards = header(**own)
    planes = [
        fits.ImageHDU(values, cards, "image"),
        fits.ImageHDU(values * 0 + 1, cards, "coverage"),
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *planes]).writeto(path)
    return path


def beam_of(path):
    return open_field(Reader(), str(path), Settings()).field.beam


@pytest.mark.parametrize(
    ("options", "area", "origin"),
    [
        ((), 469.4, "SPIRE 250 beam"),
        (("--fwhm", 18.2), 469.4, "SPIRE 250 beam"),
        (("--fwhm", 18.2, "--beam-area", 400), 400, "--beam-area"),
    ],
)
def test_a_typed_width_keeps_the_instruments_area(options, area, origin, tmp_path):
    per_beam = 469.4 / 206264.8**2 * 1e9  # mJy for 1 MJy/sr
    values = (100 * gaussian(SHAPE, 60.2, 55.7, 18.2 / 3) + NOISE) / per_beam
    path = herschel(tmp_path / "m.fits", values, {"DETECTOR": "PSW"}, BUNIT="MJy/sr")
    catalog = run(path, tmp_path, *options)
    assert catalog["flux"][0] == pytest.approx(100 * area / 469.4, rel=0.01)
    assert f"beam area: {area} arcsec² ({origin})" in catalog.meta["log"]


def test_a_parallel_scan_smears_the_beam_and_keeps_the_flux(tmp_path):
    cards = {"INSTRUME": "PACS", "WAVELNTH": 100.0}
    pixels = {"BUNIT": "Jy/pixel", "CDELT1": -1.6 / 3600, "CDELT2": 1.6 / 3600}
    slow = 0.962 * gaussian(SHAPE, 60, 60, 6.25 / 1.6) + 0.038 * gaussian(SHAPE, 60, 60, 21 / 1.6)
    # One smear along each of two crossed scans.
    smears = (ndimage.gaussian_filter1d(slow, 10.7 / 1.6 / 2.355, axis) for axis in (0, 1))
    values = 0.1 * 1.6**2 / 70 * sum(smears) / 2 + 2e-5 * NOISE
    cards |= {
        "CUSMODE": "SpirePacsParallel",
        "META_7": "fast",
        "HIERARCH key.META_7": "mapScanRate",
    }
    catalog = run(herschel(tmp_path / "m.fits", values, cards, **pixels), tmp_path)
    assert catalog["flux"][0] == pytest.approx(100, rel=0.1)
    assert "warning" not in catalog.meta["log"]
    areas = [
        beam_of(herschel(tmp_path / f"{n}.fits", values, cards | mode, **pixels)).area
        for n, mode in enumerate(
            (
                {"CUSMODE": "PacsPhoto", "SCANSP": "medium"},
                {"META_7": "slow"},
                {"CUSMODE": "", "SCANSP": "high"},
                {},
            )
        )
    ]
    assert areas[0] == 70 and areas == sorted(set(areas))


def test_hermes_names_its_band_and_unit_in_the_images_header(tmp_path):
    values = (100 * gaussian(SHAPE, 60, 60, 24.9 / 3) + NOISE) / 1000
    own = {"INSTRUME": "SPIRE", "DESC": "350 microns", "QTTY____": "Jy/beam"}
    path = herschel(tmp_path / "m.fits", values, {"INSTRUME": "Unknown", "DESC": "Unknown"}, **own)
    catalog = run(path, tmp_path)
    assert catalog["flux"].unit == "mJy" and catalog["flux"][0] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("night", "area"), [("2018-06-30", 516 / 2.13), ("2018-07-01", 495 / 2.07)]
)
def test_scuba2s_last_epoch_starts_in_july(night, area, tmp_path):
    dates = {"DATE-OBS": f"{night}T08:00:00", "DATE": "2023-01-01"}
    fits.writeto(tmp_path / "m.fits", NOISE, header(INSTRUME="SCUBA-2", FILTER="850", **dates))
    assert beam_of(tmp_path / "m.fits").area == pytest.approx(area)


def test_piics_weights_may_follow_an_underscore(tmp_path):
    for name, values in (("m.fits", NOISE), ("m_rgw.fits", np.full(SHAPE, 4.0))):
        fits.writeto(tmp_path / name, values, header())
    assert open_field(Reader(), str(tmp_path / "m.fits"), Settings()).field.weight[:1, :1] == 4


@pytest.mark.parametrize(
    ("unit", "frequency", "per_kelvin"),
    # dB/dT of the CMB, and 2kν²/c², in MJy/sr.
    [("uK_CMB", "150GHz", 398.5e-6), ("mK_RJ", "2mm", 690.3e-3)],
)
def test_a_frequency_turns_a_temperature_into_flux(unit, frequency, per_kelvin, tmp_path):
    peak = 50 / (per_kelvin * 1e9 * 1.1331 * (12 / 206264.8) ** 2)
    values = peak * (gaussian(SHAPE, 60, 60, 4) + NOISE / 300)
    fits.writeto(path := tmp_path / "m.fits", values, header(BUNIT=unit, BMAJ=12 / 3600))
    assert run(path, tmp_path)["flux"][0] == pytest.approx(peak, rel=0.005)
    catalog = run(path, tmp_path, "--frequency", frequency)
    command("findsources", tmp_path / "calibrated.fits", "-o", tmp_path / "staged.fits")
    for each in (catalog, read_table(tmp_path / "staged.fits")):
        assert each["flux"].unit == "mJy" and each["flux"][0] == pytest.approx(50, rel=0.005)
    arguments = path, "--unit", "K", "--frequency", frequency, "-o", tmp_path / "plain"
    assert "--unit K_CMB or --unit K_RJ" in command("run", *arguments, status=1).err


@pytest.mark.parametrize("band", [70.0, 100.0])
def test_the_parallel_beam_gives_the_flux_of_two_crossed_scans(band, tmp_path):
    def template(name, **mode):
        cards = {"INSTRUME": "PACS", "WAVELNTH": band, **mode}
        path = herschel(tmp_path / name, NOISE, cards, CDELT1=-1 / 3600, CDELT2=1 / 3600)
        psf = make_psf(open_field(Reader(), str(path), Settings()).field, symmetrize=False)
        return np.pad(psf.image, 100 - len(psf.image) // 2), psf.solid_angle

    slow, slow_area = template("slow.fits")
    fast, fast_area = template("fast.fits", CUSMODE="SpirePacsParallel", SCANSP="high")
    point = sum(ndimage.gaussian_filter1d(slow, 10.7 / 2.355, axis) for axis in (0, 1)) / 2
    amplitude = (point * fast).sum() / (fast**2).sum()
    assert amplitude * fast_area == pytest.approx(slow_area, rel=0.01)
