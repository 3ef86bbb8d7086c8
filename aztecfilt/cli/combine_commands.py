"""`aztecfilt coadd` and `aztecfilt multiband`."""

from pathlib import Path
from typing import Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import (
    context_for,
    options_of_each,
    output_option,
    settings_of,
    settings_options,
)
from aztecfilt.cli.stage_commands import show_catalog
from aztecfilt.model import command_settings
from aztecfilt.model.errors import UsageError
from aztecfilt.runtime import startup

_SHOWN_INPUTS = 20
maps_argument = click.argument(
    "patterns", metavar="MAP MAP...", nargs=-1, required=True, type=click.Path(readable=False)
)


def _sources(patterns: tuple[str, ...]) -> list[str]:
    from aztecfilt.io.fitsfiles.reader import matching_maps

    sources = [source for pattern in patterns for source in matching_maps(pattern)]
    if len(sources) < 2:
        raise UsageError(f"{sources[0]} is the only map; give two or more, or use `aztecfilt run`")
    return sources


@click.command(cls=Command)
@maps_argument
@output_option("FILE", "Where to write the coadded field.")
@click.option(
    "--pixel-size", metavar="ANGLE", help="The result's pixel size. Default: the finest map's."
)
@settings_options(*command_settings.COADD, per_map=True)
def coadd(patterns: tuple[str, ...], output: Path, **options: Any) -> None:
    """Join repeat observations into one map, with jackknives.

    The maps may differ in grid, frame, unit and depth. An input option is given once for all the
    maps, or once for each in their order.

    \b
    Example:
      aztecfilt coadd nights/*.fits -o field.fits
    """
    sources = _sources(patterns)
    each = options_of_each(options, len(sources))
    with context_for(each[0]) as context:
        with startup.loading_libraries():
            from aztecfilt.commands import coadd as work
            from aztecfilt.io.products.terminal_tables import preview

        table = work.coadd(context, sources, list(map(settings_of, each)), output).inputs
    table["map"] = [Path(source).name for source in sources]
    say(
        preview(
            table["map", "weight", "depth", "offset_east", "offset_north", "flux_scale"],
            _SHOWN_INPUTS,
        )
    )
    used = list(table["status"]).count("used")
    left_out = f"; {len(table) - used} left out" * (used < len(table))
    say(f"{used} map{'s are' if used > 1 else ' is'} coadded in {output}{left_out}")


@click.command(cls=Command)
@maps_argument
@output_option("DIR", "Folder for the joint catalog, and for a folder of each band's products.")
@settings_options("multiband", "align", *command_settings.RUN, per_map=True)
def multiband(patterns: tuple[str, ...], output: Path, **options: Any) -> None:
    """Make one catalog from several bands of a field.

    Each band has its own grid and beam. An input option is given once for all the maps, or once for
    each in their order.

    \b
    Examples:
      aztecfilt multiband psw.fits pmw.fits plw.fits -o results
      aztecfilt multiband a.fits b.fits --fwhm 11 --fwhm 18 --colours 1,0.2 -o results
    """
    sources = _sources(patterns)
    each = options_of_each(options, len(sources))
    with context_for(each[0]) as context:
        with startup.loading_libraries():
            from aztecfilt.commands import multiband as work

        joint = work.multiband(context, sources, list(map(settings_of, each)), output)
        show_catalog(joint.listing.as_table(), output / "catalog.fits")


COMMANDS = (coadd, multiband)
