"""Help that is sorted by what a user does first."""

from typing import Any

import click

from aztecfilt.model.settings import OPTIONS

_COMMANDS = {
    "Start here": ("run", "info", "simulate"),
    "Several maps": ("coadd", "multiband", "lightcurves", "batch"),
    "After the catalog": ("photometry", "completeness", "counts", "export"),
    "The five stages of run, one at a time": ("psd", "psf", "filter", "calibrate", "findsources"),
}
_FIRST = ("threshold", "min_coverage", "fwhm", "overwrite")
_MAIN, _GENERAL = "Main options", "General"
_HEADINGS = {
    "input": "Reading the map (each is looked for in MAP and beside it, unless given)",
    "products": "Products of an earlier run",
    "psd": "Stage 1, the noise spectrum",
    "psf": "Stage 2, the template",
    "filter": "Stage 3, the filter",
    "calibrate": "Stage 4, the errors",
    "findsources": "Stage 5, the catalog",
    "deboost": "Stage 5, the catalog",
    "cluster": _GENERAL,
    "common": _GENERAL,
}


class Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, names in _COMMANDS.items():
            with formatter.section(heading):
                formatter.write_dl(
                    [(name.ljust(12), self.commands[name].get_short_help_str(80)) for name in names]
                )


class Command(click.Command):
    """Its options are grouped by stage, after the few that most people need."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[Any]] = {heading: [] for heading in (_MAIN, *_HEADINGS.values())}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                name = "help" if "--help" in parameter.opts else parameter.name or ""
                # coadd has no stages, and its pixel size is not the input's.
                is_own = self.name == "coadd" and name in ("pixel_size", "symmetrize")
                sections[_MAIN if is_own else _heading(name)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _heading(name: str) -> str:
    if name in ("config", "quiet", "verbose", "help"):
        return _GENERAL
    if name in _FIRST or name not in OPTIONS:
        return _MAIN
    return _HEADINGS.get(OPTIONS[name].group, _MAIN)
