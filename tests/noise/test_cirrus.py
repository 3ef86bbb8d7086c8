"""A sky whose level changes across the map, and noise that depends on direction."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from tests.io.sky import header, standard
from tests.library.tools import gaussian, lattice, nearest
from tests.library.varying import FWHM, Dusty, source_free
from tests.support import command, plane, read_table, run

SIDE = 300


def written(path, image):
    return standard(
        path, image, np.ones(image.shape), None, header(len(image)), BMAJ=FWHM * 3 / 3600
    )


def names_in(path):
    with fits.open(path) as hdus:
        return {hdu.name for hdu in hdus}


def points(x, y, flux):
    return sum(s * gaussian((SIDE, SIDE), *at, FWHM) for s, *at in zip(flux, x, y, strict=True))


@pytest.mark.parametrize(
    "field",
    [
        Dusty("half", 1, SIDE),
        Dusty("cloud", 2, SIDE, slope=-2.5),
        Dusty("even", 3, SIDE, strength=100),
        Dusty("none", 4, SIDE, angles=(0.3, 2.0)),
    ],
    ids=lambda field: field.kind,
)
def test_an_empty_sky_is_as_deep_as_it_can_be_and_stays_empty(field):
    figures = source_free(field)
    assert figures["scatter"] == pytest.approx(1, abs=0.08)
    assert figures["quiet_width"] == pytest.approx(1, abs=0.05)
    assert figures["loud_width"] == pytest.approx(1, abs=0.05)
    assert figures["above_5"] <= 1 and figures["edge_above_5"] == 0


@pytest.fixture(scope="module")
def dusty(tmp_path_factory):
    """Cirrus in one half, stripes, and sources of 10σ to 1000σ all over."""
    folder, field = tmp_path_factory.mktemp("dusty"), Dusty("half", 5, SIDE, angles=(1.0,))
    x, y = lattice(SIDE, 10 * FWHM, 0)
    flux = field.best_error[y.astype(int), x.astype(int)] * np.geomspace(10, 1000, len(x))
    source = written(folder / "map.fits", field.image + points(x, y, flux))
    command("run", source, "-o", folder)
    return field, folder, (x, y, flux)


def test_sources_have_true_fluxes_and_errors_on_both_sides(dusty):
    field, folder, (x, y, flux) = dusty
    apart, found = nearest(read_table(folder / "catalog.fits"), x, y)
    pulls = (found["flux"] - flux) / found["flux_err"]
    assert apart.max() < 1 and np.mean(found["flags"] & 128 > 0) < 0.03
    for side in (x < SIDE / 2, x > SIDE / 2):
        assert np.sqrt(np.mean(pulls[side] ** 2)) == pytest.approx(1, abs=0.25)
    best = field.best_error[y.astype(int), x.astype(int)]
    assert np.percentile(found["flux_err"] / best, [10, 90]) == pytest.approx(1, abs=0.2)


def test_the_level_lies_on_the_map_and_follows_the_cirrus_and_not_the_sources(dusty):
    field, folder, _ = dusty
    level, cards = fits.getdata(folder / "calibrated.fits", "SKYLEVEL", header=True)
    own = WCS(fits.getheader(folder / "calibrated.fits", "SIGNAL"))
    x, y = own.world_to_pixel(WCS(cards).pixel_to_world(*np.indices(level.shape)[::-1]))
    np.testing.assert_allclose([x[0, 0], y[0, 0], x[0, 1]], [1, 1, 4], atol=1e-6)
    true = field.height[np.rint(y).astype(int), np.rint(x).astype(int)] ** 2
    assert np.std(np.log(level[true > 10] / true[true > 10])) < 0.3
    assert level[true < 1e-4].max() < 1e-3 * level.max()
    assert "ANISOTROPY" in names_in(folder / "psd.fits") and (folder / "psd.png").exists()


def test_the_stages_give_what_run_does(dusty, tmp_path):
    folder = dusty[1]
    filtered, calibrated, catalog = (tmp_path / f"{name}.fits" for name in "abc")
    command("filter", folder / "map.fits", "--psd", folder / "psd.fits", "-o", filtered)
    command("calibrate", filtered, "-o", calibrated)
    command("findsources", calibrated, "-o", catalog)
    np.testing.assert_array_equal(
        plane(calibrated, "SNR"), plane(folder / "calibrated.fits", "SNR")
    )
    assert list(read_table(catalog)["flux"]) == list(read_table(folder / "catalog.fits")["flux"])


def test_a_level_is_not_taken_for_another_maps_pixels(dusty, tmp_path):
    field, folder, _ = dusty
    other = written(tmp_path / "other.fits", field.image[:270, :270])
    said = command("run", other, "--psd", folder / "psd.fits", "-o", tmp_path, status=1).err
    assert "another map" in said


def test_a_crowd_of_bright_sources_is_no_cirrus(tmp_path):
    x, y = lattice(SIDE // 2, 5 * FWHM, 1)
    flux = 10 ** np.random.default_rng(1).uniform(1, 3, len(x))
    source = written(tmp_path / "map.fits", Dusty("none", 6, SIDE).image + points(x, y, flux))
    found = nearest(run(source, tmp_path), x, y)[1]
    assert not names_in(tmp_path / "psd.fits") & {"SKYLEVEL", "ANISOTROPY"}
    assert np.abs((found["flux"] - flux) / found["flux_err"]).max() < 4


def test_jackknives_do_not_hide_the_cirrus():
    field = Dusty("half", 7, SIDE)
    result = field.analysed(noise=[field.jackknife(n) for n in range(2)])
    assert np.std((result.signal / field.best_error)[20:-20, 20:-20]) < 1.08
    assert result.snr[:, :100].std() == pytest.approx(1, abs=0.05)
