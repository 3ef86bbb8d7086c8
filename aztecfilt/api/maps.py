"""The functions that take maps, and the one that reads their results back."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from aztecfilt.api.arrays import Arrays
from aztecfilt.api.downloads import reduce_download
from aztecfilt.api.findings import Findings, stored_findings
from aztecfilt.api.options import Angle, Beam, PathLike, as_path, context_of, in_unit, settings_of
from aztecfilt.api.result import Result, result_of
from aztecfilt.batch.download import Download
from aztecfilt.batch.plan import COADD
from aztecfilt.commands import coadd as coadd_command
from aztecfilt.commands import stages
from aztecfilt.commands.publication import Context
from aztecfilt.io.fitsfiles.reader import Reader, matching_maps
from aztecfilt.io.fitsfiles.storage import content_of
from aztecfilt.io.maps.in_memory import in_fits_form, path_in_memory
from aztecfilt.model import command_settings
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.settings import OPTIONS
from aztecfilt.pipeline.coadd_run import Repeats, coadd_maps
from aztecfilt.pipeline.map_run import MapRun

log = logging.getLogger(__name__)

_ONLY_FOR_FILES = {"band", "layout", "overwrite", "plots"}
_FOR_SEVERAL_MAPS = (*command_settings.FOLDER, "colours")


@dataclass(frozen=True, eq=False)
class Coadd:
    """What `coadd` returns: a map that `run` takes.

    Attributes:
        inputs: The table INPUTS, with each map's weight, depth, offset, flux scale and status.
    """

    inputs: Table
    _content: bytes = field(repr=False)

    def __repr__(self) -> str:
        used = list(self.inputs["status"]).count("used")
        return f"aztecfilt's coadd of {used} of {len(self.inputs)} maps"


Map: TypeAlias = PathLike | fits.HDUList | fits.PrimaryHDU | fits.ImageHDU | CCDData | Coadd


def _is_list(maps: object) -> bool:
    return isinstance(maps, Sequence) and not isinstance(maps, str | fits.HDUList)


def named_maps(maps: Any) -> tuple[list[str], Reader]:
    """The name of each map, and a reader that holds those that are in memory."""
    sources = []
    held = {}
    for each in maps if _is_list(maps) else [maps]:
        if isinstance(each, str | os.PathLike):
            sources.append(os.fspath(each))
            continue
        if isinstance(each, Coadd):
            path, content = path_in_memory(each._content, COADD), each._content
        else:
            path, content = in_fits_form(each)
        held[path] = content
        sources.append(str(path))
    if not sources:
        raise UsageError("the list of maps is empty; check the pattern that it came from")
    return sources, Reader(held)


def run(
    path: Map | Sequence[Map],
    output: PathLike | None = None,
    *,
    threshold: float | None = None,
    fwhm: Beam | None = None,
    unit: str | u.UnitBase | None = None,
    min_coverage: float | None = None,
    sky: Literal["auto", "none"] | None = None,
    negative: bool | None = None,
    threads: int | None = None,
    overwrite: bool | None = None,
    plots: bool | None = None,
    **options: Any,
) -> Result:
    """Do what the command `aztecfilt run` does, and return the result.

    Args:
        path: The map, as ``map.fits`` or ``map.fits[EXTNAME]``. Its weights, beam, unit and noise
            realizations are looked for as the command looks for them. It may also be an HDUList, a
            CCDData or what `coadd` returns. A folder or a list of maps is sorted by field and by
            band, coadded and joined.
        output: A folder for the products and the report. Default: nothing is written.
        threshold: The lowest S/N that is listed. Default: 3.5.
        fwhm: A Gaussian beam in place of the map's: arcsec or a Quantity, (major, minor, degrees
            east of north), or "fit" to measure it on the map's sources.
        unit: A unit in place of the map's.
        min_coverage: The lowest coverage fraction that is searched. Default: 0.1.
        sky: "none" leaves the sky's own noise out of the noise model.
        negative: Search the negated map.
        threads: Default: the CPUs that this process may use.
        overwrite: Replace the products in `output`.
        plots: False leaves the figures and the report out of `output`.
        **options: Any other option of the command, spelled as in a config file:
            ``max_memory="2GB"``. ``config`` names such a file, which the others beat.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    options |= {"threshold": threshold, "fwhm": fwhm, "unit": unit, "min_coverage": min_coverage}
    options |= {"sky": sky, "negative": negative, "threads": threads}
    options |= {"overwrite": overwrite, "plots": plots}
    folder = as_path(output)
    sources, reader = named_maps(path)
    paths = [Path(each).expanduser() for each in sources]
    is_download = _is_list(path) or paths[0].is_dir()
    groups = [*command_settings.RUN, *(_FOR_SEVERAL_MAPS if is_download else ())]
    with context_of("run", options, groups, bool(folder), reader) as context:
        context = replace(context, command=f"aztecfilt.run({', '.join(map(repr, sources))})")
        if is_download:
            given = paths if _is_list(path) else paths[0]
            download = Download(given, folder, context.settings, reader.held)
            if not folder:
                return result_of(reduce_download(download, context))
            _run_download(download, context)
        elif folder:
            stages.run(context, sources[0], folder)
        else:
            map_run = MapRun.open(reader, sources[0], context.settings, context.workspace)
            return result_of(Findings.of_map(map_run.finish()))
    return read(folder)


def _run_download(download: Download, context: Context) -> None:
    # In this process, since a new one would run the caller's script again.
    fields, bands, _ = download.run(context.workspace, 1, context.command)
    for task, outcome in (bands | fields).items():
        if outcome.status == "gone":
            log.warning("%s: %s", task.name, outcome.message)
        elif outcome.status != "ok":
            raise AztecfiltError(f"{task.name}: {outcome.message}")


def read(folder: PathLike) -> Result:
    """The result that `run`, `multiband`, `batch` or `Result.write` left in a folder.

    It may be any release's. It stays whole if the folder is then removed, or written anew.

    Raises:
        AztecfiltError: If the folder holds no result, or a damaged one.
    """
    return result_of(stored_findings(Path(folder).expanduser()))


def coadd(
    maps: PathLike | Sequence[Map],
    output: PathLike | None = None,
    *,
    pixel_size: Angle | None = None,
    align: bool | None = None,
    screen: bool | None = None,
    realizations: int | None = None,
    overwrite: bool | None = None,
    **options: Any,
) -> Coadd:
    """Join repeat observations into one map, with jackknives, as `aztecfilt coadd` does.

    Args:
        maps: Two or more, in any form that `run` takes, or a glob.
        output: A FITS file for the coadd. Default: nothing is written.
        pixel_size: The result's, in arcsec or as a Quantity. Default: the finest map's.
        align: False keeps each map's pointing.
        screen: False keeps a map that the others show to be bad.
        realizations: The number of jackknives. Default: 16. n maps give at most n − 1.
        overwrite: Replace `output`.
        **options: Any other option of the command. One that describes a map may be a list, with a
            value for each: ``fwhm=[11, 12]``. A tuple is one value, such as an elliptical beam.

    Returns:
        A map for `run`. Its `inputs` is a Table of each map's weight, offset and status.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    options |= {"align": align, "screen": screen, "realizations": realizations}
    options |= {"overwrite": overwrite}
    patterns, reader = named_maps(maps)
    sources = [source for pattern in patterns for source in matching_maps(pattern)]
    if len(sources) < 2:
        raise UsageError(f"{sources[0]} is the only map; give two or more, or use aztecfilt.run")
    each = [own | {"pixel_size": pixel_size} for own in _options_of_each(options, len(sources))]
    readings = list(map(settings_of, each))
    target = as_path(output)
    groups = [*command_settings.COADD, "pixel_size"]
    with context_of("coadd", each[0], groups, bool(target), reader) as context:
        if target:
            inputs = coadd_command.coadd(context, sources, readings, target).inputs
            return Coadd(inputs, bytes(content_of(target)))
        repeats = Repeats.open(reader, sources, readings, tolerant=False)
        coadded = coadd_maps(repeats, context.settings, context.workspace)
        return Coadd(coadded.inputs, coadded.content())


def _options_of_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    lists = {
        name: given
        for name, given in options.items()
        if name in command_settings.PER_MAP and isinstance(given, list)
    }
    for name, given in lists.items():
        if len(given) != count:
            raise UsageError(
                f"{name} has {len(given)} values for {count} maps; give one for all of them, or a "
                "list of one for each"
            )
    return [options | {name: given[n] for name, given in lists.items()} for n in range(count)]


def find_sources(
    signal: ArrayLike | NDData,
    *,
    coverage: ArrayLike | None = None,
    error: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    noise: Sequence[ArrayLike] | ArrayLike | None = None,
    fwhm: Beam | None = None,
    kernel: ArrayLike | None = None,
    beam: ArrayLike | None = None,
    wcs: WCS | fits.Header | None = None,
    pixel_size: Angle | None = None,
    unit: str | u.UnitBase | None = None,
    threshold: float | None = None,
    min_coverage: float | None = None,
    **settings: Any,
) -> Result:
    """Filter a map, calibrate its errors and list its sources. No input is changed.

    Any array, angle or level may be a Quantity. A plain array is in the signal's unit.

    Args:
        signal: The 2-D map. NaN and masked pixels count as unobserved. A CCDData or an NDData
            gives its uncertainty, mask, unit and WCS too, and any BMAJ, unless they are passed.
        coverage: 1/error², or anything proportional to it. Default: uniform.
        error: Each pixel's 1σ error, in place of `coverage`.
        mask: True for each pixel that is to be left out.
        noise: Noise realizations, as a cube or a sequence of maps. Default: the map's own noise.
        fwhm: Width of a Gaussian beam in arcsec, (major, minor, degrees east of north), or
            "fit" to measure it on the map's sources. Give this, `kernel` or `beam`.
        kernel: The response to a source of flux 1, or ``kernel_flux``, in the kernel's own unit. It
            is on the map's pixels, and its amplitude is kept.
        beam: A beam on the map's pixels, which is scaled to peak 1.
        wcs: An astropy WCS or a FITS header. Give this or `pixel_size`.
        pixel_size: In arcsec. The catalog then has offsets in place of `ra` and `dec`.
        unit: The map's unit, such as "Jy/beam". Default: that of a Quantity, or none.
        threshold: The lowest S/N that is listed. Default: 3.5.
        min_coverage: The lowest coverage fraction that is searched. Default: 0.1.
        **settings: Any other stage's option, spelled as in a config file: ``sky="none"``.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    for name in settings:
        if name in _ONLY_FOR_FILES or (name in OPTIONS and OPTIONS[name].is_path):
            raise UsageError(f"{name} applies only to files; see help(aztecfilt.find_sources)")
    arrays = Arrays(
        signal, coverage, error, mask, noise, fwhm, kernel, beam, wcs, pixel_size, unit
    ).completed()
    settings |= {"fwhm": arrays.fwhm, "pixel_size": pixel_size}
    settings |= {"threshold": threshold, "min_coverage": min_coverage}
    settings = in_unit(settings, arrays.values_unit, "zero_level", "confusion")
    kernel_unit = getattr(kernel, "unit", None) or arrays.values_unit
    settings = in_unit(settings, str(kernel_unit), "kernel_flux")
    with context_of("find_sources", settings, command_settings.RUN, writes=False) as context:
        map_run = MapRun(arrays.as_map(context.settings), context.settings, context.workspace)
        return result_of(Findings.of_map(map_run.finish()))
