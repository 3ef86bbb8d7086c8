"""`export`, and what a catalog holds for other programs."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from scipy.stats import truncnorm

from aztecfilt.catalog.upper_limits import upper_limit
from aztecfilt.io.products.latex import journal_latex
from tests.io.sky import CENTRE, OBSERVED, catalog_of, header, noise, sky_through, standard
from tests.support import command, plane, read_table

AWKWARD = ["a_b", "50% & $5", "[x] {y} #1 ~^\\", "γ Dra, Müller′s 星", "«Þð» \x9c"]


def row_of(**columns):
    table = Table({name: [value] for name, value in columns.items()})
    return journal_latex(table, table.colnames, "").split("\\hline\n")[2].strip(" \\\n")


@pytest.mark.parametrize(
    ("columns", "text"),
    [
        ({"flux": 12.345, "flux_err": 1.149}, r"$12.3 \pm 1.1$"),
        ({"flux_250": 12345.6, "flux_err_250": 234.0}, r"$12350 \pm 230$"),
        ({"flux_total_a": 0.5, "flux_total_err_a": 0.0996}, r"$0.50 \pm 0.10$"),
        ({"flux": 1.234e-7, "flux_err": 2.2e-9}, r"$(1.234 \pm 0.022) \times 10^{-7}$"),
        ({"flux": 2.9, "flux_err": 1.0, "flux_limit": 5.64}, "$<$ 5.6"),
        ({"flux": 0.0, "flux_err": 10.0}, "$<$ 30"),
        ({"flux": np.nan, "flux_err": np.nan}, "--"),
        ({"size_pa": 2.0, "size_pa_err": 40.0}, r"$2 \pm 40$"),
        ({"flux_post": 2.0, "flux_post_lo": 1.0, "flux_post_hi": 3.55}, "$2.0^{+1.5}_{-1.0}$"),
        (
            {"ra": 197.8285612, "snr": 20.46, "false_prob": 2.2e-86},
            r"$197.82856$ & $20.5$ & $2.2 \times 10^{-86}$",
        ),
    ],
)
def test_a_cell_has_the_digits_that_its_error_allows(columns, text):
    assert row_of(**columns) == text


@pytest.mark.parametrize(
    ("columns", "marked"),
    [
        ({"flux": 9.0, "flux_err": 1.0, "flags": 136}, [True, False]),
        ({"flux": 2.0, "flux_err": 1.0, "flux_total": 30.0}, [True, False]),
        ({"flux_a": 9.0, "flux_b": 9.0, "flags": 136, "flags_a": 0, "flags_b": 136}, [False, True]),
        ({"flux_deboosted": 9.0, "flux_total": 30.0, "flags": 136}, [True, False]),
    ],
)
def test_only_a_resolved_sources_point_flux_is_marked(columns, marked):
    row = row_of(**columns)
    assert ["dagger" in cell for cell in row.split("&")[:2]] == marked and "<" not in row


@pytest.mark.parametrize(
    ("row", "explained"),
    [(0, []), (1, ["limit"]), (2, ["Resolved"]), (3, ["dash"])],
)
def test_the_caption_explains_just_what_the_table_uses(row, explained):
    table = Table({"flux": [9, 1, 9, np.nan], "flux_err": np.ones(4), "flags": [0, 0, 128, 32]})
    text = journal_latex(table[row : row + 1], ["flux"], "")
    assert [word for word in ("limit", "Resolved", "dash") if word in text] == explained


def test_a_limit_is_that_of_a_gaussian_cut_at_zero():
    flux = np.array([-8.0, -1, 0, 2, 30])
    expected = truncnorm.ppf(0.997, -flux / 2, np.inf, flux, 2)
    np.testing.assert_allclose(upper_limit(flux, np.full(5, 2.0)), expected)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_long_table_with_awkward_names_compiles(tmp_path):
    rows = Table({"my_name": AWKWARD * 20, "flux": np.arange(100.0), "flux_err": np.ones(100)})
    rows["flags"] = [0, 128] * 50
    rows["flux"][7] = np.nan
    rows["flux"].unit = "mJy / deg2"
    rows.write(tmp_path / "rows.ecsv")
    command("export", tmp_path / "rows.ecsv", "-o", tmp_path / "rows.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[12pt]{article}\begin{document}\input{rows}\end{document}"
    )
    said = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True
    )
    assert (
        not said.returncode and b"(3 pages" in said.stdout and b"Float too large" not in said.stdout
    )


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".csv", ".vot"])
def test_chosen_columns_survive_each_format_and_come_back(suffix, small_field, tmp_path):
    source, middle = small_field.with_name("catalog.fits"), tmp_path / f"a{suffix}"
    command("export", source, "--columns", "FLUX, name,flags", "-o", middle)
    command("export", middle, "-o", tmp_path / "b.fits")
    back, catalog = read_table(tmp_path / "b.fits"), read_table(source)
    assert back.colnames == ["flux", "name", "flags"] and list(back["name"]) == list(
        catalog["name"]
    )
    np.testing.assert_allclose(back["flux"], catalog["flux"], rtol=1e-12)
    assert back["flux"].unit == (None if suffix == ".csv" else "mJy")


def test_regions_are_as_wide_as_the_beam_and_a_slip_is_named(small_field, tmp_path):
    command("export", small_field.parent, "-o", tmp_path / "a.reg")
    radius = float(re.search(r"circle\(.*,(.*)\)", (tmp_path / "a.reg").read_text())[1])
    assert 3600 * radius == pytest.approx(
        fits.getval(small_field.with_name("psf.fits"), "FWHM", 1), rel=1e-3
    )
    said = command(
        "export", small_field.parent, "--columns", "flx", "-o", tmp_path / "b.tex", status=2
    )
    assert "did you mean flux" in said.err


def test_a_galactic_map_gives_its_own_axes_a_model_and_a_residual(path):
    centre = CENTRE.galactic
    cards = header(
        CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN", CRVAL1=centre.l.deg, CRVAL2=centre.b.deg, RADESYS=None
    )
    sky, rest = sky_through(cards) / 1000, (noise(0) + 40) / 1000
    catalog = catalog_of(
        standard(path, sky + rest, realizations=None, cards=cards, BUNIT="Jy/beam")
    )
    galactic = SkyCoord(catalog["glon"], catalog["glat"], frame="galactic")
    assert galactic.separation(SkyCoord(catalog["ra"], catalog["dec"])).arcsec.max() < 1e-3
    model, left = (
        plane(path.parent / "out/catalog.fits", name) for name in ("MODEL", "MAP_RESIDUAL")
    )
    assert np.abs(model - sky)[OBSERVED].max() < 0.01 and np.isnan(model[~OBSERVED]).all()
    np.testing.assert_allclose((model + left)[OBSERVED], (sky + rest)[OBSERVED], atol=1e-6)
