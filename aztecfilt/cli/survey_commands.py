"""`photometry`, `completeness`, `counts` and `export`."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import output_option, session, settings_options
from aztecfilt.cli.stage_commands import product_argument
from aztecfilt.runtime import startup

if TYPE_CHECKING:
    from aztecfilt.pipeline.job import Listing
    from aztecfilt.pipeline.survey_job import SurveyJob


@contextlib.contextmanager
def _job(options: dict[str, Any]) -> Iterator["SurveyJob"]:
    with session(options) as (settings, workspace):
        with startup.loading_libraries():
            from aztecfilt.pipeline.survey_job import SurveyJob

        yield SurveyJob(settings, workspace)


def _show(listing: "Listing", names: str, rows: int) -> str:
    """Prints these columns, and returns the unit of flux."""
    from aztecfilt.io.products.table_formats import preview

    say(preview(listing.table[names.split()], rows))
    return str(listing.table["flux"].unit or "") if "flux" in listing.table.colnames else ""


@click.command(cls=Command)
@product_argument("DIR|CALIBRATED")
@click.argument("positions", type=click.Path(readable=False))
@output_option("FILE", "The table: .fits, .ecsv, .csv, .vot, .tex or .reg.")
@settings_options("photometry", "min_coverage", "random", "cluster")
def photometry(source: str, positions: str, output: Path, **options: Any) -> None:
    """Measure fluxes at given positions, with neighbours fitted together.

    DIR is a result of run or multiband, and gives every band in one table, with upper limits.
    POSITIONS is a FITS, ECSV, CSV or VOTable file, DS9 regions, or plain columns.

    \b
    Example:
      aztecfilt photometry results galaxies.csv -o fluxes.fits
      aztecfilt photometry calibrated.fits galaxies.csv --stack -o fluxes.fits
      aztecfilt photometry calibrated.fits galaxies.csv --stack-by mass_bin -o stacks.fits
      aztecfilt photometry calibrated.fits galaxies.csv --prior-column S24 -o fluxes.fits
    """
    with session(options) as (settings, workspace):
        with startup.loading_libraries():
            from aztecfilt.pipeline.photometry_job import PhotometryJob

        listing, groups = PhotometryJob(settings, workspace).run(source, positions, output)
    shown = "x y flux flux_err snr flux_post flags"
    if "flux" not in listing.table.colnames:
        errors = [name for name in listing.table.colnames if name.startswith("flux_err_")]
        shown = " ".join(["x y", *(f"{name.replace('_err', '', 1)} {name}" for name in errors)])
    unit, count = _show(listing, shown, 10), len(listing.table)
    say(f"positions in {output}: {count}, with {listing.value('NOFFMAP')} off the map")
    if stacked := listing.value("NSTACK"):
        flux, error = listing.value("STACKFLX"), listing.value("STACKERR")
        say(f"stack of {stacked}: {flux:.4g} ± {error:.2g} {unit}")
    if groups:
        _show(groups, " ".join(groups.table.colnames), 40)


@click.command(cls=Command)
@product_argument("CALIBRATED")
@output_option("FILE.fits", "Where to write the tables.")
@click.option("--like", type=click.Path(), metavar="CATALOG", help="Use this catalog's settings.")
@settings_options("findsources", "completeness", "random", "cluster")
def completeness(source: str, output: Path, like: str | None, **options: Any) -> None:
    """Inject sources, and count those that the finder recovers.

    \b
    Example:
      aztecfilt completeness calibrated.fits --like catalog.fits --plots -o completeness.fits
    """
    if like:
        from aztecfilt.pipeline.survey_job import search_settings

        options |= {name: v for name, v in search_settings(like).items() if options[name] is None}
    with _job(options) as job:
        if like:
            job.reader.note(Path(like))
        listing = job.completeness(source, output)
    unit = _show(listing, "flux injected completeness flux_bias pos_scatter effective_area", 30)
    for percent in (50, 90):
        flux = listing.value(f"FLUX{percent}")
        reached = f"at {flux:.4g} {unit}" if math.isfinite(flux) else "outside the fluxes injected"
        say(f"{percent}% complete {reached}")


@click.command(cls=Command)
@product_argument("CALIBRATED|CATALOG")
@click.option(
    "--completeness",
    "injected",
    type=click.Path(),
    metavar="FILE",
    help="For a catalog: from `aztecfilt completeness`.",
)
@output_option("FILE", "The table: .fits, .ecsv, .csv, .vot or .tex.")
@settings_options("counts", "min_coverage", "random", "cluster")
def counts(source: str, injected: str | None, output: Path, **options: Any) -> None:
    """Number counts per deg², from a map or from its catalog.

    A calibrated map's histogram is fitted, which holds on a confused sky and reaches below the
    catalog's limit. A catalog is corrected for boosting, completeness and false entries.

    \b
    Example:
      aztecfilt counts calibrated.fits --plots -o counts.fits
      aztecfilt counts catalog.fits --completeness completeness.fits --plots -o counts.fits
    """
    with _job(options) as job:
        listing = job.counts(source, injected, output)
    share = "completeness" if injected else ""
    _show(listing, f"flux entries {share} dnds dnds_lo dnds_hi cumulative", 40)


@click.command(cls=Command)
@product_argument("TABLE")
@click.option("--columns", "wanted", metavar="A,B,...", help="The columns, in order. Default: all.")
@output_option("FILE", "The table: .fits, .ecsv, .csv, .vot, .tex or .reg.")
@settings_options()
def export(source: str, wanted: str | None, output: Path, **options: Any) -> None:
    """Write a table in another format, such as LaTeX for a paper.

    In LaTeX a value shares its cell with its error, and a flux under 3σ becomes its upper limit.

    \b
    Example:
      aztecfilt export results/catalog.fits --columns name,flux_250,flux_350 -o table.tex
    """
    with session(options) as (settings, workspace):
        with startup.loading_libraries():
            from aztecfilt.pipeline.export_job import ExportJob

        names = [name.strip() for name in (wanted or "").split(",") if name.strip()]
        table = ExportJob(settings, workspace).export(source, names, output)
    say(f"{len(table)} row{'s' * (len(table) != 1)} in {output}")


COMMANDS = (photometry, completeness, counts, export)
