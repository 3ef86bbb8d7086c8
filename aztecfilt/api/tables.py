"""The functions that make tables from a result, and the one that writes them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from numpy.typing import ArrayLike

from aztecfilt.api.findings import Findings, stored_findings
from aztecfilt.api.options import Angle, PathLike, as_path, context_of, in_unit
from aztecfilt.api.result import Result, findings_of, one_map
from aztecfilt.commands import export as export_command
from aztecfilt.commands import photometry as photometry_command
from aztecfilt.commands import survey
from aztecfilt.io.columns import column, unit_of
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.table_files import sky_columns
from aztecfilt.io.products.provenance import History, search_settings
from aztecfilt.io.products.stored_tables import plain_values
from aztecfilt.model import command_settings
from aztecfilt.model.errors import UsageError
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.pipeline.survey_tables import NamedTable

_CATALOG_KINDS = ("catalog", "multiband", "merged")


def _findings(result: Result | PathLike, reader: Reader) -> Findings | str:
    """Of a Result or its folder. The path of a single product is given back."""
    if not isinstance(result, str | os.PathLike):
        return findings_of(result)
    if not (path := Path(result).expanduser()).is_dir():
        return str(path)
    for name in ("calibrated.fits", "catalog.fits"):
        reader.note(path / name)
    return stored_findings(path)


def photometry(
    result: Result | PathLike,
    positions: Table | SkyCoord | PathLike,
    *,
    output: PathLike | None = None,
    stack: bool | None = None,
    stack_by: str | None = None,
    prior_column: str | None = None,
    align: bool | None = None,
    aperture: Angle | None = None,
    **options: Any,
) -> Table:
    """Measure fluxes at given positions, as the command `aztecfilt photometry` does.

    Args:
        result: A Result, its folder, or a calibrated.fits. Several bands give one table of all.
        positions: A Table, a SkyCoord, or the path of a list. Any proper motions move them to
            the map's DATE-OBS, from their `ref_epoch` or `obstime`.
        output: A file for the table. Default: nothing is written.
        stack: Also give the mean flux. For one band it is ``meta["STACKFLX"]``, with its error
            ``meta["STACKERR"]``. For several it is the group "all" of ``meta["STACKS"]``.
        stack_by: Stack each group that this column names, into the Table ``meta["STACKS"]``.
        prior_column: A column that hints at the flux, at any scale, for `flux_post`.
        align: False keeps the positions, even if the sources are clearly offset from them.
        aperture: A radius, in arcsec or as any angle. Adds `flux_aperture`, the flux within it
            less the background and the fitted neighbours, and `flux_aperture_err`.
        **options: Any other option of the command.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    options |= {"stack": stack, "stack_by": stack_by, "prior_column": prior_column, "align": align}
    options["aperture"] = aperture
    given = as_list(positions)
    target = as_path(output)
    with context_of("photometry", options, command_settings.PHOTOMETRY, bool(target)) as context:
        if isinstance(result, str | os.PathLike):
            maps = photometry_command.open_maps(context.reader, str(as_path(result)))
        else:
            findings = findings_of(result)
            maps = findings.maps or one_map(findings, "photometry")
        return photometry_command.photometry(context, maps, given, target).as_table()


def as_list(positions: Table | SkyCoord | PathLike) -> Table | str:
    if isinstance(positions, SkyCoord):
        positions = Table(sky_columns(positions))
    if not isinstance(positions, Table | str | os.PathLike):
        raise UsageError(
            f"positions must be a Table, a SkyCoord or a path, not a {type(positions).__name__}"
        )
    return positions if isinstance(positions, Table) else str(as_path(positions))


def completeness(
    result: Result | PathLike,
    *,
    output: PathLike | None = None,
    injections: int | None = None,
    min_flux: float | u.Quantity | None = None,
    max_flux: float | u.Quantity | None = None,
    seed: int | None = None,
    like: PathLike | None = None,
    **options: Any,
) -> Table:
    """Inject sources and count those that are found, as `aztecfilt completeness` does.

    They are sought with the settings of the result's own catalog, unless you give others.

    Args:
        result: A Result of one band, its folder, or a calibrated.fits.
        output: A FITS file for the tables. Default: nothing is written.
        injections: About how many to inject. Default: 10,000.
        min_flux: The faintest, in the catalog's unit or as a Quantity. Default: about 1σ.
        max_flux: The brightest. Default: well past complete.
        seed: The same seed gives the same result.
        like: A catalog.fits, whose settings are used in place of the result's.
        **options: Any other option of the command.

    Returns:
        The completeness in bins of flux. Its `meta` has FLUX50 and FLUX90, and the Tables
        BYCOVERAGE and INJECTIONS.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    options |= {"injections": injections, "min_flux": min_flux, "max_flux": max_flux, "seed": seed}
    reader = Reader()
    findings = _findings(result, reader)
    recorded = {}
    if isinstance(findings, str):
        maps = CalibratedMap.open(reader, findings)
    else:
        maps = one_map(findings, "completeness")
        recorded = search_settings(findings.catalog.meta)
    if like:
        recorded = survey.settings_like(reader, str(as_path(like)))
    options |= {name: value for name, value in recorded.items() if options.get(name) is None}
    options = in_unit(options, maps.flux_unit, "min_flux", "max_flux")
    target = as_path(output)
    groups = command_settings.COMPLETENESS
    with context_of("completeness", options, groups, bool(target), reader) as context:
        return survey.completeness(context, maps, target).as_table()


def counts(
    result: Result | PathLike,
    *,
    output: PathLike | None = None,
    completeness: Table | PathLike | None = None,
    bins: ArrayLike | None = None,
    **options: Any,
) -> Table:
    """Number counts per deg², as the command `aztecfilt counts` gives them.

    The map's histogram is fitted, which holds on a confused sky and reaches below the catalog's
    limit. With `completeness`, the catalog is counted and corrected instead.

    Args:
        result: A Result of one band, its folder, or the product that the command takes.
        output: A file for the table. Default: nothing is written.
        completeness: What the function `completeness` gave for this result, or its file.
        bins: Their edges, in the catalog's unit or as a Quantity. Default: 8 to a decade.
        **options: Any other option of the command.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    reader = Reader()
    findings = _findings(result, reader)
    given: CalibratedMap | NamedTable
    if isinstance(findings, str):
        given = survey.open_for_counts(reader, findings, completeness is not None)
    else:
        given = one_map(findings, "counts")
        if completeness is not None:
            given = NamedTable("the catalog", findings.catalog, _cards(findings.catalog))
    unit = given.flux_unit if isinstance(given, CalibratedMap) else unit_of(given.table["flux"])
    options = in_unit(options | {"bins": bins}, unit, "bins")
    target = as_path(output)
    with context_of("counts", options, command_settings.COUNTS, bool(target), reader) as context:
        if isinstance(given, CalibratedMap):
            return survey.map_counts(context, given, target).as_table()
        if isinstance(completeness, Table):
            injected = NamedTable("the completeness", completeness, {})
        else:
            injected = NamedTable.open(reader, str(as_path(completeness)), "completeness")
        return survey.catalog_counts(context, given, injected, target).as_table()


def export(
    table: Table | Result | PathLike,
    output: PathLike,
    *,
    columns: Sequence[str] | str | None = None,
    secure: bool | None = None,
    acronym: str | None = None,
    overwrite: bool | None = None,
    **options: Any,
) -> None:
    """Write a table in the format that its name asks for, as `aztecfilt export` does.

    In LaTeX a value shares its cell with its error, a flux under 3σ becomes its upper limit, and a
    resolved source's point flux is marked.

    Args:
        table: Any of our tables, or some of its rows. A Result or its folder gives its catalog.
        output: A name that ends in .fits, .ecsv, .csv, .vot, .tex, .mrt or .reg.
        columns: Those to write, in order. Default: all.
        secure: Write only the entries whose `false_prob` is under 0.01.
        acronym: The survey's, for names such as `NAME J131118.8-012327`.
        overwrite: Replace `output`.
        **options: Any other option of the command.

    Raises:
        AztecfiltError: For bad input, with the cause and the remedy.
    """
    names = columns.split(",") if isinstance(columns, str) else columns
    wanted = [name.strip() for name in (() if names is None else names) if name.strip()]
    target = Path(output).expanduser()
    options |= {"secure": secure, "acronym": acronym, "overwrite": overwrite}
    with context_of("export", options, command_settings.EXPORT, writes=True) as context:
        if isinstance(table, str | os.PathLike):
            export_command.export_file(context, str(as_path(table)), wanted, target)
            return
        given = table if isinstance(table, Table) else findings_of(table).catalog
        kind = str(given.meta.get("AZKIND", "table"))
        hdu = "CATALOG" if kind in _CATALOG_KINDS else kind.upper()
        plain = Table([_plain_column(name, given[name]) for name in given.colnames])
        export_command.export(context, plain, _cards(given), "the table", hdu, wanted, target)


def _plain_column(name: str, values: Any) -> Column:
    """As a file would give it: unrounded, and with no mask."""
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise UsageError(
            f"the column {name} is not one number or text for each row; split it, or remove it"
        )
    unit = str(getattr(values, "unit", None) or "")
    numbers = np.ma.array(np.asarray(values), mask=np.ma.getmask(values))
    return column(name, plain_values(numbers), unit, values.info.description or "")  # type: ignore[attr-defined]


def _cards(table: Table) -> History:
    """What of its `meta` a FITS header can hold."""
    return {
        key: value
        for key, value in table.meta.items()
        if re.fullmatch(r"[A-Z0-9_-]{1,8}", str(key)) and isinstance(value, str | int | float)
    }
