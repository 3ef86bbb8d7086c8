import re
import shutil
from unittest.mock import Mock

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.model.settings import Settings
from aztecfilt.report import noise_figures
from aztecfilt.report.band_figures import on_joint_grid
from aztecfilt.report.flag_meanings import FLAG_MEANINGS
from aztecfilt.report.graticule import graticule
from aztecfilt.report.verdict import tally
from tests.io.sky import SIZE, header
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
    markup = re.sub(r"(?s)<script.*?</script>", "", page)
    links = re.findall(r'(?:src|href) ?= ?"([^"]*)', markup)
    assert all(link.startswith(("data:", "#")) for link in links)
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


def test_every_flag_has_a_meaning():
    assert set(FLAG_MEANINGS) == set(Flag)


def test_a_bands_picture_keeps_its_pixels_beside_a_gap():
    """The band's grid lies half a pixel from the joint one, so each pixel is interpolated."""
    signal = np.full((8, 8), 3.0)
    signal[:, 4:] = np.nan
    ones = np.ones((8, 8))
    calibrated = Mock(signal=signal, coverage=ones, observation=Mock(fraction=ones))
    calibrated.filter.psf.shape.fwhm = 3.0
    band = Mock(calibrated=calibrated, settings=Settings(), in_band=lambda x, y: (x + 0.5, y))
    picture = on_joint_grid(band, Mock(coordinates=Mock(shape=(8, 8))), 1)
    np.testing.assert_allclose(picture[4], [3, 3, 3, 3, *[np.nan] * 4])


def test_each_line_of_the_map_runs_where_its_label_says():
    lines = graticule(Coordinates(dict(header()), (SIZE, SIZE), "map"))
    assert {line.label.split()[0] for line in lines} == {"RA", "Dec"}
    for line in lines:
        name, value = line.label.rstrip("°").split()
        on_map = np.isfinite(line.x)
        places = WCS(header()).pixel_to_world(line.x[on_map], line.y[on_map])
        apart = getattr(places, name.lower()).deg - float(value)
        assert np.abs((apart + 180) % 360 - 180).max() < 1e-6
