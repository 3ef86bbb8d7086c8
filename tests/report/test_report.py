import re
import shutil

import pytest
from astropy.io import fits

from aztecfilt.report import noise_figures
from aztecfilt.report.verdict import tally
from tests.support import command

PICTURES = {"psd.png", "psf.png", "calibrated.png", "catalog.png", "catalog_cutouts.png"}


def test_the_report_stands_alone_and_shows_text_as_text(small_field, tmp_path):
    source = shutil.copy(small_field, tmp_path / "map.fits")
    fits.setval(source, "OBJECT", value="<script>alert(1)</script> $^$")
    outcome = command("run", source, "--min-coverage", 0.01, "-o", tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert {
        path.name for path in tmp_path.glob("*.png")
    } == PICTURES and "not made" not in outcome.err
    assert "<script>alert" not in page and "&lt;script&gt;alert(1)" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href) ?= ?"([^"]*)', page))
    order = [
        page.index(text)
        for text in ("Verdict", "not to be trusted", "<table", "<img", "aztecfilt run")
    ]
    assert order == sorted(order) and page.count("Verdict") == 1

    command("run", source, "--no-plots", "--overwrite", "-o", tmp_path)
    assert {path.suffix for path in tmp_path.iterdir()} == {".fits"}


@pytest.mark.parametrize(
    ("stage", "source"),
    [
        ("psd", "field"),
        ("psf", "field"),
        ("filter", "field"),
        ("calibrate", "filtered"),
        ("findsources", "calibrated"),
    ],
)
def test_each_stage_draws_its_own_check(stage, source, small_field, tmp_path):
    command(stage, small_field.with_name(f"{source}.fits"), "--plots", "-o", tmp_path / "out.fits")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_plot_costs_no_product(small_field, tmp_path, monkeypatch):
    monkeypatch.setattr(noise_figures, "checks", lambda *arguments: 1 / 0)
    assert "calibrated.png was not made" in command("run", small_field, "-o", tmp_path).err
    assert len(list(tmp_path.glob("*.fits"))) == 5 and (tmp_path / "report.html").exists()
    assert {path.name for path in tmp_path.glob("*.png")} == PICTURES - {"calibrated.png"}


@pytest.mark.parametrize(
    ("chances", "text"),
    [
        ([], "nothing stands above the threshold"),
        ([0, 0.001], "all are secure"),
        ([0, 0.3], "1 is secure, and the other has a 30% chance of being noise"),
        ([0, 0, 0.9, 0.8, 0.1], "2 are secure, and about 2 of the other 3 are likely to be noise"),
        ([0.1, 0.2], "none is secure, and fewer than 1 of the 2 is likely to be noise"),
    ],
)
def test_the_tally_adds_up(chances, text):
    assert tally(chances) == text
