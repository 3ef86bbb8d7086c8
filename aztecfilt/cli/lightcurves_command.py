"""`aztecfilt lightcurves`."""

from pathlib import Path
from typing import Any

import click

from aztecfilt.cli import console
from aztecfilt.cli.folder_run import log_only_the_batch, report_unfinished
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import output_option, session, settings_options
from aztecfilt.model import command_settings
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.file_names import CURVES, CURVES_PAGE

_SHOWN_ROWS = 20


@click.command(cls=Command)
@click.argument(
    "patterns", metavar="MAP...|FOLDER", nargs=-1, required=True, type=click.Path(readable=False)
)
@output_option("DIR", "Folder for lightcurves.fits and its page.")
@settings_options(*command_settings.LIGHTCURVES)
def lightcurves(patterns: tuple[str, ...], output: Path, **options: Any) -> None:
    """Find what varies between the maps of a field.

    Each map is an epoch, and each band is treated by itself. Every source is measured in every
    epoch. Typed again, it adds the maps that are new. With -q it prints only warnings, and the name
    of each variable that is new.

    \b
    Examples:
      aztecfilt lightcurves nights/ -o curves
      aztecfilt lightcurves n1.fits n2.fits n3.fits --positions stars.csv -o curves
    """
    with session(options) as (settings, workspace):
        from aztecfilt.batch.seasons import Seasons, maps_or_folder

        log_only_the_batch(options["verbose"])
        seasons = Seasons(maps_or_folder(patterns), output, settings)
        _, outcomes, ran = seasons.update(workspace, workspace.threads, console.command_line())
    for task, outcome in outcomes.items():
        folder = output / task.folder.relative_to(output.absolute())
        if task in ran:
            _show(folder, outcome.result["new_variables"], options["quiet"])
        elif outcome.status == "ok":
            console.say(f"{folder / CURVES} is up to date")
    failed = [task for task, outcome in outcomes.items() if outcome.status == "failed"]
    if failed and len(outcomes) == 1:
        raise AztecfiltError(outcomes[failed[0]].message)
    report_unfinished(outcomes)
    if failed:
        names = "; ".join(task.name for task in failed)
        raise AztecfiltError(f"{names} failed; the rest is in {output}")


def _show(folder: Path, new_variables: list[str], is_quiet: bool) -> None:
    if is_quiet:
        for name in new_variables:
            console.say(name, always=True)
        return
    from aztecfilt.catalog.flags import Flag
    from aztecfilt.io.products.lightcurves_file import CurveTables
    from aztecfilt.io.products.terminal_tables import measurements_preview

    tables = CurveTables.read(folder / CURVES)
    sources = tables.sources
    variables = sources[sources["flags"] & Flag.VARIABLE > 0]
    if len(variables):
        variables.sort("var_eta", reverse=True)
        variables.add_columns(tables.extremes(variables["id"]))
        shown = [*sources.colnames[:5], "lowest", "highest", "var_prob"]
        console.say(measurements_preview(variables, shown, _SHOWN_ROWS, use_limits=False))
    if 0 < len(new_variables) < len(variables):
        console.say(f"new: {', '.join(new_variables)}")
    page = f"; see {folder / CURVES_PAGE}" if (folder / CURVES_PAGE).exists() else ""
    console.say(
        f"{len(variables)} variable of {len(sources)} source{'s' * (len(sources) != 1)} in "
        f"{len(tables.epochs)} epochs, in {folder / CURVES}{page}"
    )
