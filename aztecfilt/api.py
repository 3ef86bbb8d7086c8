"""The Python interface: a file or arrays in; filtered maps and a table out."""

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from aztecfilt.filtering.filtered_maps import snr_plane
from aztecfilt.io.config import read_config
from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.units import at_frequency, parse_unit
from aztecfilt.io.maps.wcs_cards import plain_cards, wcs_cards
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.catalog_file import catalog_cards, catalog_table
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import BeamImage, Calibrated, Catalog, Field, Filtered, GaussianBeam
from aztecfilt.model.settings import OPTIONS, Settings, override, parse_values
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.pipeline.stage_job import StageJob
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

_ONLY_FOR_FILES = {"band", "layout", "overwrite", "plots"}


@dataclass(frozen=True, eq=False)
class Result:
    """What `run` and `find_sources` return.

    Maps are NaN, with coverage 0, where there is no estimate.

    Attributes:
        signal: The fitted amplitude N/D at each pixel, in the map's unit.
        coverage: Its calibrated 1/variance.
        snr: Its S/N.
        residual: The S/N with the sources subtracted.
        catalog: An astropy Table with the columns of catalog.fits, by falling S/N.
        eta: The factor that calibrated D.
        denominator_error: The largest measured relative error of D.
        wcs: The astropy WCS of the maps.
    """

    signal: Floats
    coverage: Floats
    snr: Floats
    residual: Floats
    catalog: Table
    eta: float
    denominator_error: float
    wcs: WCS = field(default_factory=WCS)


def run(
    path: str | os.PathLike[str], output: str | os.PathLike[str] | None = None, **options: Any
) -> Result:
    """Do what the command `aztecfilt run` does, and return the result.

    Args:
        path: The map, as ``map.fits`` or ``map.fits[EXTNAME]``. Its weights, beam, unit and noise
            realizations are looked for as the command looks for them.
        output: A folder for the products and the report. Default: nothing is written.
        **options: Any option of the command, spelled as in a config file: ``threshold=4``,
            ``fwhm="fit"``, ``overwrite=True``. ``config`` names such a file, which the others beat.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    config, verbosity = (
        options.pop("config", None),
        [options.pop(name, None) for name in ("quiet", "verbose")],
    )
    settings = Settings(
        **override(read_config(Path(config)) if config else {}, parse_values(options))
    )
    with _logging_at(*verbosity), Workspace(settings.threads, settings.max_memory) as workspace:
        job, source = (
            StageJob(settings, workspace, f"aztecfilt.run({os.fspath(path)!r})"),
            os.fspath(path),
        )
        done = job.reduce(source) if output is None else job.run(source, Path(output).expanduser())
    table = Table(done.listing.table, meta=done.listing.values)
    return _result(done.filtered, done.calibrated, done.catalog, table, done.sky)


@contextlib.contextmanager
def _logging_at(quiet: bool | None, verbose: bool | None) -> Iterator[None]:
    """Warnings reach stderr anyway. `verbose` shows the rest there too."""
    logger, handler = logging.getLogger("aztecfilt"), logging.StreamHandler()
    level = logger.level
    if verbose and not quiet:
        logger.setLevel(logging.DEBUG)
    if not logger.hasHandlers():
        # The job's own handler, which keeps the warnings, would otherwise silence them.
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def find_sources(
    signal: ArrayLike,
    *,
    coverage: ArrayLike | None = None,
    noise: Sequence[ArrayLike] | Floats | None = None,
    fwhm: float | str | tuple[float, float, float] | None = None,
    kernel: ArrayLike | None = None,
    beam: ArrayLike | None = None,
    wcs: WCS | fits.Header | None = None,
    pixel_size: float | str | None = None,
    unit: str | u.UnitBase | None = None,
    **settings: Any,
) -> Result:
    """Filter a map, calibrate its errors and list its sources. No input is changed.

    Args:
        signal: The 2-D map. NaN and masked pixels count as unobserved.
        coverage: 1/error², or anything proportional to it. Default: uniform.
        noise: Noise realizations, as a cube or a sequence of maps. Default: the map's own noise.
        fwhm: Width of a Gaussian beam in arcsec, (major, minor, degrees east of north), or
            "fit" to measure it on the map's sources. Give this, `kernel` or `beam`.
        kernel: The response to a unit source, on the map's pixels. Its amplitude is kept.
        beam: A beam on the map's pixels, which is scaled to peak 1.
        wcs: An astropy WCS or a FITS header. Give this or `pixel_size`.
        pixel_size: In arcsec. The catalog then has offsets in place of `ra` and `dec`.
        unit: The map's unit, such as "Jy/beam". Default: that of a Quantity, or none.
        **settings: Any stage's option, spelled as in a config file: ``threshold=4``.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    for name in settings:
        if name in _ONLY_FOR_FILES or (name in OPTIONS and OPTIONS[name].is_path):
            raise UsageError(f"{name} applies only to files; see help(aztecfilt.find_sources)")
    if (kernel is not None and beam is not None) or (wcs is None) == (pixel_size is None):
        raise UsageError("give either wcs or pixel_size, and at most one of kernel and beam")
    if fwhm is None and kernel is None and beam is None:
        raise UsageError("give the beam, as fwhm, kernel or beam")
    chosen = Settings(**parse_values({**settings, "fwhm": fwhm, "pixel_size": pixel_size}))
    image = _image(signal, "signal")
    cards = plain_cards(chosen.pixel_size) if chosen.pixel_size else _cards_of(wcs)
    map_unit = parse_unit(str(unit or getattr(signal, "unit", "")))
    map_unit = at_frequency(map_unit, chosen.frequency, "signal")
    sky = Sky(Coordinates(cards, image.shape, "wcs"), map_unit, "")
    grid, stamp = sky.coordinates.grid, None
    if kernel is not None:
        stamp = BeamImage(_image(kernel, "kernel"), grid, "kernel", chosen.kernel_flux)
    elif beam is not None:
        stamp = BeamImage(_image(beam, "beam"), grid, "beam")
    given = Field(
        "signal",
        image,
        None if coverage is None else _image(coverage, "coverage", image.shape),
        grid,
        None if noise is None else _ArrayRealizations(noise, image.shape),
        GaussianBeam.given(chosen.fwhm, "FWHM") if isinstance(chosen.fwhm, float | tuple) else None,
        stamp,
        map_unit.area(grid.area),
        distortion_of(sky.coordinates, map_unit.is_per_pixel),
    )
    counts = counts_for(Reader(), chosen, sky)
    with Workspace(chosen.threads, chosen.max_memory) as workspace:
        reduction = Reduction(given, chosen, workspace)
        calibrated, found = reduction.complete()
    table = catalog_table(found, calibrated.model, sky, counts)
    table.meta = table_formats.header_values(catalog_cards(found))
    return _result(reduction.filtered, calibrated, found, table, sky)


def _result(
    filtered: Filtered, calibrated: Calibrated, found: Catalog, table: Table, sky: Sky
) -> Result:
    wcs = sky.coordinates.wcs.deepcopy()
    wcs.array_shape = sky.coordinates.shape
    return Result(
        read(calibrated.signal),
        read(calibrated.coverage),
        read(snr_plane(calibrated)),
        read(found.residual),
        table,
        calibrated.eta,
        filtered.denominator_error,
        wcs,
    )


def _image(values: Any, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    image = np.asarray(getattr(values, "value", values))
    if np.ma.is_masked(values):
        image = np.where(values.mask, np.nan, image)
    image = image.squeeze()
    if image.ndim != 2 or image.dtype.kind not in "fiub" or image.shape != (shape or image.shape):
        wanted = f"the signal's shape {shape}" if shape else "two axes"
        raise AztecfiltError(
            f"{name} has shape {image.shape}; pass an array of numbers with {wanted}"
        )
    return image if image.dtype.kind == "f" else image.astype(float)


def _cards_of(wcs: Any) -> dict[str, Any]:
    header = wcs.to_header(relax=True) if hasattr(wcs, "to_header") else wcs
    parsed = Cards(header if isinstance(header, fits.Header) else fits.Header())
    if not (cards := wcs_cards(parsed, parsed)):
        raise AztecfiltError(
            "wcs gives no pixel size; pass an astropy WCS, a FITS header or pixel_size"
        )
    return cards


class _ArrayRealizations:
    def __init__(self, maps: Any, shape: tuple[int, ...]) -> None:
        self._maps, self._shape = [maps] if getattr(maps, "ndim", 0) == 2 else maps, shape

    def __len__(self) -> int:
        return len(self._maps)

    def describe(self, index: int) -> str:
        return f"noise[{index}]"

    def planes(self, box: Box) -> Iterator[Floats]:
        for index in range(len(self)):
            yield _image(self._maps[index], self.describe(index), self._shape)[box.slices]
