"""Each pipeline's layout, written from its description around the mock sky."""

import json

import numpy as np
import pytest
from astropy.io import fits

from tests.io import sky
from tests.io.reading import as_read
from tests.io.sky import (
    FLUXES,
    FWHM,
    NOISE,
    SIGMA,
    SIGNAL,
    WEIGHT,
    assert_true_sky,
    catalog_of,
    header,
    image,
    write,
)
from tests.support import command

ZEROED, DEGREES = np.nan_to_num(SIGNAL), FWHM / 3600


def primary(data, cards=None, **more):
    return image(data, "", cards, fits.PrimaryHDU, **more)


def aztec(folder, tag="_unfilt"):
    cards = header(
        RADESYS=None,
        CD1_1=-3 / 3600,
        CD2_2=3 / 3600,
        CRUNIT1="deg",
        CRUNIT2="deg",
        SYSTEM="EQUATORIAL(J2000.0)",
    )
    write(folder / f"deep_weight{tag}.fits", primary(WEIGHT * 1e6, cards))
    write(folder / f"deep_psf{tag}.fits", primary(0.93 * sky.kernel(120, shift=(3.2, -1.7)), cards))
    for number, plane in enumerate(NOISE):
        write(
            folder / f"noise{number}_signal{tag}.fits",
            primary(np.nan_to_num(plane) * 0.93e-3, cards),
        )
    return write(folder / f"deep_signal{tag}.fits", primary(ZEROED * 0.93e-3, cards))


def toltec(folder, tag=""):
    def four(data, name, **cards):
        return image(data[None, None], name, header(RADESYS=None), **cards)

    cards = {"INSTRUME": "TolTEC", "RADESYS": "radec", "BMAJ": FWHM, "BMIN": FWHM}
    realizations = [four(plane, f"signal_{number}_I") for number, plane in enumerate(NOISE)]
    write(folder / f"toltec_a1100_noise{tag}_citlali.fits", *realizations, **cards)
    planes = [
        four(ZEROED, "signal_I", UNIT="mJy/beam"),
        four(WEIGHT, "weight_I"),
        four(sky.kernel(120), "kernel_I"),
        four(0 * WEIGHT + 1, "coverage_I"),
    ]
    return write(folder / f"toltec_a1100{tag}_citlali.fits", *planes, **cards)


def scuba2(folder, tag=""):
    signal = primary(SIGNAL[None], INSTRUME="SCUBA-2", FILTER="850", BUNIT="mJy/beam")
    return write(folder / f"s8{tag}.fits", signal, image(SIGMA[None] ** 2, "VARIANCE"))


def nika2(folder):
    hdus = []
    for band, factor in (("1mm", 3e-3), ("2mm", 1e-3)):
        hdus += [image(ZEROED * factor, f"Brightness_{band}", UNIT="Jy/beam")]
        hdus += [
            image(np.nan_to_num(SIGMA, nan=1.0), f"Stddev_{band}"),
            image(100 * WEIGHT, f"Nhits_{band}"),
        ]
    return write(
        folder / "map.fits", *hdus, image(np.ones((3, 4)), "other"), FWHM_260=9.0, FWHM_150=FWHM
    )


def piic(folder):
    write(folder / "fieldrgw.fits", primary(WEIGHT))
    return write(folder / "field.fits", primary(SIGNAL, BMAJ=DEGREES))


def spire(folder):
    history = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])], name="History")
    planes = [
        image(SIGNAL / 1e3, "image", BUNIT="Jy/beam"),
        history,
        image(SIGMA + np.abs(SIGNAL), "error"),
        image(WEIGHT, "coverage"),
    ]
    return write(folder / "psw.fits", *planes, INSTRUME="SPIRE", DETECTOR="PSW")


def spire_help(folder):
    planes = [
        image(SIGNAL / 1e3, "IMAGE", BUNIT="Jy/beam"),
        image(SIGMA, "ERROR"),
        fits.ImageHDU(name="EXPOSURE"),
        image(0 * WEIGHT, "MASK"),
    ]
    return write(folder / "help.fits", *planes, INSTRUME="SPIRE", WAVELNTH=250)


def pacs(folder):
    planes = [
        image(ZEROED * 9e-3 / sky.BEAM_AREA, "image", BUNIT="Jy/pixel"),
        image(WEIGHT, "coverage"),
        image(WEIGHT, "stDev"),
    ]
    return write(folder / "green.fits", *planes, INSTRUME="PACS", WAVELNTH=100.0)


def crush(folder):
    signal = primary(
        SIGNAL / 1e3, CRUSHVER="2.41", BUNIT="Jy/beam", BMAJ=DEGREES, INSTRUME="SCUBA-2"
    )
    return write(
        folder / "c.fits",
        signal,
        image(0 * WEIGHT + 1, "Exposure"),
        image(SIGMA, "Noise", BUNIT="s"),
        image(SIGNAL, "S/N"),
    )


def boa(folder):
    signal = image(SIGNAL / 1e3, "Intensity", kind=fits.PrimaryHDU, CREATOR="BoA", BUNIT="Jy/beam")
    return write(folder / "b.fits", signal, image(WEIGHT, "Weight"), image(sky.kernel(120), "PSF"))


def midas(folder):
    write(folder / "Jyperbeam_X_noise_iter1.fits", primary(NOISE[0] / 1e3), image(WEIGHT))
    return write(folder / "Jyperbeam_X_map_iter1.fits", primary(ZEROED / 1e3), image(WEIGHT))


def act(folder):
    write(folder / "f150_ivar.fits", primary(np.array([WEIGHT, WEIGHT / 2, WEIGHT / 2])))
    return write(folder / "f150_map.fits", primary(np.array([ZEROED, *NOISE[:2]])))


def single(folder):
    return write(folder / "one.fits", primary(SIGNAL / 1e3, SIGUNIT="Jy/beam", BMAJ=DEGREES))


def rms_called_noise(folder):
    return write(
        folder / "rms.fits", primary(SIGNAL, BUNIT="mJy/beam", BMAJ=DEGREES), image(SIGMA, "NOISE")
    )


GIVE_BEAM = ("--fwhm", FWHM)
CASES = [
    (aztec, "aztec", "weight_unfilt", 4, ()),
    (toltec, "toltec", "weight_I", 4, ()),
    (scuba2, "scuba2", "VARIANCE", 0, GIVE_BEAM),
    (nika2, "nika2", "Stddev_2mm", 0, ("--band", "2mm")),
    (piic, "piic", "fieldrgw", 0, ()),
    (spire, "spire", "coverage", 0, GIVE_BEAM),
    (spire_help, "spire", "ERROR", 0, GIVE_BEAM),
    (pacs, "pacs", "coverage", 0, GIVE_BEAM),
    (crush, "crush", "Noise", 0, ()),
    (boa, "boa", "Weight", 0, ()),
    (midas, "midas", "iter1.fits[1]", 1, GIVE_BEAM),
    (act, "act", "ivar", 0, GIVE_BEAM),
    (single, "image", "uniform", 0, ()),
    (rms_called_noise, "image", "NOISE", 0, ()),
]


@pytest.mark.parametrize(("make", "layout", "weight", "realizations", "options"), CASES)
def test_layout_is_recognised_and_read(make, layout, weight, realizations, options, tmp_path):
    catalog = as_read(make(tmp_path), *options)
    cards = catalog.meta
    assert (cards["INLAYOUT"], cards["NREAL"]) == (layout, realizations)
    assert weight.lower() in cards["INWEIGHT"].lower()
    assert catalog["flux"].unit == ("uK" if make is act else "mJy")
    assert "already filtered" not in catalog.meta["log"]
    assert_true_sky(catalog)


def test_a_run_records_the_layout_that_it_read(tmp_path):
    assert_true_sky(catalog_of(aztec(tmp_path)))
    cards = fits.getheader(tmp_path / "out/catalog.fits")
    assert (cards["INLAYOUT"], cards["NREAL"]) == ("aztec", 4)
    assert "weight_unfilt" in cards["INWEIGHT"]


@pytest.mark.parametrize(
    ("make", "fwhm"), [(spire, 18.2), (spire_help, 18.2), (scuba2, 13.2), (pacs, 6.4), (midas, 9)]
)
def test_the_instrument_supplies_the_beam(make, fwhm, tmp_path):
    summary = json.loads(command("info", make(tmp_path), "--json").out)
    assert summary["beam_arcsec"] == pytest.approx(fwhm, rel=0.03)


@pytest.mark.parametrize(("make", "tag"), [(aztec, ""), (toltec, "_filtered"), (scuba2, "_mf")])
def test_a_filtered_map_gets_a_warning(make, tag, tmp_path):
    assert (
        "is already filtered" in command("psf", make(tmp_path, tag), "-o", tmp_path / "p.fits").err
    )


def test_a_band_must_be_chosen_by_flag_or_by_hdu(tmp_path):
    source = nika2(tmp_path)
    message = command("run", source, "-o", tmp_path / "out", status=1).err
    assert "1mm, 2mm" in message and "--band" in message
    catalog = as_read(tmp_path / "map.fits[Brightness_1mm]", *GIVE_BEAM)
    assert_true_sky(catalog, fluxes=3 * FLUXES)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (("", ""), ["[1]", "[2]", "--coverage"]),
        (("MAP", "WEIGHT", "VARIANCE"), ["WEIGHT", "VARIANCE", "--variance"]),
    ],
)
def test_an_ambiguous_role_lists_the_candidates_and_the_flag(names, words, path):
    write(path, *(image(SIGNAL, name) for name in names))
    message = command("run", path, "--fwhm", FWHM, "-o", path.parent / "out", status=1).err
    assert all(word in message for word in words)


def test_info_describes_a_map(tmp_path):
    source = toltec(tmp_path)
    summary = json.loads(command("info", source, "--json").out)
    assert [hdu["role"] for hdu in summary["hdus"]] == [None, "signal", "coverage", "kernel", None]
    assert (summary["unit"], summary["realizations"], summary["missing"]) == ("mJy/beam", 4, [])
    assert summary["pixel_arcsec"] == pytest.approx(3)
    assert summary["area_arcmin2"]["0.05"] == pytest.approx((WEIGHT > 0).sum() * 9 / 3600)
    assert summary["pixel_rms"] == pytest.approx(3, rel=0.15)
    assert "layout: toltec" in command("info", source).out


def test_info_says_what_is_missing(path):
    write(path, primary(SIGNAL))
    missing = json.loads(command("info", path, "--json").out)["missing"]
    assert [text.split(":")[0] for text in missing] == ["weights", "beam", "unit", "realizations"]


def test_info_gives_a_products_provenance(small_field):
    summary = json.loads(command("info", small_field.with_name("catalog.fits"), "--json").out)
    assert (summary["kind"], summary["format"]) == ("catalog", 1)
    assert summary["provenance"]["INMAP"] == f"{small_field}[SIGNAL]"
    assert (summary["settings"]["threshold"], summary["settings"]["method"]) == (3.5, "optimal")
