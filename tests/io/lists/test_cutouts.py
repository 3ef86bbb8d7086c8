"""Lists in pixels, after --within has moved the products' corner."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS

from aztecfilt import AztecfiltError, export
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import read_positions
from aztecfilt.model.images import Box
from aztecfilt.pipeline.list_photometry import pixels_of
from aztecfilt.pipeline.map_stages import CalibratedMap
from tests.io.sky import SOURCES, catalog_of, header, standard

ON_MAP = np.array(WCS(header()).world_to_pixel(SOURCES))
CORNER = np.c_[[15, 12]]
LTV = np.c_[[-300, -200]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cutout")
    (folder / "part.reg").write_text("image\nbox(61,58,91,91,0)\n")
    path = standard(folder / "map.fits", LTV1=-300, LTV2=-200)
    catalog_of(path, "--within", folder / "part.reg")
    return folder


def placed(folder, given):
    maps = CalibratedMap.open(Reader(), str(folder / "out/calibrated.fits"))
    given = given if isinstance(given, Table) else str(given)
    found = read_positions(Reader(), given, maps.sky, None, pixels_of(maps))
    return np.array([found.x, found.y])


def regions(folder, head, pixels):
    rows = "".join(f"point({x + 1},{y + 1})\n" for x, y in pixels.T)
    (folder / "list.reg").write_text(f"{head}\n{rows}")
    return folder / "list.reg"


@pytest.mark.parametrize(
    ("system", "pixels"),
    [("image", ON_MAP), ("image", ON_MAP - CORNER), ("physical", ON_MAP - LTV), ("", ON_MAP)],
)
def test_the_sources_show_which_pixels_are_meant(system, pixels, folder, caplog):
    given = regions(folder, system, pixels) if system else Table(pixels.T, names=("x", "y"))
    np.testing.assert_allclose(placed(folder, given), ON_MAP - CORNER)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("comment", "expected"), [("", 60 - CORNER), ("# INX0=15 INY0=12", np.c_[[60, 60]])]
)
def test_blank_sky_gets_a_warning_unless_the_list_says(comment, expected, folder, caplog):
    (folder / "list.csv").write_text(f"{comment}\nx,y\n60,85\n")
    np.testing.assert_allclose(placed(folder, folder / "list.csv"), expected + np.c_[[0, 25]])
    assert ("could be those of the --within cutout" in caplog.text) == (not comment)


@pytest.mark.parametrize("suffix", [".fits", ".ecsv", ".vot", ".reg"])
def test_our_own_pixels_say_where_they_start(suffix, folder, caplog):
    export(folder / "out", folder / "all.ecsv", overwrite=True)
    row = Table.read(folder / "all.ecsv")["x", "y"][:1]
    row["y"] += 25  # onto blank sky, where only the cards can tell
    export(row, path := folder / f"own{suffix}")
    np.testing.assert_allclose(placed(folder, path), [row["x"], row["y"]], atol=1e-6)
    assert "WARNING" not in caplog.text


def test_of_several_bands_the_sources_show_on_which_a_list_was_drawn(folder, caplog):
    pixels = pixels_of(CalibratedMap.open(Reader(), str(folder / "out/calibrated.fits")))
    (own,) = pixels.maps
    shifted = own.coordinates.cut_to(Box(0, 80, 4, 80))
    other = replace(own, source="other", coordinates=shifted, snr_at=lambda x, y: 0 * x)
    found = replace(pixels, maps=[other, own]).place("list", ON_MAP, {})
    np.testing.assert_allclose(found, ON_MAP - CORNER)
    assert "WARNING" not in caplog.text


def test_physical_pixels_need_the_original_map(folder):
    moved = (folder / "map.fits").rename(folder / "moved.fits")
    with pytest.raises(AztecfiltError, match="physical coordinates"):
        placed(folder, regions(folder, "physical", ON_MAP - LTV))
    moved.rename(folder / "map.fits")
