"""Observed maps, run with no flag but -o."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import ndimage

import aztecfilt
from tests.io.reading import opened_with
from tests.library import catalogs, combining, consistency, real, size_peers, survey
from tests.library.real import positions
from tests.library.tools import nearest
from tests.support import plane, read_table, run


@pytest.fixture(scope="module")
def reduce(real_data, tmp_path_factory):
    """Catalogs of the maps that match a pattern, each made once. `meta` names map and folder."""
    done = {}

    def reduced(pattern, *options):
        paths = sorted(real_data.glob(pattern))
        assert paths, pattern
        for path in paths:
            if (path, options) not in done:
                folder = tmp_path_factory.mktemp("real")
                done[path, options] = run(path, folder, *options)
                done[path, options].meta.update(map=path, folder=folder)
        return [done[path, options] for path in paths]

    return reduced


@pytest.mark.parametrize("band", ["a1100", "a2000"])
def test_the_toltec_quasar_matches_the_pipelines_own_fit(band, reduce):
    figures = real.pointing(*reduce(f"toltec/*{band}*"))
    assert figures["flux_ratio"] == pytest.approx(1, abs=0.08)
    assert figures["offset"] < 1 and figures["entries"] <= 3
    assert [figures["lower_width"], figures["upper_width"]] == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("star", ["irc10216", "rleo", "uhya"])
def test_the_scuba2_star_is_first(star, reduce):
    (catalog,) = reduce(f"scuba2/{star}*")
    header = fits.getheader(catalog.meta["map"])
    target = SkyCoord(header["CRVAL1"], header["CRVAL2"], unit="deg")
    assert positions(catalog)[0].separation(target).arcsec < 4


# The two PACS maps are 2 arcsec apart in pointing, which the matching radius has to span.
@pytest.mark.parametrize(("pattern", "radius"), [("spire/hspirepsw*", 9), ("pacs/*_1312_*", 4)])
def test_two_maps_of_abell_1689_give_the_same_sources(pattern, radius, reduce):
    both = reduce(pattern)
    for one, other in (both, both[::-1]):
        figures = real.recurrence(one, other, radius)
        assert figures["recur"] >= 0.9 * figures["sources"] >= 7
        assert figures["flux_ratio"] == pytest.approx(1, abs=0.1)


def test_each_pacs_map_has_a_few_dozen_sources(reduce):
    assert all(24 <= (catalog["snr"] > 5).sum() <= 72 for catalog in reduce("pacs/*_1312_*"))


@pytest.mark.parametrize(
    ("pattern", "beam"),
    [("spire/hspirepsw*247*", "spire/SPIRE_250*"), ("pacs/*_1312_*0934864*", "pacs/*_1757_*")],
)
def test_a_measured_beam_agrees_with_the_built_in_one(pattern, beam, reduce, real_data):
    (plain,), (measured,) = reduce(pattern), reduce(pattern, "--beam", *real_data.glob(beam))
    row, apart, _ = positions(plain[:15]).match_to_catalog_sky(positions(measured))
    assert np.median(apart.arcsec) < 0.5
    assert np.median(measured["flux"][row] / plain["flux"][:15]) == pytest.approx(1, abs=0.1)


def test_the_fitted_beam_of_an_aztec_map_matches_a_plain_gaussian_fit(reduce):
    """A weighted least-squares fit gives 879 mJy, and 8.0 by 8.6 arcsec."""
    (catalog,) = reduce("aztec/*035116*signal*", "--fwhm", "fit")
    fwhm = fits.getval(catalog.meta["folder"] / "psf.fits", "FWHM", 1)
    assert fwhm == pytest.approx(8.3, rel=0.05)
    assert catalog["flux"][0] == pytest.approx(879, rel=0.05)


def test_hawc_has_one_faint_source(reduce):
    (catalog,) = reduce("other/F0441*")
    assert (catalog["snr"][catalog["coverage"] > 0.3] > 5).sum() == 1
    assert positions(catalog)[0].separation(SkyCoord("08h31m41.7s +52d45m17.5s")).arcsec < 5


@pytest.mark.parametrize("dirty_beam", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_alma_galaxy_is_first(dirty_beam, reduce, real_data):
    options = ("--beam", *real_data.glob("other/sci*psf.fits"), "--no-symmetrize") * dirty_beam
    (catalog,) = reduce("other/sci*image.fits", *options)
    assert positions(catalog)[0].separation(SkyCoord("10h00m20.70s +02d35m20.5s")).arcsec < 0.5


@pytest.mark.filterwarnings("ignore:The following header keyword is invalid")
def test_the_crush_scan_is_read_rightly(reduce):
    (catalog,) = reduce("other/JUPITER*")
    cards, image = (
        fits.getheader(catalog.meta["folder"] / "catalog.fits"),
        plane(catalog.meta["map"], 0),
    )
    assert cards["INLAYOUT"] == "crush" and cards["INWEIGHT"].endswith("[Noise]")
    row, column = np.unravel_index(np.nanargmax(image), image.shape)
    # No Gaussian fits the planet and its scan's artefacts, so each piece of them is a poor fit.
    apart = np.hypot(catalog["x"] - column, catalog["y"] - row)
    planet = catalog[apart < 10]
    assert planet["id"][0] == 1 and apart.min() < 3
    assert (planet["flags"] & 8).all()


def highest_peaks(image, count, apart):
    """The x and y of the image's own maxima, each the highest within so many pixels."""
    smoothed = ndimage.gaussian_filter(np.nan_to_num(image), 1)
    y, x = np.nonzero(smoothed == ndimage.maximum_filter(smoothed, 2 * apart + 1))
    highest = np.argsort(-smoothed[y, x])[:count]
    return x[highest], y[highest]


@pytest.mark.slow
@pytest.mark.long
def test_the_galactic_centre_has_right_coordinates_and_poor_fits(reduce):
    (catalog,) = reduce("other/gc_bolocam*")
    centre = catalog[
        positions(catalog).separation(SkyCoord("17h45m40.04s -29d00m28.1s")).arcsec < 15
    ]
    assert len(centre) == 1 and centre["flags"][0] & 8
    # The map's highest peaks are clouds. Each has an entry, which does not pass for a lone point.
    fwhm = 33 / 7.2  # pixels
    x, y = highest_peaks(plane(catalog.meta["map"], 0), count=20, apart=round(1.5 * fwhm))
    distance, entries = nearest(catalog, x, y)
    is_blended_or_poor = entries["flags"] & (1 | 8) > 0
    assert np.mean((distance < fwhm) & is_blended_or_poor) >= 0.8
    assert real.around_extended(catalog, *real.SGR_A)["points_near"] >= 1


def test_ngc_5584_is_flagged_and_not_shredded(reduce):
    figures = real.around_extended(*reduce("spire/NGC5584*"), *real.NGC_5584)
    assert figures["flagged"] and figures["entries"] <= 5 and figures["points_near"] >= 5


@pytest.mark.slow
@pytest.mark.long
def test_sources_injected_into_scuba2_noise_have_true_errors(real_data):
    figures = catalogs.scuba2_pulls([real_data / "scuba2/rleo_850.fits"], rounds=4)
    widths = [value for name, value in figures.items() if name.endswith("width")]
    assert widths == pytest.approx([1] * 4, abs=0.2)


def test_one_pacs_catalog_measured_on_the_other_map(reduce):
    both = reduce("pacs/*_1312_*")
    for one, other in (both, both[::-1]):
        figures = survey.cross_photometry(one, other)
        assert figures["aligned_pull_rms"] < 1.3
        assert figures["aligned_ratio"] == pytest.approx(1, abs=0.1)


def test_three_maps_of_gamma_dra_at_160_microns_show_the_same_point(reduce):
    """The beam's area was set on this star, so 667 mJy guards that constant and cannot test it."""
    stars = [catalog[0] for catalog in reduce("pacs_repeats/*JSMAPR*")]
    assert [star["flux"] for star in stars] == pytest.approx([667] * 3, rel=0.04)
    assert not any(star["flags"] & 8 for star in stars)


def test_false_prob_falls_as_snr_rises_in_a_residual_map(reduce):
    (catalog,) = reduce("spire/goodsn*", "--fwhm", 18, "--unit", "Jy/beam")
    assert (np.diff(catalog["false_prob"]) >= 0).all()
    assert catalog["false_prob"][catalog["snr"] > 6.5].max() < 0.05


@pytest.mark.parametrize(
    "pattern", ["pacs/*_1312_*", "spire/hspirepsw*", "toltec/*", "scuba2/*_850*"]
)
def test_ordinary_maps_give_no_warning(pattern, reduce):
    assert not any("warning" in catalog.meta["log"] for catalog in reduce(pattern))


def test_spire_is_limited_by_its_sky(reduce):
    for catalog in reduce("spire/hspirepsw*"):
        assert fits.getval(catalog.meta["folder"] / "catalog.fits", "LIMITED") == "sky"


def test_entries_at_the_rim_recur(reduce):
    both = reduce("pacs/*_1312_*")
    rims = [real.recurrence_at_the_rim(*pair, 4) for pair in (both, both[::-1])]
    assert sum(rim["recur"] for rim in rims) >= 0.75 * sum(rim["sources"] for rim in rims) >= 6


def test_a_scan_stripe_gives_no_confident_unflagged_entry(reduce):
    (catalog,) = reduce("pacs_repeats/*UNIMAPR*")
    stripe = catalog[(catalog["y"] > catalog["y"][0] + 12) & (np.abs(catalog["x"] - 88) < 10)]
    assert (stripe["flags"][stripe["false_prob"] < 0.01] & 256).all()
    # This map's rim is far noisier than its weights say.
    assert catalog["snr"][catalog["coverage"] < 0.3].max(initial=0) < 5


def others_within(beams, catalog):
    pixel = fits.getval(catalog.meta["folder"] / "catalog.fits", "FLDPIXEL")
    apart = pixel * np.hypot(catalog["x"] - catalog["x"][0], catalog["y"] - catalog["y"][0])
    return catalog[1:][
        apart[1:] < beams * fits.getval(catalog.meta["folder"] / "psf.fits", "FWHM", 1)
    ]


@pytest.mark.parametrize("pattern", ["scuba2/rcas*", "toltec/*a1100*", "toltec/*a2000*"])
def test_a_bright_source_that_is_not_round_is_one_entry(pattern, reduce):
    assert not len(others_within(4, *reduce(pattern)))


def test_a_defocused_quasar_is_one_flagged_entry(reduce):
    (catalog,) = reduce("defocused/*")
    assert catalog["flags"][0] & 512 and not (others_within(4, catalog)["snr"] > 5).any()


@pytest.mark.parametrize(
    "pattern", ["scuba2/*_850*", "pacs_repeats/*JSMAPR*", "pacs_repeats/*UNIMAPR*"]
)
def test_a_lone_star_has_no_companion(pattern, reduce):
    assert not any((others_within(2, each)["snr"] > 5).any() for each in reduce(pattern))


@pytest.mark.slow
@pytest.mark.long
def test_a_part_in_a_million_changes_no_entry_of_a_confused_map(real_data, tmp_path):
    figures = consistency.barely_changed(next(real_data.glob("spire/hspirepsw*247*")), tmp_path)
    assert figures["kept"] >= 0.95 * figures["entries"] > 40


@pytest.mark.slow
@pytest.mark.long
def test_no_secure_entry_at_a_sharp_edge_is_brighter_than_the_map(reduce):
    (catalog,) = reduce("deep/goodsn_250*", "--fwhm", 18.15)
    image = plane(catalog.meta["map"], 0)
    span = 1e3 * (np.nanmax(image) - np.nanmin(image))
    assert catalog["flux"][catalog["false_prob"] < 0.01].max() < 1.2 * span


def test_a_resolved_star_is_one_entry_with_each_bands_own_total(real_data, tmp_path):
    joint = combining.multiband(sorted(real_data.glob("iktau/*")), tmp_path, names=("a", "b"))
    assert not (
        joint["snr"][1:][positions(joint)[1:].separation(positions(joint)[0]).arcsec < 20] > 5
    ).any()
    for band in "ab":
        own = read_table(tmp_path / band / "catalog.fits")["flux_total"][0]
        assert joint[f"flux_total_{band}"][0] == pytest.approx(own, rel=0.03)


def test_every_source_of_pybdsf_is_matched(reduce, real_data):
    (catalog,) = reduce("radio/*ch0*")
    figures = size_peers.on_its_test_image(catalog, real_data / "radio/pybdsf_srl.fits")
    assert figures["matched"] == figures["sources"] == 33
    assert figures["peak_ratio"] == pytest.approx(1, abs=0.07)
    assert "share a shape" in catalog.meta["log"]


def test_the_beam_of_ngc_5584_is_measured_on_its_sources(reduce):
    cards = reduce("spire/NGC5584*")[0].meta
    assert np.sqrt(cards["SRCMAJ"] * cards["SRCMIN"]) == pytest.approx(18, rel=0.1)


@pytest.mark.parametrize(("pattern", "radius"), [("spire/hspirepsw*", 9), ("pacs/*_1312_*", 4)])
def test_the_two_maps_of_abell_1689_coadd_to_a_deeper_one(pattern, radius, reduce, tmp_path):
    figures = combining.real_coadd(reduce(pattern), tmp_path, radius)
    assert [figures["lowest_ratio"], figures["highest_ratio"]] == pytest.approx([1, 1], abs=0.05)
    assert figures["sources"] > figures["most_in_one"]
    assert [figures["width"], figures["clear_width"]] == pytest.approx([1, 1], abs=0.1)


def test_three_bands_of_hatlas_keep_the_first_ones_fluxes(real_data, tmp_path):
    figures = combining.hatlas(real_data, tmp_path)
    assert figures["ratio"] == pytest.approx(1, abs=0.03) and figures["largest_pull"] < 1.5


@pytest.mark.parametrize(
    "pattern",
    [
        "toltec/*a1100*",
        "scuba2/uhya*",
        "spire/hspirepsw*247*",
        "pacs_repeats/*1959*",
        "other/JUPITER*",
        "other/F0441*",
    ],
)
@pytest.mark.slow
def test_python_gives_the_commands_catalog_in_each_layout(pattern, reduce):
    (expected,) = reduce(pattern)
    catalog = aztecfilt.run(expected.meta["map"]).catalog
    assert catalog.colnames == expected.colnames
    for name in ("x", "flux", "flux_err", "flags", "flux_total"):
        np.testing.assert_array_equal(catalog[name], expected[name])


def test_mustang2s_brightest_peak_is_in_millijansky(real_data):
    opened, reduction = opened_with(*real_data.glob("mustang2/*_map_*"))
    per_kelvin = opened.sky.unit.to_flux(reduction.psf.solid_angle, opened.field.grid.area)
    assert 2.31e-3 * per_kelvin == pytest.approx(1.85, rel=0.002)
    assert 108 < reduction.psf.solid_angle < 140
    assert len(opened.field.noise) == 1


def test_almas_weights_are_its_primary_beams_square(real_data):
    field = opened_with(*real_data.glob("alma/*pbcor*"))[0].field
    response = fits.getdata(*real_data.glob("alma/*.pb.fits"))
    np.testing.assert_allclose(field.weight[:, :], response**2, rtol=1e-6)
