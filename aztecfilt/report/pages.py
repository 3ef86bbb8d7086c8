"""What the report of a field and the index of a batch say."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from astropy.table import Table

from aztecfilt.io.columns import cells, unit_of
from aztecfilt.model.records import Verdict
from aztecfilt.report import verdict
from aztecfilt.report.entries import band_label, entry_data
from aztecfilt.report.navigation import REPORT, Parent
from aztecfilt.report.pictures import data_link
from aztecfilt.report.rendering import render
from aztecfilt.report.viewer import Viewer
from aztecfilt.report.width_checks import GOOD_RANGE, width_checks

_CAPTIONS = {
    "bands.png": "The bands side by side, with the joint catalog.",
    "colours.png": "The colours of the sources.",
    "calibrated.png": "The errors. Away from sources, the S/N should be a unit Gaussian at "
    "any coverage. Realizations lack the sky's own noise, so theirs may be narrower.",
    "catalog.png": "The map before and after filtering.",
    "sectors.png": "The mosaic's sectors. Each has its own noise model. The figures below show a "
    "typical one's.",
    "psd.png": "The noise spectra, and the filter that follows from them. Where an uneven sky or "
    "the noise's direction matters, that is shown too.",
    "psf.png": "A source's profile.",
}
_WAYS_BACK = {
    Parent.JOINT: ("All bands", f"../{REPORT}"),
    Parent.INDEX: ("All fields", "../index.html"),
}


@dataclass(frozen=True, eq=False)
class Contents:
    """What every report has. `figures` are PNG images, by the names of their files."""

    header: Mapping[str, Any]
    table: Table
    viewer: Viewer
    warnings: Sequence[str]
    figures: Mapping[str, bytes]
    command: str
    parent: Parent | None
    folder_name: str


def field_report(contents: Contents, calibration: Verdict, depths: Table) -> bytes:
    header = contents.header
    unit = unit_of(contents.table["flux"])
    band = contents.folder_name if contents.parent is Parent.JOINT else header.get("BAND")
    title = header.get("OBJECT") or PurePath(header["INMAP"]).name
    checks = width_checks(calibration)
    return render(
        "one_band.html",
        **_shared(contents, bands=()),
        title=f"{title}, {band_label(str(band))}" if band else title,
        depth=verdict.depth(header, unit),
        depths=[
            (f"{depth:.3g} {unit}", f"{3600 * area:.4g} arcmin²", f"{share:.0%}")
            for depth, area, share in depths.iterrows()
        ],
        checks=checks,
        failed_checks=[check for check in checks if not check.is_good],
        good_range=GOOD_RANGE,
    )


def multiband_report(contents: Contents, bands: Table, calibrations: Sequence[Verdict]) -> bytes:
    """`bands` is the catalog's table BANDS, and `calibrations` are in its order."""
    names = bands["band"].tolist()
    failed = [
        band_label(name)
        for name, each in zip(names, calibrations, strict=True)
        if not all(check.is_good for check in width_checks(each))
    ]
    return render(
        "several_bands.html",
        **_shared(contents, names),
        title=f"{contents.header.get('OBJECT') or 'Joint catalog'}, {len(names)} bands",
        failed_bands=failed,
        bands=[
            {
                "label": band_label(row["band"]),
                "link": f"{row['band']}/{REPORT}",
                "map": row["map"],
                "fwhm": f"{row['fwhm']:.3g}″",
                "depth": f"{row['depth']:.3g} {row['unit']}",
                "correlations": [f"{row[f'correlation_{name}']:z.2f}" for name in names],
            }
            for row in bands
        ],
    )


def _shared(contents: Contents, bands: Sequence[str]) -> dict[str, object]:
    """What `report.html` needs, which both kinds of report extend."""
    header = contents.header
    return {
        "header": header,
        "way_back": _WAYS_BACK[contents.parent] if contents.parent else None,
        "count": len(contents.table),
        "tally": verdict.tally(contents.table["false_prob"]),
        "errors": verdict.errors(header, len(contents.warnings)),
        "warnings": contents.warnings,
        "secure": verdict.SECURE,
        "searched": f"{header['AREA'] * 3600:.4g} arcmin², above {header['S_THRESH']:g}σ",
        "figures": [
            (data_link(contents.figures[name]), caption)
            for name, caption in _CAPTIONS.items()
            if name in contents.figures
        ],
        "data": {
            "entries": entry_data(contents.table, bands),
            "map": contents.viewer.map_data(),
            "cutouts": contents.viewer.cutout_data(),
            "origin": {
                "band": None if bands else header.get("BAND"),
                "folder": contents.folder_name,
                "joint": _WAYS_BACK[Parent.JOINT],
            },
        },
        "command": contents.command,
    }


def batch_index(summary: Table, links: Sequence[str | None], command: str) -> bytes:
    """`links` lead to each field's report, if it has one."""
    texts = zip(*map(cells, summary.itercols()), strict=True)
    return render(
        "index.html",
        title="Fields",
        statuses=Counter(summary["status"].tolist()),
        fields=[dict(zip(summary.colnames, row, strict=True)) for row in texts],
        links=links,
        command=command,
    )
