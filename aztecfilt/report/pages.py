"""HTML pages that need no network. The templates escape everything that they are given."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
from astropy.table import Table

from aztecfilt.io.columns import unit_of
from aztecfilt.io.products.calibrated_file import limited_by
from aztecfilt.io.products.table_formats import cells
from aztecfilt.model.records import Verdict
from aztecfilt.model.version import __version__

_MOST_ROWS = 5000
_CAPTIONS = {
    "catalog.png": "The map before and after filtering.",
    "calibrated.png": "The errors. Away from sources, the S/N should be a unit Gaussian at "
    "any coverage.",
    "catalog_cutouts.png": "The brightest sources, and what subtracting the catalog leaves.",
    "psd.png": "The noise spectra, and the filter that follows from it.",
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


def _limit(sky_share: float | None) -> str:
    if sky_share is None:
        return "not known: that takes jackknives, or a wider range of coverage"
    return f"its {limited_by(sky_share)} (the sky gives {sky_share:.0%} of the variance)"


def field_report(
    header: Mapping[str, Any],
    verdict: Verdict,
    warnings: Sequence[str],
    figures: Mapping[str, bytes],
    table: Table,
    command: str,
) -> bytes:
    widths = [width for width in verdict.width if math.isfinite(width)]
    unit = unit_of(table["flux"])
    facts = {
        "Sources": f"{header['NSOURCES']} above {header['S_THRESH']:g}σ",
        "Expected from noise": f"{header['NFALSE']:.2g}",
        "Purity": f"{header['PURITY']:.0%}" if "PURITY" in header else "–",
        "Depth (1σ)": f"{header['DEPTH']:.3g} {unit}",
        "Limited by": _limit(header.get("SKYSHARE")),
        "Area searched": f"{header['AREA'] * 3600:.4g} arcmin²",
        "η": f"{header['ETA']:.3g}",
        "S/N width by coverage": f"{min(widths):.2f} to {max(widths):.2f}" if widths else "–",
        "Measured over predicted weight": f"{verdict.agreement:.3f}",
        "Error of D": f"{header['DERR']:.1e}",
        "Noise from": f"{header['NREAL']} realizations" if header["NREAL"] else "the map itself",
    }
    return _page(
        "report.html",
        title=header.get("OBJECT") or header["INMAP"],
        source=header["INMAP"],
        rescaled=verdict.rescaled,
        warnings=warnings,
        facts=facts,
        figures=[
            (base64.b64encode(figures[k]).decode(), text)
            for k, text in _CAPTIONS.items()
            if k in figures
        ],
        columns=table.columns.values(),
        rows=list(zip(*(cells(column, _MOST_ROWS) for column in table.itercols()), strict=True)),
        total=header["NSOURCES"],
        command=command,
    )


def batch_index(table: Table, links: Sequence[str | None], command: str) -> bytes:
    """The first two columns are each field's name and status."""
    rows = [
        ["" if cell == "nan" else cell for cell in row]
        for row in zip(*map(cells, table.itercols()), strict=True)
    ]
    return _page(
        "index.html",
        title="Fields",
        columns=table.columns.values(),
        rows=rows,
        links=links,
        command=command,
    )


def multiband_report(
    header: Mapping[str, Any],
    bands: Table,
    warnings: Sequence[str],
    figures: Mapping[str, bytes],
    table: Table,
    command: str,
) -> bytes:
    return b""
