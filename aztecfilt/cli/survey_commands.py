"""`photometry`, `completeness`, `counts` and `export`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import context_for, output_option, settings_options
from aztecfilt.cli.stage_commands import product_argument
from aztecfilt.model import command_settings
from aztecfilt.runtime import startup

if TYPE_CHECKING:
    from astropy.table import Table

    from aztecfilt.pipeline.listing import Listing


def _show(table: "Table", names: str, rows: int) -> str:
    """Prints these columns, and returns the unit of flux."""
    from aztecfilt.io.products.terminal_tables import preview

    say(preview(table[names.split()], rows))
    return str(table["flux"].unit or "") if "flux" in table.colnames else ""


@click.command(cls=Command)
@product_argument("DIR|CALIBRATED")
@click.argument("positions", type=click.Path(readable=False))
@output_option("FILE", "The table: .fits, .ecsv, .csv, .vot, .tex or .reg.")
@settings_options(*command_settings.PHOTOMETRY)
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
      aztecfilt photometry results stars.csv --aperture 60 --plots -o fluxes.fits
    """
    with context_for(options) as context:
        with startup.loading_libraries():
            from aztecfilt.commands import photometry as work
            from aztecfilt.pipeline.band_photometry import BandMaps

        maps = work.open_maps(context.reader, source)
        listing = work.photometry(context, maps, positions, output)
    _show_photometry(listing, list(maps.maps) if isinstance(maps, BandMaps) else [], output)


def _show_photometry(listing: "Listing", bands: list[str], output: Path) -> None:
    from aztecfilt.io.columns import unit_of
    from aztecfilt.io.measurements import with_error
    from aztecfilt.io.products.terminal_tables import measurements_preview

    table = listing.as_table()
    cards = listing.values
    if bands:
        kind = "flux_aperture" if cards["S_APERT"] else "flux"
        shown = [f"{kind}_{band}" for band in bands]
    elif cards["S_APERT"]:
        shown = ["flux", "flux_aperture", "flux_neighbours", "flags"]
    else:
        shown = ["flux", "snr", "flux_post", "flags"]
    say(measurements_preview(table, ["x", "y", *shown], 10))
    say(f"positions in {output}: {len(table)}, with {cards['NOFFMAP']} off the map")
    if stacked := cards.get("NSTACK"):
        mean = with_error(cards["STACKFLX"], cards["STACKERR"])
        say(f"stack of {stacked}: {mean} {unit_of(table['flux'])}")
    for groups in listing.further.values():
        # A faint stack is still wanted as a mean, to be compared with the others.
        say(measurements_preview(groups, groups.colnames, 40, use_limits=False))


@click.command(cls=Command)
@product_argument("CALIBRATED")
@output_option("FILE.fits", "Where to write the tables.")
@click.option("--like", type=click.Path(), metavar="CATALOG", help="Use this catalog's settings.")
@settings_options(*command_settings.COMPLETENESS)
def completeness(source: str, output: Path, like: str | None, **options: Any) -> None:
    """Inject sources, and count those that the finder recovers.

    \b
    Example:
      aztecfilt completeness calibrated.fits --like catalog.fits --plots -o completeness.fits
    """
    with startup.loading_libraries():
        from aztecfilt.commands import survey
        from aztecfilt.io.fitsfiles.reader import Reader
        from aztecfilt.pipeline.map_stages import CalibratedMap

    if like:
        recorded = survey.settings_like(Reader(), like)
        options |= {name: value for name, value in recorded.items() if options[name] is None}
    with context_for(options) as context:
        if like:
            context.reader.note(Path(like))
        listing = survey.completeness(context, CalibratedMap.open(context.reader, source), output)
    shown = "flux injected completeness flux_bias pos_scatter effective_area"
    unit = _show(listing.table, shown, 30)
    for percent in (50, 90):
        flux = listing.values[f"FLUX{percent}"]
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
@settings_options(*command_settings.COUNTS)
def counts(source: str, injected: str | None, output: Path, **options: Any) -> None:
    """Number counts per deg², from a map or from its catalog.

    A calibrated map's histogram is fitted, which holds on a confused sky and reaches below the
    catalog's limit. A catalog is corrected for boosting, completeness and false entries.

    \b
    Example:
      aztecfilt counts calibrated.fits --plots -o counts.fits
      aztecfilt counts catalog.fits --completeness completeness.fits --plots -o counts.fits
    """
    with context_for(options) as context:
        with startup.loading_libraries():
            from aztecfilt.commands import survey

        listing = survey.counts(context, source, injected, output)
    share = "completeness" if injected else ""
    _show(listing.table, f"flux entries {share} dnds dnds_lo dnds_hi cumulative", 40)


@click.command(cls=Command)
@product_argument("TABLE")
@click.option("--columns", "wanted", metavar="A,B,...", help="The columns, in order. Default: all.")
@output_option("FILE", "The table: .fits, .ecsv, .csv, .vot, .tex, .mrt or .reg.")
@settings_options(*command_settings.EXPORT)
def export(source: str, wanted: str | None, output: Path, **options: Any) -> None:
    """Write a table in another format, such as LaTeX for a paper.

    In LaTeX a value shares its cell with its error, a flux under 3σ becomes its upper limit, and a
    resolved source's point flux is marked. An .mrt is the machine-readable table that the AAS
    journals and the CDS ask for.

    \b
    Examples:
      aztecfilt export results/catalog.fits --columns name,flux_250,flux_350 -o table.tex
      aztecfilt export results/catalog.fits --secure --acronym DEEP -o table.mrt
    """
    with context_for(options) as context:
        with startup.loading_libraries():
            from aztecfilt.commands.export import export_file

        names = [name.strip() for name in (wanted or "").split(",") if name.strip()]
        table = export_file(context, source, names, output)
    say(f"{len(table)} row{'s' * (len(table) != 1)} in {output}")


COMMANDS = (photometry, completeness, counts, export)
