"""HTML pages that need no network. The templates escape everything that they are given."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table

from aztecfilt.io.columns import cells, unit_of
from aztecfilt.model.records import Verdict
from aztecfilt.model.version import __version__
from aztecfilt.report import verdict
from aztecfilt.report.stamps import data_link
from aztecfilt.report.viewer import Viewer

_MOST_ROWS = 5000
_FIRST_COLUMNS = re.compile(r"id|name|snr|flags|false_prob|flux(_(?!total|deboosted|limit).*)?")
_CAPTIONS = {
    "bands.png": "The bands side by side, with the joint catalog.",
    "colours.png": "The colours of the sources.",
    "catalog.png": "The map before and after filtering.",
    "calibrated.png": "The errors. Away from sources, the S/N should be a unit Gaussian at "
    "any coverage.",
    "sectors.png": "The mosaic's sectors. Each has its own noise model. The figures below show a "
    "typical one's.",
    "psd.png": "The noise spectra, and the filter that follows from them. Where an uneven sky or "
    "the noise's direction matters, that is shown too.",
    "psf.png": "A source's profile.",
}


def _page(name: str, **context: Any) -> bytes:
    loader = jinja2.PackageLoader("aztecfilt.report")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return (
        environment.get_template(name)
        .render(version=__version__, **context)
        .encode(errors="replace")
    )


@dataclass(frozen=True, eq=False)
class Contents:
    """What every report has. `figures` are PNG images, by the names of their files."""

    header: Mapping[str, Any]
    table: Table
    viewer: Viewer
    warnings: Sequence[str]
    figures: Mapping[str, bytes]
    command: str


def field_report(contents: Contents, checks: Verdict, depths: Table) -> bytes:
    header = contents.header
    widths = [width for width in checks.width if math.isfinite(width)]
    facts = {
        "Depth": verdict.depth(header, unit_of(contents.table["flux"])),
        "Noise from": f"{header['NREAL']} realizations" if header["NREAL"] else "the map itself",
    }
    if header.get("NSECTORS", 1) > 1:
        facts["Sectors"] = f"{header['NSECTORS']}, each with its own noise model"
    details = {
        "S/N width by coverage": f"{min(widths):.2f} to {max(widths):.2f}" if widths else "–",
        "Measured over predicted weight": f"{checks.agreement:.3f}",
        "Scale of the weights, η": f"{header['ETA']:.3g}",
        "Error of the normalisation, D": f"{header['DERR']:.1e}",
    }
    return _report(contents, header["INMAP"], facts, details, {}, depths)


def multiband_report(contents: Contents, bands: Table) -> bytes:
    facts = {
        f"Band {row['band']}": f"FWHM {row['fwhm']:.3g}″, depth {row['depth']:.3g} {row['unit']}"
        for row in bands
    }
    details = {
        f"Correlation of {one} and {other}": f"{bands[f'correlation_{other}'][row]:.2f}"
        for (row, one), (_, other) in itertools.combinations(enumerate(bands["band"]), 2)
    }
    details["Independent spectra tried"] = f"{contents.header['NTRIALS']:.1f}"
    links = {f"Band {name}": f"{name}/report.html" for name in bands["band"]}
    return _report(contents, ", ".join(bands["map"]), facts, details, links)


def _report(
    contents: Contents,
    source: str,
    facts: dict[str, str],
    details: dict[str, str],
    links: dict[str, str],
    depths: Table | None = None,
) -> bytes:
    header, table = contents.header, contents.table[:_MOST_ROWS]
    table["flags"] = np.array(list(map(verdict.flag_words, table["flags"].tolist())), str)
    table["flags"].description = "what to know about the entry"
    first = [name for name in table.colnames if _FIRST_COLUMNS.fullmatch(name)]
    table = table[first + [name for name in table.colnames if name not in first]]
    searched = {"Searched": f"{header['AREA'] * 3600:.4g} arcmin², above {header['S_THRESH']:g}σ"}
    return _page(
        "report.html",
        title=header.get("OBJECT") or source,
        source=source,
        tally=verdict.tally(contents.table["false_prob"]),
        errors=verdict.errors(header, len(contents.warnings)),
        warnings=contents.warnings,
        facts=facts | searched,
        details=details,
        links=links,
        depths=_depths(depths) if depths else [],
        viewer=contents.viewer.for_page(_MOST_ROWS),
        figures=[
            (data_link(contents.figures[name]), caption)
            for name, caption in _CAPTIONS.items()
            if name in contents.figures
        ],
        columns=table.columns.values(),
        rows=_rows(table),
        total=header["NSOURCES"],
        command=contents.command,
    )


def _depths(table: Table) -> list[tuple[str, str]]:
    unit = unit_of(table["depth"])
    return [
        (f"{depth:.3g} {unit}", f"{3600 * area:.4g} arcmin² ({share:.0%})")
        for depth, area, share in table.iterrows()
    ]


def _rows(table: Table) -> list[list[str]]:
    return [
        ["" if cell == "nan" else cell for cell in row]
        for row in zip(*map(cells, table.itercols()), strict=True)
    ]


def batch_index(table: Table, links: Sequence[str | None], command: str) -> bytes:
    """The first two columns are each field's name and status."""
    return _page(
        "index.html",
        title="Fields",
        columns=table.columns.values(),
        rows=_rows(table),
        links=links,
        command=command,
    )
