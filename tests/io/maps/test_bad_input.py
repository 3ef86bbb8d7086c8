"""Each fault gets one message that names the file and the cause, and leaves nothing behind."""

import gzip
import resource
import subprocess

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt.io.fitsfiles import limits
from tests.io.sky import NOISE, SIGNAL, WEIGHT, header, image, standard, write
from tests.support import PROGRAM, command, write_psd


def refused(*arguments, status=1, folder):
    before = set(folder.rglob("*"))
    outcome = command(*arguments, "-q", "-o", folder / "out.fits", status=status)
    assert set(folder.rglob("*")) == before
    assert outcome.out == "" and outcome.err.count("error: ") == 1
    return outcome.err.splitlines()[-1]


def cut(path, length):
    path.write_bytes(standard(path).read_bytes()[:length])


def claiming(side, planes=1):
    cards = {
        "SIMPLE": True,
        "BITPIX": -32,
        "NAXIS": 3,
        "NAXIS1": side,
        "NAXIS2": side,
        "NAXIS3": planes,
    }
    return fits.Header(cards).tostring().encode() + bytes(2880)


FAULTS = {
    "No such file": lambda path: None,
    "is a folder": lambda path: path.mkdir(),
    "is empty": lambda path: path.touch(),
    "not a FITS file": lambda path: path.write_text("<html>Not found</html>"),
    "truncated (in data)": lambda path: cut(path, 50_000),
    "truncated (in a header)": lambda path: cut(path, 3000),
    "truncated (in the last realization)": lambda path: cut(path, -5000),
    "truncated (gzip)": lambda path: path.write_bytes(
        gzip.compress(standard(path).read_bytes())[:-999]
    ),
    "BITPIX or NAXIS card is unusable": lambda path: path.write_bytes(
        standard(path).read_bytes().replace(b" -64 /", b" -12 /")
    ),
    "no 2-D image": lambda path: fits.PrimaryHDU().writeto(path),
    "all NaN": lambda path: standard(path, SIGNAL * np.nan),
    "is constant": lambda path: standard(path, 0 * SIGNAL + 3),
    "zero weight": lambda path: standard(path, weight=0 * WEIGHT),
    "is 100×120 but the signal is 120×120 (weight)": lambda path: standard(
        path, weight=WEIGHT[:, :100]
    ),
    "is 120×90 but the signal is 120×120 (noise)": lambda path: standard(
        path, realizations=NOISE[:, :90]
    ),
    "another WCS": lambda path: write(
        path, image(SIGNAL, "SIGNAL"), image(WEIGHT, "COVERAGE", CRPIX1=50)
    ),
    "has no WCS": lambda path: standard(path, cards=fits.Header()),
    "unusable WCS": lambda path: standard(path, cards=header(CDELT1=0.0)),
    "a copy of the signal": lambda path: standard(path, realizations=np.array([*NOISE, SIGNAL])),
    "blank or constant": lambda path: standard(path, realizations=0 * NOISE),
    "names no beam": lambda path: standard(path, BMAJ=0.0),
    "under one pixel": lambda path: standard(path, BMAJ=1 / 3600),
    "too large for a map": lambda path: standard(path, BMAJ=0.2),
    "cube of 4 planes": lambda path: standard(path, NOISE),
    "over the limit of 2,000,000,000": lambda path: path.write_bytes(claiming(2_000_000)),
    "over the limit of 100,000 realizations": lambda path: path.write_bytes(claiming(100, 10**7)),
    "would decompress to over the limit": lambda path: path.write_bytes(
        gzip.compress(claiming(40_000, 90))
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_map(fault, path):
    FAULTS[fault](path)
    message = refused("run", path, "--no-plots", folder=path.parent)
    assert fault.split(" (")[0] in message and str(path) in message and "; " in message


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--noise jack*.fits", 1, "no file matches jack*.fits"),
        ("--noise map.fits[SIGNAL]", 1, "is the signal"),
        ("--coverage map.fits[NOPE]", 1, "has no HDU [NOPE]"),
        ("--kernel map.fits[COVERAGE]", 1, "map.fits[COVERAGE]"),
        ("--coverage a.fits --sigma b.fits", 2, "alternatives"),
        ("--fwhm -3", 2, "--fwhm cannot be"),
        ("--fwhm 3parsec", 2, "expected an angle"),
        ("--threshold nan", 2, "--threshold cannot be"),
        ("--layout scubba", 2, "did you mean scuba2"),
        ("--unit furlongs", 2, "--unit cannot be"),
    ],
)
def test_a_bad_option(options, status, words, path, monkeypatch):
    monkeypatch.chdir(standard(path).parent)
    assert words in refused("run", "map.fits", *options.split(), status=status, folder=path.parent)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run {0}/filtered.fits", "is a filtered product"),
        ("calibrate {0}/field.fits", "not a product of aztecfilt"),
        ("calibrate {0}/calibrated.fits", "a filtered product is needed"),
        ("findsources {0}/filtered.fits", "make one with `aztecfilt calibrate`"),
        ("filter {1} --psd {0}/psf.fits", "a psd product is needed"),
        ("filter {1} --psf {0}/psd.fits", "a psf product is needed"),
        ("filter {1} --psd {0}/psd.fits", "another field"),
        ("filter {1} --psf {0}/psf.fits", "another field"),
    ],
)
def test_a_product_of_the_wrong_kind_or_field(line, words, small_field, path):
    arguments = [
        word.format(small_field.parent, standard(path) if "{1}" in word else "")
        for word in line.split()
    ]
    assert words in refused(*arguments, folder=path.parent)


def test_a_product_from_a_later_version_or_cut_between_hdus(small_field, path):
    with fits.open(small_field.with_name("filtered.fits")) as hdus:
        hdus[:5].writeto(path)
        assert "damaged or truncated" in refused("calibrate", path, folder=path.parent)
    fits.setval(path, "AZFORMAT", value=99)
    assert "upgrade aztecfilt" in refused("calibrate", path, folder=path.parent)


def test_a_psd_with_no_power(path):
    write_psd(path.with_name("psd.fits"), [0.01, 0.1, 0.2], [1, 0, 1])
    message = refused(
        "filter", standard(path), "--psd", path.with_name("psd.fits"), folder=path.parent
    )
    assert "POWER finite and above 0" in message


def test_a_huge_header_is_refused_under_a_memory_cap(path):
    path.write_bytes(claiming(2_000_000))
    done = subprocess.run(
        [*PROGRAM, "run", path, "-o", path.parent / "out"], capture_output=True, text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9)),
    )  # fmt: skip
    assert done.returncode == 1 and f"{limits.MOST_PIXELS:,}" in done.stderr


@pytest.mark.parametrize("cards", [{"PIXTYPE": "HEALPIX"}, {"NSIDE": 4, "ORDERING": "RING"}])
def test_a_healpix_map_is_refused_by_name(cards, path):
    column = fits.Column("I_STOKES", "E", array=np.zeros(192))
    fits.BinTableHDU.from_columns([column], fits.Header(cards)).writeto(path)
    message = command("run", path, "-o", path.parent / "out", status=1).err
    assert f"{path} is a HEALPix map" in message and "reproject_from_healpix" in message
