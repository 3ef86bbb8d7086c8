"""`aztecfilt info`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import session, settings_options
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.runtime import startup

_LABELS = {
    "pixel_arcsec": "pixel [arcsec]",
    "beam_arcsec": "beam FWHM [arcsec]",
    "pixel_rms": "depth (rms of the deep pixels)",
    "area_arcmin2": "area above each coverage [arcmin²]",
    "hdus": "HDUs",
}
_MOST_HDUS = 30


def _plain(value: Any) -> str:
    if isinstance(value, tuple):
        return " × ".join(map(str, value[::-1])) if isinstance(value[0], int) else ", ".join(value)
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    for key, value in summary.items():
        label = _LABELS.get(key, key.replace("_", " "))
        if key == "hdus":
            yield f"{label}:"
            for hdu in value[:_MOST_HDUS]:
                size = _plain(hdu["shape"]) if hdu["shape"] else hdu["type"]
                yield f"  [{hdu['index']}] {hdu['name']:<16} {size:<20} {_plain(hdu['role'])}"
            if len(value) > _MOST_HDUS:
                yield f"  and {len(value) - _MOST_HDUS} more"
        elif isinstance(value, dict | list) and value:
            yield f"{label}:"
            for item in value:
                yield f"  {item}: {_plain(value[item])}" if isinstance(value, dict) else f"  {item}"
        elif key != "error" and not isinstance(value, dict | list):
            yield f"{label}: {_plain(value)}"


@click.command(cls=Command)
@click.argument("source", metavar="FILE|FOLDER", type=click.Path(readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@settings_options("input")
def info(source: str, as_json: bool, **options: Any) -> None:
    """Show what a file is, and how it would be read; or the plan for a folder.

    \b
    Examples:
      aztecfilt info field.fits
      aztecfilt info results/catalog.fits --json
    """
    # The summary says all that the log would.
    with session(options | {"quiet": not options["verbose"]}) as (settings, workspace):
        if Path(source).is_dir():
            from aztecfilt.batch.download import Download

            download = Download(Path(source), None, settings)
            lines = (line for _, line in download.plan())
            say(json.dumps(download.summary(), indent=2) if as_json else "\n".join(lines), True)
            return
        with startup.loading_libraries():
            from aztecfilt.pipeline.inspection import summarise

        summary = summarise(source, settings, workspace)
    say(json.dumps(summary, indent=2) if as_json else "\n".join(_lines(summary)), always=True)
    if "error" in summary:
        raise AztecfiltError(summary["error"])
