"""The page of light curves in a browser."""

import numpy as np

from tests.library import seasons
from tests.library.seasons import Night
from tests.support import command, read_table


def test_a_flare_shows_in_its_own_epoch(page, tmp_path):
    nights = [Night(size=64), Night(size=64, added=[(40, -50, 30)]), Night(size=64)]
    steady = seasons.steady_sources(4, 10, 100)
    seasons.write_season(tmp_path / "maps", seasons.season(nights, steady))
    (tmp_path / "list.csv").write_text("name,ra,dec\n<b>mine</b>,150.0,2.0\n")
    out = tmp_path / "out"
    command("lightcurves", tmp_path / "maps", "--positions", tmp_path / "list.csv", "-o", out)
    sources = read_table(out / "lightcurves.fits")
    (flare,) = seasons.variables(sources)

    page.open(out / "lightcurves.html")
    assert page.text(".source h2").startswith(flare["name"])
    assert page.fits(".source")
    box = page.find_all(".source .strip img")[1].rect
    across = box["x"] + box["width"] * (np.arange(3) + 0.5) / 3
    red, _, blue = page.screenshot()[round(box["y"] + box["height"] / 2), across.astype(int)].T
    assert list(red > blue) == [False, True, False]
    assert len(page.rows("#epochs + table tbody tr")) == 3

    (mine,) = sources[sources["listed_as"] == "<b>mine</b>"]
    page.follow(mine["name"])
    assert "<b>mine</b>" in page.text(":target")
