"""`aztecfilt simulate`."""

import itertools
from pathlib import Path
from typing import Any

import click

from aztecfilt.cli.console import say
from aztecfilt.cli.help_pages import Command
from aztecfilt.cli.options import output_option, session, settings_options
from aztecfilt.mock.recipe import MockSettings, SeriesSettings
from aztecfilt.model import parsing
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import flag


def _schechter(value: str) -> str:
    if value and not parsing.schechter(value):
        raise ValueError("expected schechter:N0,S0,ALPHA, such as schechter:1800,2,-2")
    return value


_MOCK_OPTIONS = {
    "size": (click.IntRange(32, 40_000), "", "Pixels along each side."),
    "pixel_size": (parsing.angle, "ANGLE", "Size of a pixel."),
    "fwhm": (parsing.angle, "ANGLE", "Width of the beam."),
    "beam": (click.Choice(["ring", "gaussian"]), "", "'ring' has a zero sum and a peak of 0.93."),
    "spectrum": (click.Choice(["paper", "red", "white"]), "", "'red' is 1 + (knee/k)^slope."),
    "knee": (parsing.positive, "K", "Of red noise, in cycles per FWHM."),
    "slope": (parsing.between(0, 6), "N", "Of red noise."),
    "coverage": (click.Choice(["smooth", "uniform", "rough"]), "", "'rough' has steps and holes."),
    "scatter": (parsing.between(0, 2), "RMS", "Of the coverage from pixel to pixel, such as 0.05."),
    "rms": (parsing.positive, "MJY", "Noise of the deepest pixels."),
    "sources": (click.IntRange(0, 10**7), "", "Number of sources."),
    "counts": (_schechter, "COUNTS", "In place of --sources: schechter:N0,S0,ALPHA."),
    "clustering": (parsing.between(0, 2), "RMS", "Of ln(density of sources), such as 0.5."),
    "min_flux": (parsing.positive, "MJY", "Faintest source."),
    "max_flux": (parsing.positive, "MJY", "Brightest source."),
    "realizations": (click.IntRange(0, 100_000), "", "Number of noise realizations."),
    "seed": (click.IntRange(min=0), "", "The same seed gives the same field."),
}
_SERIES_OPTIONS = {
    "repeats": (click.IntRange(1, 500), "", "Nights, each turned, shifted and of its own depth."),
    "bands": (click.IntRange(1, 6), "", "Bands, each with a beam 1.4 times as wide as the last."),
    "pointing": (
        parsing.between(0, 1),
        "FWHM",
        "The rms of a night's pointing error on each axis.",
    ),
    "shared_sky": (parsing.between(0, 1e9), "MJY", "The rms of confusion that all the maps share."),
    "colour": (parsing.positive, "RATIO", "A source's flux in each band over that in the last."),
    "colour_scatter": (parsing.between(0, 2), "RMS", "Of the logarithm of that ratio."),
}


def _mock_options(command: Any) -> Any:
    for name, (kind, metavar, text) in reversed((_MOCK_OPTIONS | _SERIES_OPTIONS).items()):
        default = getattr(MockSettings if name in _MOCK_OPTIONS else SeriesSettings, name)
        command = click.option(
            flag(name), f"mock_{name}", type=kind, metavar=metavar or None, default=default,
            show_default=True, help=text,
        )(command)  # fmt: skip
    return command


@click.command(cls=Command)
@output_option("DIR", "Folder for the maps and truth.fits.")
@_mock_options
@settings_options()
def simulate(output: Path, **options: Any) -> None:
    """Make a mock field, by default like the paper's.

    With --repeats or --bands, it writes a file for each map, such as band1_night1.fits. Nights come
    with no noise realizations.

    \b
    Examples:
      aztecfilt simulate --coverage rough --realizations 20 --seed 1 -o mock
      aztecfilt simulate --counts schechter:20000,3,-1.5 --min-flux 0.3 --clustering 0.5 -o deep
    """
    wanted = MockSettings(**{name: options[f"mock_{name}"] for name in _MOCK_OPTIONS})
    if not 1 <= wanted.fwhm / wanted.pixel_size <= wanted.size / 4:
        raise UsageError("--fwhm must lie between one pixel and a quarter of the map's side")
    if wanted.min_flux > wanted.max_flux:
        raise UsageError("--min-flux is above --max-flux; lower it, or raise --max-flux")
    repeats = SeriesSettings(**{name: options[f"mock_{name}"] for name in _SERIES_OPTIONS})
    with session(options) as (settings, workspace):
        from aztecfilt.io.outputs import Outputs
        from aztecfilt.io.products.mock_files import write_field, write_truth, write_view
        from aztecfilt.mock.series import MockSeries

        series, truth, maps = (
            MockSeries(wanted, repeats),
            output / "truth.fits",
            _files(repeats, output),
        )
        with Outputs([truth, *maps], [], settings.overwrite, make_folder=True) as outputs:
            write_truth(outputs.descriptor(truth), series)
            for path, which in maps.items():
                if len(maps) == 1 and not repeats.shared_sky:
                    write_field(outputs.descriptor(path), series.base, workspace)
                else:
                    write_view(outputs.descriptor(path), series, series.view(*which), workspace)
    more = f", {len(maps) - 1} more map{'s' * (len(maps) > 2)}" * (len(maps) > 1)
    say(f"wrote {next(iter(maps))}{more} and {truth}")


def _files(series: SeriesSettings, folder: Path) -> dict[Path, tuple[int, int]]:
    """Each map's band and night."""
    files = {}
    for band, night in itertools.product(range(series.bands), range(series.repeats)):
        parts = [f"band{band + 1}"] * (series.bands > 1) + [f"night{night + 1}"] * (
            series.repeats > 1
        )
        files[folder / f"{'_'.join(parts) or 'field'}.fits"] = band, night
    return files
