"""The tables of docs/validation.md that are about light curves."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import numpy as np

import aztecfilt
from aztecfilt.epochs import curves, search
from tests.library import seasons, transients

DATA = Path(os.environ.get("AZTECFILT_TEST_DATA", ""))
Rows = Iterator[Sequence[object]]
REPEATS = {
    "Abell 1689, 100 µm": "*/hpacs*green_131*",
    "Abell 1689, 160 µm": "*/hpacs*MAPR_131*",
    "Abell 1689, 250 µm": "*/hspirepsw*",
    "Abell 1689, 350 µm": "*/hspirepmw*",
    "Abell 1689, 500 µm": "*/hspireplw*",
    "γ Dra, 160 µm": "pacs_repeats/*JSMAPR*",
}


def real_steady_sources() -> Rows:
    yield "Real repeats", "Epochs", "Sources", "Variables", "Scatter over error"
    for name, pattern in REPEATS.items():
        result = aztecfilt.lightcurves(sorted(DATA.glob(pattern)), threads=1)
        sources = result.sources
        scatter = f"{seasons.scatter_over_error(sources):.2f}"
        yield name, len(result.epochs), len(sources), len(seasons.variables(sources)), scatter


def _transients(name: str, paths: Sequence[Path], rounds: int) -> Sequence[object]:
    f = transients.transient_figures(paths, rounds)
    return (
        f"{name}, {len(paths)} epochs",
        f["injected"],
        f"{f['found']}, for {f['predicted']:.0f} ± {f['chance_error']:.0f}",
        f["false"],
        f"{f['pull_mean']:+.2f} ± {f['pull_width']:.2f} of {f['sure']}",
        f"{f['half_flux']:.3g}",
        f"{f['half_flux_in_catalog']:.3g}",
    )


_TRANSIENTS_HEAD = (
    *("Maps", "Injected", "Found, and predicted", "False", "Pulls above 8σ"),
    *("Half are found at, mJy", "In one epoch's catalog, mJy"),
)


def real_transients() -> Rows:
    yield _TRANSIENTS_HEAD
    for name, rounds in (
        ("Abell 1689, 100 µm", 6),
        ("Abell 1689, 250 µm", 10),
        ("γ Dra, 160 µm", 24),
    ):
        yield _transients(name, sorted(DATA.glob(REPEATS[name])), rounds)


def mock_transients() -> Rows:
    """Galaxies with dN/dS ∝ S⁻²·⁵, several to a beam, so that one night is confused."""
    random = np.random.default_rng(0)
    count = 20_000
    flux = (0.6 * (1 + random.pareto(1.5, count))).clip(max=60)
    steady = np.c_[random.uniform(-400, 400, (count, 2)), flux]
    maps = seasons.season(seasons.ordinary_nights(8, 0, size=180, rms=1.0), steady)
    yield _TRANSIENTS_HEAD
    with tempfile.TemporaryDirectory() as folder:
        yield _transients("A confused mock", seasons.write_season(Path(folder), maps), 3)


def steady_seasons() -> Rows:
    # The search is made to list weaker peaks too, so that their chances can be counted.
    with (
        mock.patch.object(search, "VARIABLE_CHANCE", 0.5),
        mock.patch.object(curves, "VARIABLE_CHANCE", 0.5),
    ):
        every = [seasons.steady_season(seed) for seed in range(50)]
    values = {name: np.array([each[name] for each in every]) for name in every[0]}
    yield "50 steady seasons of 6 epochs", "Seen", "Expected"
    for chance in (0.01, 0.1, 0.5):
        seen = np.count_nonzero(values["least_prob"] < chance)
        yield f"Seasons with a `var_prob` under {chance}", seen, f"about {50 * chance:g}"
    yield "The lowest `var_prob`", f"{values['least_prob'].min():.1g}", "about 0.02"
    yield "Scatter over error", f"{np.sqrt(np.mean(values['scatter'] ** 2)):.2f}", 1
    yield (
        "S/N of the brightest source in one epoch",
        f"{np.median(values['brightest_snr']):.0f}",
        "",
    )
    yield "Its mean `var_eta`", f"{values['brightest_eta'].mean():.2f}", "at most 1"
    yield "Error of the gains", f"{values['gain_error'].mean():.1%}", ""


PARTS = (real_transients, steady_seasons, mock_transients, real_steady_sources)
