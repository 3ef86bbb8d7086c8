"""`aztecfilt batch`."""

from pathlib import Path
from typing import Any

import click

from aztecfilt.cli import console
from aztecfilt.cli.folder_run import log_only_the_batch, report_unfinished
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import given_values, output_option, settings_options
from aztecfilt.model import command_settings
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings, override


@click.command(cls=Command)
@click.argument("survey", type=click.Path(path_type=Path, readable=False))
@output_option("DIR", "Folder for the fields' folders and the summary.")
@click.option(
    "-j", "--jobs", type=click.IntRange(min=1), default=1, show_default=True, help="Fields at once."
)
@click.option("-n", "--dry-run", is_flag=True, help="Say what would run, and why.")
@settings_options(*command_settings.RUN, *command_settings.FOLDER)
def batch(survey: Path, output: Path, jobs: int, dry_run: bool, **options: Any) -> None:
    """Run every field of a survey file that is not up to date.

    \b
    SURVEY is a TOML file:
      [defaults]
      threshold = 4.0
      [[field]]
      map = "maps/*.fits"

    \b
    Example:
      aztecfilt batch survey.toml --jobs 2 -o season
    """
    config, flags = given_values(options)
    from aztecfilt.batch.plan import SUMMARY, read_survey
    from aztecfilt.batch.runner import Batch
    from aztecfilt.runtime.workspace import Workspace

    work = Batch(read_survey(survey, output, config, flags), output, console.command_line())
    if dry_run:
        due, settled = work.plan()
        for task in work.tasks:
            state = f"would run, since {due[task]}" if task in due else settled[task].message
            console.say(f"{task.name}: {state or 'up to date'}", always=True)
        return
    log_only_the_batch(options["verbose"])
    settings = Settings(**override(config, flags))
    with Workspace.of(settings, console.progress) as workspace:
        outcomes, ran = work.run(workspace, jobs, settings.overwrite)
    report_unfinished(outcomes)
    statuses = [outcome.status for outcome in outcomes.values()]
    good, waiting, failed = map(statuses.count, ("ok", "waiting", "failed"))
    console.say(f"fields: {good} good, {waiting} waiting, {failed} failed; {ran} run now")
    if failed:
        raise AztecfiltError(f"{failed} of {len(statuses)} fields failed; see {output / SUMMARY}")
