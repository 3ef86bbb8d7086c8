"""Some pipelines write an HDU's name without its quotes, which is not valid FITS."""

import pytest
from astropy.io import fits
from astropy.table import Table

from tests.io.reading import as_read
from tests.io.sky import assert_true_sky, standard


@pytest.mark.parametrize("name", ["SCANS", "COVERAGE"], ids=["a spare table", "the weights"])
def test_a_file_with_an_unquoted_extname_is_read(name, tmp_path):
    path = standard(tmp_path / "map.fits", realizations=None)
    with fits.open(path, mode="append") as hdus:
        hdus.append(fits.BinTableHDU(Table({"scan": [1, 2]}), name="SCANS"))
    quoted = f"EXTNAME = '{name:8}'".encode()
    unquoted = f"EXTNAME = {name:10}".encode()
    contents = path.read_bytes()
    assert contents.count(quoted) == 1
    path.write_bytes(contents.replace(quoted, unquoted))

    catalog = as_read(path)

    assert_true_sky(catalog)
    assert catalog.meta["INWEIGHT"].endswith("[COVERAGE]")
