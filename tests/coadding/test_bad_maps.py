"""Nights and tiles with one thing wrong. The skies are drawn here, in mJy/beam of noise 1."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from tests.library.tools import gaussian
from tests.support import command, plane, run

SIDE, FWHM = 110, 4
STARS = np.array([(25.3, 30.8), (80.1, 24.6), (54.7, 57.2), (28.4, 83.9), (84.6, 79.3)])


def sky(places, flux=20.0, fwhm=FWHM):
    return sum(flux * gaussian((SIDE, SIDE), x, y, fwhm) for x, y in places)


def noise(seed):
    return np.random.default_rng(seed).normal(size=(SIDE, SIDE))


def write(path, image, left=0, **cards):
    """`left` is the column, on a grid that all share, at which this map starts."""
    header = fits.Header({"BUNIT": "mJy/beam", "BMAJ": 2 * FWHM / 3600})
    for axis, kind, step, pixel in ((1, "RA---TAN", -2, 1 - left), (2, "DEC--TAN", 2, 1)):
        header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": 30.0, f"CRPIX{axis}": pixel})
        header[f"CDELT{axis}"] = step / 3600
    header.update(cards)
    weight = fits.ImageHDU(np.ones((SIDE, SIDE), "f4"), name="WEIGHT")
    fits.HDUList([fits.PrimaryHDU(image.astype("f4"), header), weight]).writeto(path)
    return path


def coadd(folder, paths, *options):
    """The table of inputs, and the warnings."""
    log = command("coadd", *paths, "--no-plots", "-o", folder / "sum.fits", *options).err
    warnings = "\n".join(line for line in log.splitlines() if "warning" in line)
    return Table.read(folder / "sum.fits", hdu="INPUTS"), warnings


def nights(folder, skies):
    return [write(folder / f"n{n}.fits", each + noise(n)) for n, each in enumerate(skies)]


def fluxes_at(folder, places):
    catalog = run(folder / "sum.fits", folder / "out")
    rows = [np.hypot(catalog["x"] - x, catalog["y"] - y).argmin() for x, y in places]
    return np.array(catalog["flux"][rows])


@pytest.mark.parametrize(
    ("places", "bad", "status"),
    [
        (STARS, sky(STARS, 0), "no sources"),
        (STARS, sky(STARS, 3), "no sources"),
        (STARS, sky(STARS, -20), "negated"),
        (STARS[2:3], sky(STARS[2:3] + 15), "mispointed"),
    ],
)
def test_a_bad_night_is_named_recorded_and_left_out(places, bad, status, tmp_path):
    inputs, said = coadd(tmp_path, nights(tmp_path, [bad, sky(places), sky(places)]))
    assert list(inputs["status"]) == [status, "used", "used"] and inputs["weight"][0] == 0
    assert "n0.fits is left out" in said and said.count("warning") == 1
    assert fluxes_at(tmp_path, places) == pytest.approx(20, abs=0.8)


def test_with_no_screen_or_only_one_other_map_it_is_named_and_kept(tmp_path):
    paths = nights(tmp_path, [sky(STARS, 0), sky(STARS), sky(STARS)])
    for some, options in ((paths, ["--no-screen"]), (paths[:2], ["--overwrite"])):
        inputs, said = coadd(tmp_path, some, *options)
        assert set(inputs["status"]) == {"used"} and "n0.fits may spoil" in said


def test_a_night_out_of_focus_is_named(tmp_path):
    blurred = sky(STARS, 20 / 1.4**2, 1.4 * FWHM)
    said = coadd(tmp_path, nights(tmp_path, [sky(STARS), sky(STARS), blurred]))[1]
    assert "n2.fits have 0." in said and "focus" in said


def test_a_band_of_the_wrong_sign_is_named(tmp_path):
    paths = nights(tmp_path, [sky(STARS), sky(STARS, -8)])
    log = command("multiband", *paths, "--no-plots", "-o", tmp_path / "out").err
    assert f"5 sources of the other bands are clearly negative in {paths[1]}" in log


@pytest.mark.parametrize("first", [0, 1])
def test_photometry_tells_of_pixels_that_are_counted_from_1(first, tmp_path):
    run(*nights(tmp_path, [sky(STARS)]), tmp_path)
    Table(STARS + first, names=("x", "y")).write(tmp_path / "list.csv")
    arguments = tmp_path / "calibrated.fits", tmp_path / "list.csv", "-o", tmp_path / "f.fits"
    assert ("counted from 0" in command("photometry", *arguments).err) == bool(first)


def test_a_night_that_points_six_beams_off_is_aligned(tmp_path):
    inputs, said = coadd(
        tmp_path, nights(tmp_path, [sky(STARS), sky(STARS), sky(np.add(STARS, [0, 24]))])
    )
    assert inputs["offset_north"][2] == pytest.approx(48, abs=0.3) and not said
    assert fluxes_at(tmp_path, STARS) == pytest.approx(20, abs=0.8)


@pytest.mark.parametrize("step", [1.2, 3.5])
def test_a_moving_source_does_not_set_the_pointing(step, tmp_path):
    skies = [sky(STARS) + sky([(55 + step * n, 88)], 900) for n in (-1, 0, 1)]
    inputs, said = coadd(tmp_path, nights(tmp_path, skies))
    assert np.abs(inputs["offset_east"]).max() < 0.25 and not said


@pytest.mark.parametrize("shift", [0, 0.4])
def test_two_reductions_of_one_observation_count_once(shift, tmp_path):
    again = ndimage.shift(noise(0), (0, -shift), mode="wrap") * 0.9 + 0.6 * noise(9)
    paths = nights(tmp_path, [sky(STARS)] * 2)
    paths.append(write(tmp_path / "again.fits", sky(STARS - [shift, 0]) + again, shift))
    inputs, said = coadd(tmp_path, paths)
    assert sorted(inputs["status"][[0, 2]]) == ["repeated", "used"]
    assert all(word in said for word in ("again.fits", "n0.fits", "noise correlates"))


@pytest.mark.parametrize("smoothing", [0, 1.7])
def test_a_shared_sky_is_not_shared_noise(smoothing, tmp_path):
    confusion = 40 * ndimage.gaussian_filter(noise(7), FWHM / 2.355)
    own = (ndimage.gaussian_filter(noise(n), smoothing) for n in (0, 1))
    paths = [write(tmp_path / f"n{n}.fits", confusion + each) for n, each in enumerate(own)]
    inputs, said = coadd(tmp_path, paths)
    assert set(inputs["status"]) == {"used"} and not said


@pytest.mark.parametrize(
    ("first", "second", "repeats"),
    [
        ({"OBS_ID": 1342201247}, {"OBSID001": 1342201246, "OBSID002": 1342201247}, True),
        ({"OBSNUM": 58, "DATE-OBS": "2015-10-29"}, {"OBSNUM": 58, "DATE-OBS": "2015-10-30"}, False),
    ],
)
def test_an_observation_is_known_by_its_identifiers(first, second, repeats, tmp_path):
    pairs = enumerate((first, second))
    paths = [write(tmp_path / f"n{n}.fits", sky(STARS) + noise(n), **cards) for n, cards in pairs]
    inputs, said = coadd(tmp_path, paths)
    assert ("repeated" in inputs["status"]) == repeats == ("observation 1342201247" in said)


def test_a_chain_of_tiles_is_aligned_and_levelled_as_a_whole(tmp_path):
    places = np.array([(x, y) for x in (20.2, 95.3, 175.1, 255.6, 330.4) for y in (25.4, 80.7)])
    errors, paths = np.array([(0, 0), (1.5, 0), (-1, 1), (0, -1.5)]), []
    for n in (3, 0, 2, 1):
        moved, slope = places + errors[n] - [80 * n, 0], 0.03 * (np.arange(SIDE) + 80 * n)
        image = sky(moved, 40) + slope + noise(n)
        paths.append(write(tmp_path / f"n{n}.fits", image, 80 * n))
    inputs, said = coadd(tmp_path, paths)
    assert not said and (inputs["shared"] >= 2).all()
    assert fluxes_at(tmp_path, places) == pytest.approx(40, rel=0.03)
    profile = np.nanmean(plane(tmp_path / "sum.fits", "SIGNAL")[40:66, 3:345], axis=0)
    blocks = (profile - 0.03 * np.arange(len(profile))).reshape(-1, 18).mean(axis=1)
    assert np.ptp(blocks) < 0.35


@pytest.mark.parametrize(("width", "warns"), [(1.01, False), (1.1, True)])
def test_tiles_whose_beams_differ_are_named(width, warns, tmp_path):
    second = write(tmp_path / "b.fits", noise(1), 85, BMAJ=2 * FWHM * width / 3600)
    said = coadd(tmp_path, [write(tmp_path / "a.fits", noise(0)), second])[1]
    assert ("differs from the coadd's mean" in said) == warns


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"CTYPE3": "FREQ", "CRVAL3": 1.4e9}, {"CTYPE3": "FREQ-LSR", "CRVAL3": 3, "CUNIT3": "GHz"}),
        ({"FREQ": 230}, {"CTYPE3": "WAVE", "CRVAL3": 850, "CUNIT3": "um"}),
        ({"RESTFRQ": 2.3e11}, {"RESTWAV": 8.5e-4}),
        ({"WAVELEN": 8.5e-4}, {"WAVELEN": 4.5e-4}),
    ],
)
def test_two_frequencies_are_refused_wherever_they_are_written(first, second, tmp_path):
    paths = [write(tmp_path / f"n{n}.fits", noise(n), **c) for n, c in enumerate((first, second))]
    error = command("coadd", *paths, "-o", tmp_path / "sum.fits", status=1).err
    assert "n1.fits is in the band" in error


def test_one_frequency_in_two_forms_is_one_band(tmp_path):
    forms = ({"FREQ": 352.7}, {"CTYPE3": "WAVE", "CRVAL3": 8.5e-4})
    paths = [write(tmp_path / f"n{n}.fits", noise(n), **cards) for n, cards in enumerate(forms)]
    assert not coadd(tmp_path, paths)[1]


def test_in_a_batch_an_empty_folder_waits_and_a_broken_night_costs_only_itself(tmp_path):
    (maps := tmp_path / "maps").mkdir()
    (survey := tmp_path / "s.toml").write_text(
        '[[field]]\nname = "f"\ncoadd = true\nmap = "maps/*.fits"\n'
    )

    def batch():
        outcome = command("batch", survey, "--no-plots", "-o", tmp_path / "out")
        return outcome.out, Table.read(tmp_path / "out/summary.ecsv")[0]

    assert batch()[1]["status"] == "waiting"
    paths = nights(maps, [sky(STARS)] * 3)
    whole = paths[1].read_bytes()
    paths[1].write_bytes(whole[:9000])
    row = batch()[1]
    assert row["status"] == "ok" and "n1.fits is left out" in row["message"]
    statuses = Table.read(tmp_path / "out/f/field.fits", hdu="INPUTS")["status"]
    assert list(statuses) == ["used", "unreadable", "used"]
    assert "0 run now" in batch()[0]
    paths[1].write_bytes(whole)
    assert "1 run now" in batch()[0] and fits.getval(tmp_path / "out/f/field.fits", "NINPUTS") == 3
