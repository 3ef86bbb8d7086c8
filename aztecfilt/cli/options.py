"""Flags, made from the settings' own declarations, and their merge with a config file."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from aztecfilt.cli import console
from aztecfilt.model import parsing
from aztecfilt.model.command_settings import PER_MAP
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import OPTIONS, Settings, flag, override, parse_values, settings_in
from aztecfilt.runtime import machine, startup

if TYPE_CHECKING:
    from aztecfilt.commands.publication import Context
    from aztecfilt.runtime.workspace import Workspace

Command = TypeVar("Command", bound=Callable[..., Any])


def _option(name: str, repeatable: bool) -> Callable[[Command], Command]:
    option, default = OPTIONS[name], getattr(Settings(), name)
    if option.parse is parsing.switch:
        shown = "" if default is None else f"  [default: {'on' if default else 'off'}]"
        both = f"{flag(name)}/--no-{flag(name)[2:]}"
        return click.option(both, name, default=None, help=option.help + shown)
    shown = "" if default in (None, ()) else f"  [default: {default}]"
    return click.option(
        flag(name),
        name,
        metavar=option.metavar,
        type=click.Path(readable=False) if option.is_path else str,
        multiple=repeatable or option.parse is parsing.texts,
        help=option.help + shown,
    )


def settings_options(*groups: str, per_map: bool = False) -> Callable[[Command], Command]:
    """The flags of these groups of settings or single ones, and those of every command.

    With `per_map`, those that describe a map may be given once for each.
    """
    decorators = [
        _option(name, per_map and name in PER_MAP) for name in settings_in([*groups, "common"])
    ]
    decorators += [
        click.option(
            "--config", type=click.Path(), metavar="FILE.toml", help="Settings; flags beat it."
        ),
        click.option(
            "-q", "--quiet", is_flag=True, help="Print nothing unless something is wrong."
        ),
        click.option("-v", "--verbose", is_flag=True, help="Also print details and tracebacks."),
    ]

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def output_option(metavar: str, help: str) -> Callable[[Command], Command]:
    kind = click.Path(path_type=Path, readable=False)
    return click.option("-o", "--output", required=True, type=kind, metavar=metavar, help=help)


def given_values(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that the user gave by config, and those given by flag."""
    console.set_verbosity(options["quiet"], options["verbose"])
    typed = {name: value for name, value in options.items() if name in OPTIONS and value != ()}
    values = parse_values(typed, flag)
    if not options["config"]:
        return {}, values
    from aztecfilt.io.config import read_config

    return read_config(Path(options["config"])), values


def options_of_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """For `count` maps, from flags that were given once for all or once for each."""
    repeated = {
        name: given for name, given in options.items() if name in PER_MAP and type(given) is tuple
    }
    for name, given in repeated.items():
        if len(given) not in (0, 1, count):
            raise UsageError(
                f"{flag(name)} is given {len(given)} times for {count} maps; give it once for all "
                "of them, or once for each in their order"
            )
    return [
        options
        | {name: given[index % len(given)] if given else None for name, given in repeated.items()}
        for index in range(count)
    ]


def settings_of(options: dict[str, Any]) -> Settings:
    return Settings(**override(*given_values(options)))


@contextlib.contextmanager
def session(options: dict[str, Any]) -> Iterator[tuple[Settings, "Workspace"]]:
    settings = settings_of(options)
    from aztecfilt.runtime.workspace import Workspace

    with Workspace.of(settings, console.progress) as workspace:
        yield settings, workspace
        if startup.is_ours():
            workspace.warn_if_over(machine.peak_memory(), is_measured=True)


@contextlib.contextmanager
def context_for(options: dict[str, Any]) -> Iterator["Context"]:
    with session(options) as (settings, workspace):
        with startup.loading_libraries():
            from aztecfilt.commands.publication import Context

        yield Context(settings, workspace, console.command_line())
