"""The Python interface: a file or arrays in; filtered maps and a table out."""

import contextlib
import logging
import os
import shutil
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from aztecfilt.filtering.filtered_maps import Calibrated, snr_plane
from aztecfilt.io.config import read_config
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.in_memory import ArrayRealizations, as_file, as_image, cards_of, parts_of
from aztecfilt.io.maps.sky import Sky, SkyOnly
from aztecfilt.io.maps.units import at_frequency, parse_unit
from aztecfilt.io.maps.wcs_cards import plain_cards
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.calibrated_file import is_level_free, read_calibrated
from aztecfilt.io.products.catalog_file import catalog_cards, catalog_table
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.stored_tables import read_catalog
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Floats, Plane
from aztecfilt.model.records import BeamImage, Field, GaussianBeam
from aztecfilt.model.settings import OPTIONS, Settings, override, parse_values
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.pipeline.stage_job import StageJob
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace

PathLike = str | os.PathLike[str]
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
        parts: For several bands, each band's own Result by its name; for several fields, each
            field's. The whole then has only a catalog: its maps are empty, and its numbers NaN.
    """

    signal: Floats
    coverage: Floats
    snr: Floats
    residual: Floats
    catalog: Table
    eta: float
    denominator_error: float
    wcs: WCS = field(default_factory=WCS)
    parts: Mapping[str, "Result"] = field(default_factory=dict)
    _stored: "_Stored | None" = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        # Open files and scratch files cannot travel to another process.
        maps = self._stored and self._stored.maps
        is_whole = isinstance(maps, tuple) and isinstance(maps[0].signal, np.ndarray)
        return vars(self) | {"_stored": self._stored if is_whole else None}


class _Scratch:
    """A folder that lasts as long as any result that needs it."""

    def __init__(self, folder: Path) -> None:
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)


@dataclass(frozen=True, eq=False)
class _Stored:
    """What `photometry` needs: one map, or a folder of products and what keeps that alive."""

    maps: tuple[Calibrated, Sky] | Path
    is_level_free: bool = True
    scratch: _Scratch | None = None


def run(
    path: PathLike | fits.HDUList | Sequence[PathLike | fits.HDUList],
    output: PathLike | None = None,
    **options: Any,
) -> Result:
    """Do what the command `aztecfilt run` does, and return the result.

    Args:
        path: The map, as ``map.fits`` or ``map.fits[EXTNAME]``. Its weights, beam, unit and noise
            realizations are looked for as the command looks for them. It may also be an HDUList,
            a folder or a list of maps, which are then sorted by field and by band.
        output: A folder for the products and the report. Default: nothing is written.
        **options: Any option of the command, spelled as in a config file: ``threshold=4``,
            ``fwhm="fit"``, ``overwrite=True``. ``config`` names such a file, which the others beat.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    folder = None if output is None else Path(output).expanduser()
    with _session(options) as (settings, workspace), TemporaryDirectory() as inputs:
        is_list = isinstance(path, Sequence) and not isinstance(path, str | fits.HDUList)
        given: Sequence[Any] = path if is_list else [path]  # type: ignore[assignment]
        sources = [as_file(each, Path(inputs), number) for number, each in enumerate(given)]
        command = f"aztecfilt.run({', '.join(map(repr, sources))})"
        if is_list or Path(sources[0]).expanduser().is_dir():
            paths = [Path(each).expanduser() for each in sources]
            return _run_download(
                paths if is_list else paths[0], folder, settings, workspace, command
            )
        job = StageJob(settings, workspace, command)
        done = job.reduce(sources[0]) if folder is None else job.run(sources[0], folder)
    table = Table(done.listing.table, meta=done.listing.values)
    stored = _Stored((done.calibrated, done.sky), settings.zero_level == "fit")
    return _result(
        done.calibrated,
        done.sky,
        done.catalog.residual,
        table,
        done.filtered.denominator_error,
        stored,
    )


def _run_download(
    source: Path | list[Path],
    folder: Path | None,
    settings: Settings,
    workspace: Workspace,
    command: str,
) -> Result:
    from aztecfilt.batch.download import Download

    scratch = None
    if folder is None:
        folder, settings = Path(mkdtemp()), replace(settings, plots=False)
        scratch = _Scratch(folder)
    # In this process, since a new one would run the caller's script again.
    fields, bands, _ = Download(source, folder, settings).run(workspace, 1, command)
    for task, outcome in (bands | fields).items():
        if outcome.status != "ok":
            raise AztecfiltError(f"{task.name}: {outcome.message}")
    return _stored_result(_Stored(folder, scratch=scratch))


def _stored_result(stored: _Stored) -> Result:
    folder = stored.maps
    assert isinstance(folder, Path)
    reader, table = Reader(), read_catalog(folder / "catalog.fits")
    if table.meta["AZKIND"] == "catalog":
        product = Product.open(reader, str(folder / "calibrated.fits"), "calibrated")
        residual = reader.open(folder / "catalog.fits").named("RESIDUAL")[0].plane()
        calibrated, sky = read_calibrated(product), product.sky
        own = replace(stored, maps=(calibrated, sky), is_level_free=is_level_free(product))
        return _result(calibrated, sky, residual, table, table.meta["DERR"], own)
    if table.meta["AZKIND"] == "merged":
        names = Table.read(folder / "summary.ecsv")["field"].tolist()
    else:
        names = Table.read(folder / "catalog.fits", hdu="BANDS")["band"].astype(str).tolist()
    parts = {name: _stored_result(replace(stored, maps=folder / name)) for name in names}
    none = np.empty((0, 0))
    return Result(none, none, none, none, table, np.nan, np.nan, WCS(), parts, stored)


def photometry(result: Result, positions: Table | SkyCoord | PathLike, **options: Any) -> Table:
    """Do what the command `aztecfilt photometry` does, and return its table.

    Args:
        result: From `run` or `find_sources`. Several bands give one table of them all.
        positions: A Table, a SkyCoord, or the path of a list.
        **options: Any option of the command: ``stack=True``, ``prior_column="S24"``. The table of
            any groups is the result's ``meta["STACKS"]``.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    from aztecfilt.pipeline.band_photometry import StoredBands
    from aztecfilt.pipeline.photometry_job import PhotometryJob

    if not (stored := getattr(result, "_stored", None)):
        raise UsageError("result must come from aztecfilt.run or aztecfilt.find_sources")
    if isinstance(positions, SkyCoord):
        where = positions.icrs.reshape(-1)
        positions = Table({"ra": where.ra.deg, "dec": where.dec.deg})
    given = positions if isinstance(positions, Table) else os.fspath(positions)
    with _session(options) as (settings, workspace):
        job = PhotometryJob(settings, workspace)
        if isinstance(stored.maps, Path):
            bands = StoredBands.open(job.reader, stored.maps)
            assert bands
            listing, stacks = job.measure_bands(bands, given)
        else:
            calibrated, sky = stored.maps
            listing, stacks = job.measure_map(calibrated, sky, given, stored.is_level_free)
    return Table(
        listing.table, meta=listing.values | ({} if stacks is None else {"STACKS": stacks})
    )


@contextlib.contextmanager
def _session(options: dict[str, Any]) -> Iterator[tuple[Settings, Workspace]]:
    config, quiet, verbose = (options.pop(name, None) for name in ("config", "quiet", "verbose"))
    settings = Settings(
        **override(read_config(Path(config)) if config else {}, parse_values(options))
    )
    with _logging_at(quiet, verbose), Workspace.of(settings) as workspace:
        yield settings, workspace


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
    signal: ArrayLike | NDData,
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
        signal: The 2-D map. NaN and masked pixels count as unobserved. A CCDData or an NDData
            gives its uncertainty, mask, unit and WCS too, and any BMAJ, unless they are passed.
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
    if isinstance(signal, NDData):
        own = parts_of(signal)
        signal, unit = own.signal, unit or own.unit
        coverage = own.coverage if coverage is None else coverage
        wcs = own.wcs if wcs is None and pixel_size is None else wcs
        fwhm = own.fwhm if fwhm is None and kernel is None and beam is None else fwhm
    if (kernel is not None and beam is not None) or (wcs is None) == (pixel_size is None):
        raise UsageError("give either wcs or pixel_size, and at most one of kernel and beam")
    if fwhm is None and kernel is None and beam is None:
        raise UsageError("give the beam, as fwhm, kernel or beam")
    chosen = Settings(**parse_values({**settings, "fwhm": fwhm, "pixel_size": pixel_size}))
    image = as_image(signal, "signal")
    cards = plain_cards(chosen.pixel_size) if chosen.pixel_size else cards_of(wcs)
    map_unit = parse_unit(str(unit or getattr(signal, "unit", "")))
    map_unit = at_frequency(map_unit, chosen.frequency, "signal")
    sky = Sky(Coordinates(cards, image.shape, "wcs"), map_unit, "")
    grid, stamp = sky.coordinates.grid, None
    if kernel is not None:
        stamp = BeamImage(as_image(kernel, "kernel"), grid, "kernel", chosen.kernel_flux)
    elif beam is not None:
        stamp = BeamImage(as_image(beam, "beam"), grid, "beam")
    given = Field(
        "signal",
        SkyOnly(image, sky.coordinates) if sky.coordinates.leaves_the_sky else image,
        None if coverage is None else as_image(coverage, "coverage", image.shape),
        grid,
        None if noise is None else ArrayRealizations(noise, image.shape),
        GaussianBeam.given(chosen.fwhm, "FWHM") if isinstance(chosen.fwhm, float | tuple) else None,
        stamp,
        map_unit.area(grid.area),
        distortion_of(sky.coordinates, map_unit.is_per_pixel),
    )
    counts = counts_for(Reader(), chosen, sky)
    with Workspace.of(chosen) as workspace:
        reduction = Reduction(given, chosen, workspace)
        calibrated, found = reduction.complete(sky)
    table = catalog_table(found, calibrated.filter, sky, counts)
    table.meta = table_formats.header_values(catalog_cards(found))
    stored = _Stored((calibrated, sky), chosen.zero_level == "fit")
    return _result(
        calibrated, sky, found.residual, table, reduction.filtered.denominator_error, stored
    )


def _result(
    calibrated: Calibrated, sky: Sky, residual: Plane, table: Table, error: float, stored: _Stored
) -> Result:
    wcs = sky.coordinates.wcs.deepcopy()
    wcs.array_shape = sky.coordinates.shape
    return Result(
        read(calibrated.signal),
        read(calibrated.coverage),
        read(snr_plane(calibrated)),
        read(residual),
        table,
        calibrated.eta,
        error,
        wcs,
        _stored=stored,
    )
