import shutil
import subprocess
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from tests.io.maps.test_one_sky import GRIDS
from tests.io.sky import header, standard
from tests.support import command

OFFSETS = {
    "CTYPE1": "AZOFFSET",
    "CTYPE2": "ELOFFSET",
    "CUNIT1": "ARCSEC",
    "CUNIT2": "arcsec",
    "CDELT1": -3.0,
    "CDELT2": 3.0,
}
VARIETIES = [
    ({}, "JY/BEAM"),
    (GRIDS["CD"], "MJy/sr"),
    (GRIDS["CROTA2"], "mJy/arcsec**2"),
    (GRIDS["FK4"], "K"),
    (GRIDS["PC"], "1e-20 Jy/pixel"),
    (OFFSETS, "N/A"),
]


@pytest.fixture(scope="module")
def products(tmp_path_factory, small_field):
    paths = sorted(small_field.parent.glob("*.fits"))
    for cards, unit in VARIETIES:
        folder = tmp_path_factory.mktemp("é" * 20)
        source = standard(folder / "map.fits", cards=header(**cards), BUNIT=unit)
        command(
            "run",
            source,
            "--no-plots",
            "--threshold",
            1e9 if unit == "K" else 4,
            "-o",
            folder / "out",
        )
        paths += sorted((folder / "out").iterdir())
    return paths


def assert_valid(paths):
    assert paths
    for path in paths:
        with warnings.catch_warnings(action="error"), fits.open(path, checksum=True) as hdus:
            hdus.verify("exception")
            assert {"AZKIND", "AZFORMAT", "AZVERS"} <= set(hdus[0].header)
            for hdu in hdus:
                assert hdu.verify_checksum() == hdu.verify_datasum() == 1
                if "CTYPE1" in hdu.header:
                    assert np.isfinite(
                        WCS(hdu.header).all_pix2world([[0] * hdu.data.ndim], 0)
                    ).all()
                for key in hdu.header:
                    if key.startswith(("BUNIT", "TUNIT")):
                        units.Unit(hdu.header[key], format="fits")


def assert_verified(paths):
    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")
    done = subprocess.run(["fitsverify", "-q", *paths], capture_output=True, text=True)
    assert done.stdout.count("verification OK") == len(paths), done.stdout


def test_astropy_reads_every_checksum_wcs_and_unit_without_warning(products):
    assert_valid(products)


def test_fitsverify_finds_no_error_or_warning(products):
    assert_verified(products)
