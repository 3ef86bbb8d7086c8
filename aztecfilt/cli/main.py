"""The `aztecfilt` command."""

import gc
import sys

import click

from aztecfilt.cli import combine_commands, console, stage_commands, survey_commands
from aztecfilt.cli.batch_command import batch
from aztecfilt.cli.help_pages import Commands
from aztecfilt.cli.info_command import info
from aztecfilt.cli.lightcurves_command import lightcurves
from aztecfilt.cli.simulate_command import simulate
from aztecfilt.model.version import __version__
from aztecfilt.runtime.startup import take_over_process


@click.group(
    cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="aztecfilt")
def cli() -> None:
    """Find point sources in millimetre and submillimetre maps (Perera et al. 2013).

    \b
    Example:
      aztecfilt run map.fits -o results
    """


for command in (
    *stage_commands.COMMANDS,
    *combine_commands.COMMANDS,
    *survey_commands.COMMANDS,
    lightcurves,
    batch,
    info,
    simulate,
):
    cli.add_command(command)


def main() -> None:
    take_over_process()
    status = console.exit_status(cli)
    gc.freeze()  # Spares the interpreter a last sweep of memory that it is about to give back.
    sys.exit(status)
