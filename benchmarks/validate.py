"""Measure every figure in docs/validation.md, and write its tables.

PARTS are the names in that file's markers. The default is all, which takes about half an
hour on two cores. Set AZTECFILT_TEST_DATA to include the real maps.
"""

import os

# Before numpy loads: the parts already run side by side.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import logging
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import click
import numpy as np
from astropy.table import vstack

from aztecfilt.model.images import Floats
from benchmarks import light_curves, paper, peers
from tests.library import (
    catalogs,
    combining,
    confused,
    consistency,
    real,
    seams,
    size_peers,
    sizes,
    sky,
    survey,
    varying,
)
from tests.library.tools import Figures

DOCUMENT = Path(__file__).parents[1] / "docs/validation.md"
DATA = Path(os.environ.get("AZTECFILT_TEST_DATA", ""))
Rows = Iterator[Sequence[object]]


def _means(results: Iterable[Figures]) -> Figures:
    every = list(results)
    return {name: float(np.mean([one[name] for one in every])) for name in every[0]}


def denominator() -> Rows:
    yield "Template and coverage", "Error of D", "`DERR`", "Flux error", "Literal 1000 lags"
    cases = {
        "Gaussian, 9.7 px, 1/f³, smooth": {"beam": "gaussian", "spectrum": "red"},
        "Ring, 9.7 px, smooth": {},
        "Ring, 9.7 px, rough": {"coverage": "rough"},
        "Ring, 3 px, rough": {"coverage": "rough", "fwhm": 9},
    }
    for name, settings in cases.items():
        f = paper.denominator_errors(**settings)
        yield (
            name,
            f"{f['ours']:.0e}",
            f"{f['reported']:.0e}",
            f"{f['flux']:.3f}σ",
            f"{f['literal']:.0e}",
        )


def filters() -> Rows:
    f = _means(map(paper.filters_a_and_b, range(10)))
    yield "Mean of 10 mocks", "Ours", "The paper"
    yield "T over ηD, above 5% coverage", f"{f['t_over_d']:.3f}", "agree"
    yield "Scatter of σ from 100 realizations", f"{f['sigma_scatter']:.1%}", "about 7%"
    yield "η", f"{f['eta']:.2f}", "0.85 to 0.95"
    yield "Noise peaks a map above 3.5σ", f"{f['noise_peaks']:.1f}", "about 1"
    for key, region, theirs in (
        ("deep", "above 70%", "31, 31, 2"),
        ("outer", "30 to 70%", "15, 18, 3"),
    ):
        yield f"Gain in T of A over B, {region}", f"{f[f'{key}_gain']:.1%}", "5 to 6%"
        counts = ", ".join(f"{f[f'{key}_{which}']:.1f}" for which in ("a", "b", "only_b"))
        yield f"Peaks with A, with B, with B alone, {region}", counts, theirs


def roughness() -> Rows:
    yield "Scatter of the weights between pixels", "Gain in T of A over B", "For white noise"
    for scatter in (0.0, 0.1, 0.17, 0.3, 0.5):
        yield (
            f"{scatter:.0%}",
            f"{paper.gain_with_roughness(scatter, 2):.1%}",
            f"{np.expm1(scatter**2):.1%}",
        )


def sky_noise() -> Rows:
    yield "Sky", "Coverage", "Jackknives", "S/N width", "Scatter over the optimum", "False above 5σ"
    for kind, coverage, jackknives in itertools.product(
        ("confusion", "cirrus"), ("step", "smooth"), (0, 6)
    ):
        f = sky.by_half(sky.SkyField(kind, coverage), jackknives)
        forms = {"width": ".2f", "scatter": ".2f", "false": ".0f"}
        halves = (
            f"{f[f'deep_{k}']:{form}}, {f[f'shallow_{k}']:{form}}" for k, form in forms.items()
        )
        yield kind, coverage, jackknives, *halves


def sky_pulls() -> Rows:
    yield "Sky", "Jackknives", "Found", "Flux: mean", "width", "Position: width"
    for kind, jackknives in itertools.product(("confusion", "cirrus"), (0, 6)):
        f = _means(
            sky.injected(sky.SkyField(kind, "smooth", seed=seed, scatter=0.2), jackknives)
            for seed in (1, 2)
        )
        yield (
            kind,
            jackknives,
            f"{f['found']:.0%}",
            *(f"{f[k]:.2f}" for k in ("mean", "width", "position_width")),
        )


def varying_sky() -> Rows:
    yield (
        "Cirrus, in five mocks of each", "Scatter over the optimum", "S/N width: quiet, loud",
        "Above 4σ (expected)", "At the edge", "Above 5σ (expected)", "At the edge",
        "Peaks of the S/N map above 4σ",
    )  # fmt: skip
    for number, kind in enumerate(("even", "half", "cloud", "patchy")):
        settings = zip((30, 10, 100, 30, 30), (-3, -3, -3, -2.5, -3.5), strict=True)
        f = _means(
            varying.source_free(varying.Dusty(kind, 5 * number + seed, 600, *each))
            for seed, each in enumerate(settings)
        )
        counts = (
            f"{5 * f[f'{where}above_{snr}']:.0f} ({5 * f[f'{where}expected_{snr}']:.1f})"
            for snr in (4, 5)
            for where in ("", "edge_")
        )
        widths = f"{f['quiet_width']:.2f}, {f['loud_width']:.2f}"
        yield kind, f"{f['scatter']:.2f}", widths, *counts, f"{5 * f['map_above_4']:.0f}"


def sector_seams() -> Rows:
    yield "On a seam", "Injected", "Listed once", "Mean of the pulls", "Their width"
    rows = vstack([seams.on_seams(seed) for seed in range(8)])
    for kind in seams.KINDS:
        own = rows[rows["kind"] == kind]
        pulls = own["pull"]
        yield (
            kind,
            len(own),
            (own["entries"] == 1).sum(),
            f"{pulls.mean():.2f}",
            f"{pulls.std():.2f}",
        )


def real_thirds() -> Rows:
    yield "Map", "Sources", "Width of the pulls: quietest third", "middle", "noisiest"
    for name, pattern, rounds in (
        ("Bolocam, the Galactic Centre", "other/gc_bolocam*", 5),
        ("SPIRE, NGC 5584", "spire/NGC5584*", 3),
        ("SPIRE, Abell 1689", "spire/hspirepsw*1342201247*", 160),
        ("PACS, Abell 1689", "pacs/*_1312_*", 24),
        ("SCUBA-2, U Hya", "scuba2/uhya_850*", 20),
        ("ALMA, AzTEC-3", "other/sci.spw*image*", 120),
    ):
        f = varying.injected_by_noise(sorted(DATA.glob(pattern))[0], rounds)
        yield name, f["sources"], *(f"{f[f'width_{n}']:.2f}" for n in range(3))


def other_tools() -> Rows:
    yield "Finder", "Completeness at 95% purity", "Flux bias", "Flux scatter"
    for name, variants in peers.FINDERS.items():
        f = max((peers.compare(finder, 20) for finder in variants), key=lambda f: f["completeness"])
        yield name, f"{f['completeness']:.0%}", f"{f['bias']:+.2f} mJy", f"{f['scatter']:.2f} mJy"


def crowding() -> Rows:
    yield (
        "Bright source",
        "Missed of 200",
        "Extra",
        "8σ neighbour found",
        "Pull rms",
        "Largest pull",
    )
    for name, widened in (("As the template", 1.0), ("5% wider", 1.05)):
        runs = [catalogs.crowded_field(seed, widened) for seed in range(20)]
        missed, extra, faint = (
            int(sum(r[k] for r in runs)) for k in ("missed", "extra", "faint_found")
        )
        pulls = (
            f"{np.sqrt(np.mean([r['pull_rms'] ** 2 for r in runs])):.2f}",
            f"{max(r['pull_max'] for r in runs):.1f}",
        )
        yield name, missed, extra, f"{faint} of 20", *(pulls if widened == 1 else ("", ""))


def close_companions() -> Rows:
    yield "Template and noise", "Listed", "Not listed, but its neighbour is flagged", "Pull rms"
    for name, settings in (
        ("Ring, the paper's", {}),
        ("Gaussian, 1/f³", {"beam": "gaussian", "spectrum": "red"}),
    ):
        runs = [catalogs.close_companion(seed, **settings) for seed in range(20)]
        listed, flagged = (int(sum(run[key] for run in runs)) for key in ("listed", "flagged"))
        pulls = np.sqrt(np.nanmean([run["pull"] ** 2 for run in runs]))
        yield name, f"{listed} of 20", flagged, f"{pulls:.2f}"


def agreement() -> Rows:
    runs = []
    for seed in range(10):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(consistency.three_commands(seed, Path(folder)))
    count, moved = (sum(run[key] for run in runs) for key in ("sources", "with_a_new_neighbour"))
    yield f"Against `run`, for {count} sources above 5σ", "Largest difference in flux"
    for label, key in (
        ("`photometry` of `run`'s catalog", "photometry"),
        (
            f"`multiband` beside an empty band, for the {count - moved} with the same neighbours",
            "multiband",
        ),
        ("The same, for all", "multiband_of_all"),
    ):
        yield label, f"{max(run[key] for run in runs):.2f}σ"


def real_steadiness() -> Rows:
    yield "Maps", "Entries above 5.3σ", "Kept"
    for name, pattern in (
        ("SPIRE, Abell 1689", "spire/hspirepsw*"),
        ("PACS, Abell 1689", "pacs/*_1312_*"),
        ("SPIRE, NGC 5584", "spire/NGC5584*"),
        ("SCUBA-2 stars", "scuba2/*"),
        ("Bolocam, the Galactic Centre", "other/gc_bolocam*"),
    ):
        runs = []
        for path in sorted(DATA.glob(pattern)):
            with tempfile.TemporaryDirectory() as folder:
                runs.append(consistency.barely_changed(path, Path(folder)))
        yield name, *(sum(run[key] for run in runs) for key in ("entries", "kept"))


def resolved() -> Rows:
    f, limits = sizes.size_figures(20), sizes.limit_coverage(10)
    companions = [sizes.companion(seed) for seed in range(50)]
    widths = [sizes.fitted_width(seed, fwhm) for seed in range(4) for fwhm in (7, 12, 20, 29)]
    yield "Figure", "Result"
    yield f"Ellipses that give one entry, of {f['ellipses']}", f"{f['one_entry']:.1%}"
    yield "Ellipses flagged as resolved", f"{f['resolved']:.1%}"
    yield "Points flagged as resolved", f"{f['points_resolved']:.1%}"
    yield (
        "Pulls of `flux_total`: mean, width",
        f"{f['total_pull_mean']:.2f}, {f['total_pull_width']:.2f}",
    )
    yield "Median error of the axes", f"{f['size_error']:.1%}"
    yield (
        "Width of the pulls of the axes, and of the angle",
        f"{f['size_pull_width']:.2f}, {f['angle_pull_width']:.2f}",
    )
    yield (
        "Unresolved sources of up to 0.6 beams that are under `size_limit`",
        f"{limits['covered']:.0%}",
    )
    found, extra = (sum(each[key] for each in companions) for key in ("found", "extra"))
    yield (
        "An 8σ point 2.5 FWHM from a 500σ source that is 25% too wide",
        f"found {found:.0f} times in 50, with {extra} extra entries",
    )
    yield "`--fwhm fit` over the true width, in 16 mocks", f"{min(widths):.3f} to {max(widths):.3f}"


def sizes_by_pybdsf() -> Rows:
    yield (
        "Noise",
        "Finder",
        "Found",
        "Total over true",
        "Its error",
        "Within its stated error",
        "Error of the axes",
    )
    for name, spectrum in (("White", "white"), ("1/f³", "red")):
        for label, finder in (("aztecfilt", size_peers.aztecfilt), ("PyBDSF", size_peers.pybdsf)):
            f = size_peers.on_ellipses(finder, spectrum, 6)
            yield (
                name, label, f"{f['found']:.0%}", f"{f['total_ratio']:.3f}",
                f"{f['total_error']:.1%}", f"{f['within_error']:.0%}", f"{f['size_error']:.1%}",
            )  # fmt: skip


def _pull_rows(results: dict[str, Figures]) -> Rows:
    yield (
        "Map",
        "Region",
        "Sources",
        "Flux: mean",
        "width",
        "Position: mean",
        "width",
        "Fluxes within 1σ",
    )
    for name, f in results.items():
        for region in ("centre", "rim"):
            values = [
                f[f"{region}_{kind}_{what}"]
                for kind in ("flux", "position")
                for what in ("mean", "width")
            ]
            yield (
                name,
                region,
                f[f"{region}_count"],
                *(f"{value:.2f}" for value in values),
                f"{f[f'{region}_within']:.0%}",
            )


def pulls() -> Rows:
    red = {"beam": "gaussian", "spectrum": "red", "realizations": 0}
    return _pull_rows(
        {
            "Ring, 4 realizations": catalogs.mock_pulls(60),
            "Gaussian, 1/f³, none": catalogs.mock_pulls(40, **red),
        }
    )


def real_pulls() -> Rows:
    return _pull_rows(
        {
            "SCUBA-2, three maps": catalogs.scuba2_pulls(
                sorted(DATA.glob("scuba2/*_850.fits")), 16
            ),
            "SPIRE, two maps": catalogs.spire_pulls(sorted(DATA.glob("spire/hspirepsw*")), 12),
        }
    )


def gaps() -> Rows:
    yield (
        "Realizations",
        "S/N width",
        "Its rms between maps",
        "Pixels kept",
        "Error over the centre's",
    )
    for count in (0, 1, 10):
        f = catalogs.near_gaps(30, count)
        yield (
            count,
            f"{f['width']:.2f}",
            f"{f['scatter_between_maps']:.2f}",
            f"{f['kept']:.0%}",
            f"{f['error_over_centre']:.1f}",
        )


def false_entries() -> Rows:
    yield "Mocks", "False entries", "Sum of `false_prob`", "Sum of `NFALSE`"
    for name, fields, settings in (
        ("200, with 30 sources and 4 realizations", 200, {"sources": 30, "min_flux": 3}),
        (
            "60, with 20 bright sources and no realizations",
            60,
            {"sources": 20, "min_flux": 10, "realizations": 0},
        ),
        ("60, of pure noise", 60, {"sources": 0}),
    ):
        f = catalogs.false_entries(fields, **settings)
        yield name, *(f"{f[key]:.0f}" for key in ("false", "sum_of_false_prob", "expected"))


def confusion() -> Rows:
    f = catalogs.confusion(20)
    yield "Options", "Flux scatter", "Scatter over stated error"
    for name, label in (
        ("without", "`--sky none --no-deblend`"),
        ("with", "`--confusion`"),
        ("measured", "The defaults"),
    ):
        yield label, f"{f[f'scatter_{name}']:.2f} mJy", f"{f[f'pull_width_{name}']:.2f}"


def real_maps() -> Rows:
    yield "Map", "Result"
    with tempfile.TemporaryDirectory() as folder:

        def reduced(pattern: str) -> list:
            return [
                real.reduce(path, Path(folder, path.name)) for path in sorted(DATA.glob(pattern))
            ]

        for band, catalog in zip(("1.1", "2"), reduced("toltec/*"), strict=True):
            f = real.pointing(catalog)
            yield (
                f"TolTEC {band} mm, 3C 345",
                (
                    f"{f['flux_ratio']:.3f} of the pipeline's flux, {f['offset']:.2f}″ from its "
                    f"position; {f['entries']} above 5σ within 30% coverage; "
                    f"S/N width {f['lower_width']:.2f} and "
                    f"{f['upper_width']:.2f} in the lower and upper thirds"
                ),
            )
        for name, pattern, radius in (
            ("SPIRE", "spire/hspirepsw*", 9),
            ("PACS", "pacs/*_1312_*", 4),
        ):
            both = reduced(pattern)
            for order, pair in (("1 to 2", both), ("2 to 1", both[::-1])):
                f = real.recurrence(*pair, radius)
                yield (
                    f"{name}, Abell 1689, map {order}",
                    (
                        f"{f['recur']} of {f['sources']} above 6σ recur within {radius}″; median "
                        f"flux ratio {f['flux_ratio']:.2f}"
                    ),
                )
        rims = [real.recurrence_at_the_rim(*pair, 4) for pair in (both, both[::-1])]
        recur, listed = (sum(f[key] for f in rims) for key in ("recur", "sources"))
        yield "PACS, 10 to 30% coverage, both ways", f"{recur} of {listed} above 5σ recur within 4″"
        for order, pair in (("1 on 2", both), ("2 on 1", both[::-1])):
            f = survey.cross_photometry(*pair)
            yield (
                f"PACS `photometry`, catalog {order}",
                (
                    f"{f['sources']} sources: median ratio {f['aligned_ratio']:.2f}, difference "
                    f"over error {f['aligned_pull_rms']:.2f} rms. The maps point "
                    f"{f['pointing_offset']:.1f}″ apart; with `--no-align`, "
                    f"{f['unaligned_ratio']:.2f} and {f['unaligned_pull_rms']:.1f}"
                ),
            )
        f = size_peers.on_its_test_image(*reduced("radio/*ch0*"), DATA / "radio/pybdsf_srl.fits")
        yield (
            "PyBDSF's test image",
            (
                f"{f['matched']} of its {f['sources']} sources above 7σ are matched. Our median is "
                f"{f['peak_ratio']:.2f} of its peaks and {f['total_ratio']:.2f} of its totals; its "
                f"totals are {f['their_total_over_peak']:.2f} of its own peaks"
            ),
        )
        for name, pattern, (centre, size) in (
            ("SPIRE, NGC 5584", "spire/NGC5584*", real.NGC_5584),
            ("Bolocam, Sgr A", "other/gc_bolocam*", real.SGR_A),
        ):
            f = real.around_extended(*reduced(pattern), centre, size)
            yield (
                name,
                (
                    f"entries within {size:.0f}″: {f['entries']}, the brightest "
                    f"{'' if f['flagged'] else 'not '}flagged; compact sources above 5σ out to "
                    f"{4 * size:.0f}″: {f['points_near']}"
                ),
            )


def coadds() -> Rows:
    yield "Six nights", "Sources", "Flux over true", "Error over the ideal", "Width of the pulls"
    for name, fields, options in (("Aligned", 16, {}), ("`--no-align`", 3, {"align": False})):
        f = combining.coadd_figures(fields, **options)
        yield (
            name,
            f["sources"],
            *(f"{f[key]:.3f}" for key in ("flux_ratio", "error_ratio", "pull_width")),
        )


def real_coadds() -> Rows:
    yield (
        "Maps", "Flux over a single map's", "Above 5σ", "Most in one map",
        "Residual rms: all, clear of sources", "Sky's share",
    )  # fmt: skip
    for name, pattern, radius in (
        ("SPIRE, Abell 1689", "spire/hspirepsw*", 9),
        ("PACS, Abell 1689", "pacs/*_1312_*", 4),
        ("PACS, γ Dra", "pacs_repeats/*JSMAPR*", 4),
    ):
        with tempfile.TemporaryDirectory() as folder:
            singles = [
                real.reduce(path, Path(folder, path.name)) for path in sorted(DATA.glob(pattern))
            ]
            f = combining.real_coadd(singles, Path(folder), radius)
        yield (
            name,
            f"{f['lowest_ratio']:.3f} to {f['highest_ratio']:.3f}",
            f["sources"],
            f["most_in_one"],
            f"{f['width']:.2f}, {f['clear_width']:.2f}",
            "too small a map to tell" if np.isnan(f["sky_share"]) else f"{f['sky_share']:.0%}",
        )


def bands() -> Rows:
    results = [combining.multiband_figures(12, known) for known in (True, False)]
    clean = [combining.multiband_figures(6, known, sky=0) for known in (True, False)]
    yield "Three bands", "With `--colours`", "Without"
    for label, keys, form in (
        ("Width of the residual's joint S/N", ["width"], ".3f"),
        ("Depth over the best sum of the filtered maps", ["depth"], ".3f"),
        ("Depth of the best sum for each Fourier mode, on that scale", ["per_mode"], ".3f"),
        ("Width of the pulls in each band", ["pulls_1", "pulls_2", "pulls_3"], ".2f"),
        ("Width of the pulls in position", ["position_pulls"], ".2f"),
        (
            "Sources above 5σ: jointly, and in the best band",
            ["complete", "best_band_complete"],
            ".0%",
        ),
    ):
        yield label, *(", ".join(format(f[key], form) for key in keys) for f in results)
    for label, both in (("with the sky", results), ("with no sky", clean)):
        pairs = (f"{f['false']:.0f}, {f['sum_of_false_prob']:.0f}" for f in both)
        yield f"False entries a field, and the sum of `false_prob`, {label}", *pairs


def real_bands() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        f = combining.hatlas(DATA, Path(folder))
    yield "H-ATLAS, 250, 350 and 500 µm", "Result"
    yield (
        f"Joint 250 µm flux over that band's own, for {f['bright']} sources above 6σ",
        f"{f['ratio']:.3f}",
    )
    yield "The largest difference", f"{f['largest_pull']:.1f}σ"
    yield "Sources above 5σ: jointly, and at 250 µm", f"{f['sources']}, {f['alone']}"


def _completeness_rows(name: str, f: Figures) -> Rows:
    yield "Map", "Injections by whole runs", "Mean difference", "Largest of 5 bins"
    yield name, f["slow_injections"], f"{f['mean_difference']:+.3f}", f"{f['largest_pull']:.1f}σ"


def completeness() -> Rows:
    return _completeness_rows(
        "Mock",
        survey.completeness_on_a_mock(10_000, 100, size=360, fwhm=12, sources=40, min_flux=4),
    )


def real_completeness() -> Rows:
    return _completeness_rows(
        "SCUBA-2, U Hya", survey.completeness_on_scuba2(DATA / "scuba2/uhya_850.fits", 10_000, 150)
    )


def counts() -> Rows:
    f = survey.schechter_fields(50, 3000, fwhm=9, rms=0.5, realizations=3)["counts"]
    yield "Flux [mJy]", "Completeness", "Measured over input", "Input inside the interval"
    for n, flux in enumerate(f["flux"]):
        ratio = f"{f['ratio'][n]:.2f} ± {f['ratio_error'][n]:.2f}"
        yield f"{flux:.2f}", f"{f['completeness'][n]:.0%}", ratio, f"{f['in_interval'][n]:.0%}"


def deboosting() -> Rows:
    yield "Mocks", "Sources", "Raw over true", "Deboosted over true", "Truth in the interval"
    for name, settings in (
        ("Ring, 18″, the paper's noise", {}),
        ("Gaussian, 12″, 1/f³", {"beam": "gaussian", "spectrum": "red", "fwhm": 12, "rms": 2}),
    ):
        f = survey.schechter_fields(50, 0, **settings)
        yield (
            name,
            f["sources"],
            f"{f['raw_ratio']:.2f}",
            f"{f['deboosted_ratio']:.2f}",
            f"{f['in_interval']:.0%}",
        )


def photometry() -> Rows:
    results = [survey.photometry(20), survey.photometry(20, beam="gaussian", spectrum="white")]
    yield "Over 20 mocks", "Ring, the paper's noise", "Gaussian, white noise"
    for label, key in (
        ("S/N width at 1,000 random positions", "noise_width"),
        ("Pairs half a FWHM apart: mean pull of the brighter", "bright_mean"),
        ("The same, of the fainter", "faint_mean"),
        ("Width of those pulls", "pair_width"),
        ("Stack of 1,000 sources of 0.3σ, over their flux", "stack_ratio"),
        ("Its pull, rms", "stack_pull_rms"),
    ):
        yield label, *(f"{f[key]:.2f}" for f in results)


def _span(values: Iterable[float]) -> str:
    return "{:.2f} to {:.2f}".format(*np.percentile(list(values), [0, 100]))


def real_confused() -> Rows:
    # The FWHM and the pixel in arcsec, and a pixel's noise in mJy.
    bands = {250: (18.2, 6, 3.2), 350: (24.9, 8.33, 3.2), 500: (36.3, 12, 3.8), 1100: (8.5, 2, 0.5)}
    results = [
        confused.all_methods(confused.DeepField.from_egg(DATA / "deep/egg_galaxies.fits.gz", n, *b))
        for n, b in bands.items()
    ]
    yield "", *(f"{band} µm" for band in bands)
    cells: dict[str, Callable[[dict[str, Any]], str]] = {
        "Error of `flux`, rms in mJy": lambda f: f"{f['linear']:.3g}",
        "Width of its pulls": lambda f: f"{f['linear_pulls']:.2f}",
        "Error of `flux_post`": lambda f: f"{f['posterior']:.3g}",
        "The same, with the 24 µm flux as a hint": lambda f: f"{f['hinted']:.3g}",
        "Truth in the 68% interval, without and with the hint": lambda f: (
            f"{f['posterior_inside']:.0%}, {f['hinted_inside']:.0%}"
        ),
        "Five stacks over their true means": lambda f: _span(f["stacks"][0]),
        "Their largest pull": lambda f: f"{np.abs(f['stacks'][1]).max():.1f}",
        "Counts from this flux, in mJy": lambda f: f"{f['counts'][0, 0]:.2g}",
        "Counts over true": lambda f: _span(f["counts"][1]),
        "The largest pull of a bin": lambda f: f"{np.abs(f['counts'][2]).max():.1f}",
        "Truth in the deboosted interval: under 5σ, to 8σ, above": lambda f: ", ".join(
            f"{each.mean():.0%}" if len(each) >= 20 else "too few" for each in f["deboosted"]
        ),
        "Entries flagged as on a ridge, and as resolved": lambda f: (
            f"{f['ridge']:.1%}, {f['resolved']:.1%}"
        ),
    }
    for label, cell in cells.items():
        yield label, *map(cell, results)


def counts_from_maps() -> Rows:
    even, clustered = (confused.counts_of_mocks(20, rms).T for rms in (0, 0.5))
    yield "Flux [mJy]", "Over input", "Input inside the interval", "Clustered: over input", "Inside"
    for pair in zip(even, clustered, strict=True):
        cells = ((f"{mean:.2f} ± {error:.2f}", f"{inside:.0%}") for _, mean, error, inside in pair)
        yield f"{pair[0][0]:.1f}", *itertools.chain(*cells)


def real_null_stacks() -> Rows:
    yield "Map", "Mean pull", "Width"
    for name, pattern in (
        ("SPIRE, Abell 1689", "spire/hspirepsw*"),
        ("PACS, Abell 1689", "pacs/*_1312_*"),
        ("SCUBA-2, U Hya", "scuba2/uhya*"),
        ("SCUBA-2, IRC+10216", "scuba2/irc*"),
    ):
        pulls = confused.null_stacks(min(DATA.glob(pattern)), 100, 1000)
        yield name, f"{pulls.mean():+.2f}", f"{pulls.std():.2f}"


def real_deblending() -> Rows:
    deep = DATA / "deep"
    yield (
        "Published fluxes",
        "Compared",
        "Difference, rms",
        "Median ratio",
        "Ours in their 68% interval",
    )

    def compared(
        name: str, ours: Floats, theirs: Floats, low: Floats, high: Floats
    ) -> Sequence[object]:
        return (
            name,
            len(ours),
            f"{np.sqrt(np.mean((ours - theirs) ** 2)):.1f} mJy",
            f"{np.median(ours / theirs):.2f}",
            f"{np.mean((low < ours) & (ours < high)):.0%}",
        )

    for band, fwhm in ((250, 18.15), (350, 25.15), (500, 36.3)):
        rows = confused.beside_published(
            deep / f"lacey_{band}.fits", deep / "lacey_xidplus.ecsv", fwhm=fwhm, unit="Jy/beam"
        )
        rows = rows[np.isfinite(rows["flux_post"])]
        theirs = (rows[f"xid_{band}{end}"] for end in ("", "_lo", "_hi"))
        yield compared(f"XID+, {band} µm", rows["flux_post"], *theirs)
    rows = confused.beside_published(
        deep / "goodsn_250_rebuilt.fits.gz", deep / "goodsn_liu2018.fits", fwhm=18.15
    )
    rows = rows[(rows["liu_250"] > 3 * rows["liu_250_err"]) & (rows["coverage"] > 0.3)]
    theirs = (rows["liu_250"] + n * rows["liu_250_err"] for n in (0, -1, 1))
    yield compared("Liu et al., 250 µm, above 3σ", rows["flux_post"], *theirs)


# The slowest first, so that the cores finish together.
PARTS: dict[str, Callable[[], Rows]] = {
    part.__name__: part
    for part in (
        *light_curves.PARTS,
        *(
            counts,
            real_pulls,
            real_thirds,
            varying_sky,
            real_null_stacks,
            counts_from_maps,
            real_confused,
            false_entries,
            pulls,
            photometry,
            deboosting,
            real_completeness,
            completeness,
        ),
        *(
            bands,
            coadds,
            resolved,
            sizes_by_pybdsf,
            sky_noise,
            sky_pulls,
            roughness,
            sector_seams,
            other_tools,
            filters,
            denominator,
            gaps,
            crowding,
            real_steadiness,
            close_companions,
            agreement,
            real_maps,
            confusion,
            real_coadds,
            real_bands,
            real_deblending,
        ),
    )
}


def table(name: str) -> str:
    logging.disable(logging.WARNING)
    lines = [f"| {' | '.join(map(str, row))} |" for row in PARTS[name]()]
    return "\n".join([lines[0], "|---" * (lines[0].count("|") - 1) + "|", *lines[1:]])


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    wanted = list(parts or PARTS)
    if not os.environ.get("AZTECFILT_TEST_DATA"):
        click.echo("AZTECFILT_TEST_DATA is not set, so the real maps' tables stay as they are.")
        wanted = [name for name in wanted if not name.startswith("real_")]
    with ProcessPoolExecutor() as pool:
        futures = {pool.submit(table, name): name for name in wanted}
        for future in as_completed(futures):
            name, text = futures[future], future.result()
            click.echo(f"{name}\n{text}\n")
            before, opening, _, closing, after = re.split(
                rf"(<!-- {name} -->\n)(.*?)(<!-- end -->)",
                DOCUMENT.read_text(),
                maxsplit=1,
                flags=re.DOTALL,
            )
            DOCUMENT.write_text(f"{before}{opening}{text}\n{closing}{after}")


if __name__ == "__main__":
    main()
