"""The five stages, and `run`."""

import contextlib
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.folder_run import run_folder
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import context_for, output_option, settings_options
from aztecfilt.model import command_settings
from aztecfilt.runtime import startup

if TYPE_CHECKING:
    from astropy.table import Table

_SHOWN_COLUMNS = re.compile(r"snr|flags|false_prob|flux(_(?!total|err_|limit|deboosted_).*)?")
_SHOWN_ROWS = 10
map_argument = click.argument("source", metavar="MAP", type=click.Path(readable=False))


def product_argument(name: str) -> Any:
    return click.argument("source", metavar=name, type=click.Path(readable=False))


def _stages() -> ModuleType:
    with startup.loading_libraries():
        from aztecfilt.commands import stages

    return stages


def show_catalog(table: "Table", path: Path) -> None:
    """`table.meta` has the catalog's cards."""
    from aztecfilt.catalog.flags import Flag
    from aztecfilt.io.products.terminal_tables import measurements_preview
    from aztecfilt.report.verdict import tally

    resolved = table["flags"] & Flag.RESOLVED > 0
    is_one_band = "flux" in table.colnames
    if count := len(table):
        shown = [c for n, c in enumerate(table.colnames) if n < 4 or _SHOWN_COLUMNS.fullmatch(c)]
        if "flux_total" in table.colnames and resolved[:_SHOWN_ROWS].any():
            shown.insert(shown.index("flux") + 1, "flux_total")
        say(measurements_preview(table, shown, _SHOWN_ROWS))
    if resolved.any():
        total = "the column flux_total" if is_one_band else "each band's flux_total"
        say(f"{resolved.sum()} resolved (flag 128): use {total}, since flux is a point's")
    say(f"{count} source{'s' * (count != 1)} in {path}: {tally(table['false_prob'])}")


@click.command(cls=Command)
@product_argument("MAP|FOLDER")
@output_option("DIR", "Folder for the products.")
@settings_options(*command_settings.RUN, *command_settings.FOLDER)
def run(source: str, output: Path, **options: Any) -> None:
    """From a map, or a folder of maps, to a catalog.

    Weights, kernel, realizations, unit and beam are looked for in MAP and the files beside it. Any
    file may be given as FILE[EXTNAME] or FILE[2].

    A FOLDER's maps are sorted by field and by band, coadded and joined. Typed again, the command
    redoes only what has changed. `aztecfilt info FOLDER` shows the plan.

    \b
    Examples:
      aztecfilt run field.fits -o results
      aztecfilt run download -o results
      aztecfilt run map.fits --sigma err.fits --noise 'jack_*.fits' --fwhm 18 -o results
    """
    if Path(source).is_dir():
        if catalog := run_folder(Path(source), output, options):
            from aztecfilt.io.products.stored_tables import read_catalog

            show_catalog(read_catalog(catalog), catalog)
        return
    with context_for(options) as context, contextlib.ExitStack() as stack:
        stages = _stages()
        figures = None
        if context.settings.plots is not False and context.workspace.has_room and startup.is_ours():
            from aztecfilt.report.figure_process import FigureProcess

            # Without a second process, the figures are drawn in this one.
            with contextlib.suppress(OSError):
                figures = stack.enter_context(FigureProcess())
        listing = stages.run(context, source, output, figures).listed.listing
        show_catalog(listing.as_table(), output / "catalog.fits")


@click.command(cls=Command)
@map_argument
@output_option("FILE", "Where to write the spectrum.")
@settings_options("input", "psd", "psf", "cluster")
def psd(source: str, output: Path, **options: Any) -> None:
    """Stage 1: measure the noise's power spectrum.

    \b
    Example:
      aztecfilt psd field.fits -o psd.fits
    """
    with context_for(options) as context:
        _stages().psd(context, source, output)


@click.command(cls=Command)
@map_argument
@output_option("FILE", "Where to write the template.")
@settings_options("input", "psf")
def psf(source: str, output: Path, **options: Any) -> None:
    """Stage 2: make the source template on the map's pixels.

    \b
    Example:
      aztecfilt psf field.fits -o psf.fits
    """
    with context_for(options) as context:
        _stages().psf(context, source, output)


@click.command("filter", cls=Command)
@map_argument
@output_option("FILE", "Where to write the filtered maps.")
@settings_options("input", "products", "psd", "psf", "filter", "cluster")
def filter_command(source: str, output: Path, **options: Any) -> None:
    """Stage 3: fit the template at every pixel.

    Without --psd or --psf, it derives them.

    \b
    Example:
      aztecfilt filter field.fits --psd psd.fits --psf psf.fits -o filtered.fits
    """
    with context_for(options) as context:
        _stages().filter_map(context, source, output)


@click.command(cls=Command)
@product_argument("FILTERED")
@output_option("FILE", "Where to write the calibrated maps.")
@settings_options("calibrate", "cluster")
def calibrate(source: str, output: Path, **options: Any) -> None:
    """Stage 4: measure the true errors, and judge the noise model.

    \b
    Example:
      aztecfilt calibrate filtered.fits -o calibrated.fits
    """
    with context_for(options) as context:
        _stages().calibrate(context, source, output)


@click.command(cls=Command)
@product_argument("CALIBRATED")
@output_option("FILE", "The catalog: .fits, .ecsv, .csv, .vot, .tex or .reg.")
@settings_options("findsources", "deboost", "cluster")
def findsources(source: str, output: Path, **options: Any) -> None:
    """Stage 5: list the sources.

    \b
    Example:
      aztecfilt findsources calibrated.fits --threshold 4 -o catalog.fits
    """
    with context_for(options) as context:
        show_catalog(_stages().findsources(context, source, output).as_table(), output)


COMMANDS = (run, psd, psf, filter_command, calibrate, findsources)
