"""Flag 2048 marks an entry with flux around it that no fitted source holds."""

import numpy as np
import pytest

import aztecfilt
from aztecfilt.catalog.flags import Flag
from tests.library.mosaics import FWHM, PIXEL, points, sky_grid, white, write_map
from tests.library.tools import gaussian, lattice, nearest
from tests.support import command, read_table, run

SHAPE = (150, 150)
STAR = (50.3, 60.6)
POINT = (110.2, 105.4)


def two_stars(seed, envelope):
    """The first lies in a flat disc of four beams' radius, of this brightness."""
    rows, columns = np.indices(SHAPE)
    disc = np.hypot(columns - STAR[0], rows - STAR[1]) < 4 * FWHM
    stars = gaussian(SHAPE, *STAR, FWHM) + gaussian(SHAPE, *POINT, FWHM)
    return 40 * stars + envelope * disc + white(SHAPE, seed)


def flagged(catalog, column="flags"):
    entries = nearest(catalog, *np.transpose([STAR, POINT]))[1]
    return list(entries[column] & Flag.ENVELOPE > 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_star_in_an_envelope_is_flagged_and_the_log_says_what_to_do(sign, tmp_path):
    path = write_map(tmp_path / "map.fits", sign * two_stars(1, 0.6))
    catalog = run(path, tmp_path, "--threads", 1, *["--negative"] * (sign < 0))
    assert flagged(catalog) == [True, False]
    log = catalog.meta["log"]
    assert "photometry --aperture" in log and "--sky none" not in log and "warning" not in log


def test_points_on_a_confused_sky_seldom_have_one():
    random = np.random.default_rng(2)
    faint = points(SHAPE, *random.uniform(0, SHAPE[0], (2, 1500)), random.exponential(1, 1500))
    x, y = lattice(SHAPE[0], 5 * FWHM, 0)
    image = faint + points(SHAPE, x, y, np.geomspace(10, 1000, len(x))) + white(SHAPE, 3)
    catalog = aztecfilt.find_sources(image, fwhm=FWHM * PIXEL, pixel_size=PIXEL).catalog
    assert len(catalog) >= len(x) and np.mean(catalog["flags"] & Flag.ENVELOPE > 0) < 0.01


def test_each_band_has_its_own_flag_and_its_own_aperture(tmp_path):
    maps = [write_map(tmp_path / f"{n}.fits", two_stars(n, 0.6 * n)) for n in (0, 1)]
    folder = tmp_path / "out"
    command("multiband", *maps, "--names", "a,b", "--threads", 1, "--no-plots", "-o", folder)
    catalog = read_table(folder / "catalog.fits")
    catalog["x"], catalog["y"] = sky_grid(SHAPE).all_world2pix(catalog["ra"], catalog["dec"], 0)
    assert flagged(catalog, "flags_a") == [False, False]
    assert flagged(catalog, "flags_b") == [True, False]
    star = nearest(catalog, [STAR[0]], [STAR[1]])[1]["ra", "dec"]
    star["flux"] = 1.0  # A list's own column must not pass for that of a single band.
    star.write(tmp_path / "star.csv")
    arguments = (folder, tmp_path / "star.csv", "--aperture", 4.5 * FWHM * PIXEL)
    assert "flux_aperture_b" in command("photometry", *arguments, "-o", tmp_path / "f.fits").out
    (row,) = read_table(tmp_path / "f.fits")
    for band, flux in (("a", 40), ("b", 40 + 0.6 * np.pi * 4**2 / 1.1331)):
        error = row[f"flux_aperture_err_{band}"]
        assert row[f"flux_aperture_{band}"] == pytest.approx(flux, abs=3 * error) and error < 5
