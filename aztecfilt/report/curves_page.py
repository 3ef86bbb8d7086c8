"""The page of a season: each variable's light curve, and its cutouts in every epoch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Row, Table
from astropy.time import Time

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.columns import unit_of
from aztecfilt.io.measurements import MISSING, alone, with_error
from aztecfilt.io.products.lightcurves_file import CurveTables
from aztecfilt.model.images import Floats, Integers
from aztecfilt.report import style
from aztecfilt.report.flag_meanings import FLAG_MEANINGS
from aztecfilt.report.pictures import as_png, data_link
from aztecfilt.report.rendering import render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_RANGE = 4.0  # σ. No cutout's colours span less, or noise would look like a source.
_NO_FLUX = {Flag.OFF_MAP: "not covered", Flag.POOR_FIT: "spoilt"}


@dataclass(frozen=True)
class Card:
    """One source. Each of the two `strips` has its cutouts side by side, and spans ± a range."""

    id: int
    name: str
    is_variable: bool
    facts: list[tuple[str, str]]
    curve: str
    strips: list[str]
    ranges: list[str]
    fluxes: list[str]


def curves_page(
    tables: CurveTables,
    shown: Integers,
    cutouts: Floats,
    warnings: Sequence[str],
    notes: Sequence[str],
    command: str,
) -> bytes:
    """`cutouts` is [source, (the map, its change), epoch, row, column], for the ids `shown`."""
    sources = tables.sources
    cards = sources.meta
    rows = np.searchsorted(sources["id"], shown)
    band = f", band {cards['BAND']}" if cards.get("BAND") else ""
    return render(
        "lightcurves.html",
        title=f"Light curves of {cards.get('OBJECT') or 'the field'}{band}",
        command=command,
        warnings=warnings,
        notes=notes,
        unit=unit_of(sources["flux"]),
        source_count=len(sources),
        variable_count=cards["NVARIABL"],
        epochs=[_epoch(row) for row in tables.epochs],
        cards=[_card(sources[row], tables, own) for row, own in zip(rows, cutouts, strict=True)],
    )


def _epoch(row: Row) -> dict[str, Any]:
    is_dated = np.isfinite(row["mjd"])
    date = Time(row["mjd"], format="mjd").datetime64.astype("M8[m]") if is_dated else None
    return {
        "number": row["epoch"],
        "file": row["file"].rpartition("/")[2],
        "day": str(date)[:10] if is_dated else f"epoch {row['epoch']}",
        "date": str(date).replace("T", " ") if is_dated else MISSING,
        "gain": with_error(row["gain"], row["gain_err"]),
        "east": alone(row["offset_east"], ".2f"),
        "north": alone(row["offset_north"], ".2f"),
        "depth": alone(row["depth"], ".3g"),
    }


def _card(source: Row, tables: CurveTables, cutouts: Floats) -> Card:
    curve = tables.fluxes[tables.fluxes["id"] == source["id"]]
    unit = unit_of(curve["flux"])
    least = _LEAST_RANGE * float(np.nanmin(curve["flux_err"]))
    middle = cutouts.shape[-1] // 2
    ranges = [max(least, float(np.nanmax(np.abs(each[:, middle, middle])))) for each in cutouts]
    strips = [np.hstack(each) / limit for each, limit in zip(cutouts, ranges, strict=True)]
    return Card(
        int(source["id"]),
        source["name"],
        bool(source["flags"] & Flag.VARIABLE),
        _facts(source, unit),
        data_link(style.png(_curve_figure(curve, source["flux"], unit))),
        [data_link(as_png(each)) for each in strips],
        [alone(each, ".2g") for each in ranges],
        [_NO_FLUX.get(row["flags"]) or with_error(row["flux"], row["flux_err"]) for row in curve],
    )


def _facts(source: Row, unit: str) -> list[tuple[str, str]]:
    place = " ".join(format(source[n], source.columns[n].format) for n in source.colnames[2:4])
    chance = source["var_prob"]
    flags = [words for flag, (words, _) in FLAG_MEANINGS.items() if source["flags"] & flag]
    facts = [
        (", ".join(source.colnames[2:4]), place),
        ("Mean flux", f"{with_error(source['flux'], source['flux_err'])} {unit}"),
        ("Chance if steady", "under 1e-10" if chance < 1e-10 else alone(chance, ".2g")),
        ("V, η", f"{alone(source['var_v'], '.2g')}, {alone(source['var_eta'], '.3g')}"),
        ("Flags", ", ".join(flags) or "none"),
    ]
    if "listed_as" in source.colnames and source["listed_as"]:
        facts.insert(0, ("Listed as", source["listed_as"]))
    return facts


def _curve_figure(curve: Table, mean: float, unit: str) -> "Figure":
    figure = style.fixed_figure(8.0, 2.5)
    axes = figure.subplots()
    mjd = np.array(curve["mjd"])
    if np.isfinite(mjd).all() and np.ptp(mjd):
        start = np.floor(mjd.min())
        time = mjd - start
        axes.set_xlabel(f"days after MJD {start:.0f}")
    else:
        time = np.array(curve["epoch"])
        axes.set_xlabel("epoch")
        axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.axhline(mean, color=style.GREY, linestyle="--", linewidth=1)
    axes.errorbar(
        time, np.array(curve["flux"]), np.array(curve["flux_err"]), fmt="o", color=style.BLUE
    )
    axes.set_ylabel(f"flux ({unit})" if unit else "flux", parse_math=False)
    return figure
