"""astropy reads our machine-readable tables back."""

import numpy as np
import pytest
from astropy.table import Table

from aztecfilt import AztecfiltError, export
from tests.support import read_table

pytestmark = pytest.mark.filterwarnings("error")


def through_mrt(table, folder):
    export(table, path := folder / "table.mrt")
    assert path.read_bytes().isascii()
    return Table.read(path, format="ascii.mrt")


def test_a_catalog_keeps_its_units_blanks_and_values(small_field, tmp_path):
    catalog = read_table(small_field.with_name("catalog.fits"))
    back = through_mrt(small_field.parent, tmp_path)
    assert [(c.name, c.unit) for c in back.itercols()] == [
        (c.name, c.unit) for c in catalog.itercols()
    ]
    assert list(back["name"]) == list(catalog["name"])
    assert list(back["size_major"].mask) == list(catalog["size_major"].mask)
    assert np.all(abs(back["flux"] - catalog["flux"]) < 0.051 * catalog["flux_err"])


@pytest.mark.parametrize("scale", [1e-20, 1e-4, 1.0, 1e4, 1e20])
def test_fluxes_of_any_size_keep_the_digits_of_their_errors(scale, tmp_path):
    flux = np.array([np.nan, 12345.678, -0.4321]) * scale
    error = np.array([np.nan, 2.345, 1.234]) * scale
    back = through_mrt(Table({"id": [1, 2, 3], "flux_a": flux, "flux_err_a": error}), tmp_path)
    np.testing.assert_allclose(back["flux_a"].filled(np.nan), flux, rtol=0, atol=0.051 * scale)
    np.testing.assert_allclose(back["flux_err_a"].filled(np.nan), error, rtol=0.05)


def test_a_users_own_columns_come_back(tmp_path):
    table = Table()
    table["my name"] = ["Müller 星", ""]
    table["DEd"] = [-1, 12]
    table["nothing"] = [np.nan, np.inf]
    table["no_text"] = ["", ""]
    table["z"] = np.array([0.125, 2.5e-4], np.float32)
    table["seen"] = [True, False]
    table["peak"] = [1.23456789e-15, -3e11]
    table["peak"].unit = "K_CMB"
    back = through_mrt(table, tmp_path)
    assert back["my_name"].tolist() == ["Muller ?", None] and list(back["DEd_"]) == [-1, 12]
    assert back["nothing"].mask.all() and back["no_text"].mask.all()
    assert list(back["z"]) == [0.125, 2.5e-4] and list(back["seen"]) == [1, 0]
    assert list(back["peak"]) == list(table["peak"]) and "K_CMB" in back["peak"].description


def test_an_empty_table_is_refused_and_leaves_no_file(tmp_path):
    with pytest.raises(AztecfiltError, match=r"no secure rows.*table\.ecsv"):
        export(Table({"false_prob": [0.5]}), tmp_path / "table.mrt", secure=True)
    assert not list(tmp_path.iterdir())
