"""The table SECTORS of a mosaic's products, and the HDUs that hold each sector's own model.

Those are named as a whole map's are, with the sector's number after them: PSD_0, BRIGHT_0.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np
from astropy.table import Table

from aztecfilt.filtering.filtered_maps import Calibration, SectorModel
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.products.bright_table import bright_in, write_bright
from aztecfilt.io.products.noise_checks import peaks_in, verdict_in, write_checks
from aztecfilt.io.products.noise_tables import psd_in, write_psd
from aztecfilt.io.products.product import damaged, needed_hdu
from aztecfilt.model.images import Box, Floats, Mask, Plane
from aztecfilt.model.sectors import Sector
from aztecfilt.runtime.planes import ComputedPlane, read

_EDGES = {
    "Y0": "first row",
    "Y1": "row after the last",
    "X0": "first column",
    "X1": "column after the last",
}
_NO_LENDER = -1


def write_sectors(
    writer: FitsWriter, models: Sequence[SectorModel], coordinates: Coordinates
) -> None:
    if not models:
        return
    writer.table("SECTORS", _table(models), {})
    for model in models:
        suffix = f"_{model.sector.number}"
        write_psd(writer, model.noise, coordinates.cut_to(model.sector.box), suffix)
        write_bright(writer, model.bright, suffix)
        if model.denominator is not None and model.coverage is not None:
            margin = _margin(model.sector)
            values = np.array([read(model.denominator)[margin], read(model.coverage)[margin]])
            writer.image(f"MARGIN{suffix}", values, {}, at_once=True)
        if found := model.calibration:
            write_checks(writer, found.verdict, found.noise_peaks, suffix)


def _margin(sector: Sector) -> Mask:
    margin = np.ones(sector.box.shape, bool)
    margin[sector.own_core.slices] = False
    return margin


def _table(models: Sequence[SectorModel]) -> Table:
    sectors = [model.sector for model in models]
    columns = [column("SECTOR", [sector.number for sector in sectors])]
    for name in ("core", "box"):
        edges = np.transpose([astuple(getattr(sector, name)) for sector in sectors])
        for (edge, meaning), values in zip(_EDGES.items(), edges, strict=True):
            columns.append(column(f"{name.upper()}_{edge}", values, "pixel", f"{meaning}, from 0"))
    lenders = [_NO_LENDER if sector.lender is None else sector.lender for sector in sectors]
    columns += [
        column("DEEPEST", [sector.deepest for sector in sectors], "", "its highest coverage"),
        column("LENDER", lenders, "", "whose noise model it has; -1 for its own"),
    ]
    if math.isfinite(models[0].level):
        levels = [model.level for model in models]
        columns.append(column("ZEROLEV", levels, "", "its zero level, in the map's unit"))
    if found := [model.calibration for model in models if model.calibration]:
        shares = [np.nan if each.sky_share is None else each.sky_share for each in found]
        columns += [
            column("ETA", [each.eta for each in found]),
            column("GAPSCALE", [each.gap_scale for each in found]),
            column("TRATIO", [each.verdict.agreement for each in found]),
            column("TSCATTER", [each.verdict.scatter for each in found]),
            column("RESCALED", [each.verdict.rescaled for each in found]),
            column("SKYSHARE", shares),
        ]
    return Table(columns)


def read_sectors(
    file: FitsFile, denominator: Plane | None = None, coverage: Plane | None = None
) -> tuple[SectorModel, ...]:
    """The sectors' models, or none for a map of one sector.

    The planes are the whole map's, if the product has them.
    """
    if not (tables := file.named("SECTORS")):
        return ()
    by_number = collections.defaultdict(list)
    for hdu in file.hdus:
        by_number[hdu.name.rpartition("_")[2]].append(hdu)
    columns = tables[0].columns()
    rows = [dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True)]
    try:
        return tuple(
            _model(FitsFile(file.path, by_number[str(number)]), number, row, denominator, coverage)
            for number, row in enumerate(rows)
        )
    except KeyError as missing:
        raise damaged(file, f"its SECTORS has no column {missing}") from None


def _model(
    file: FitsFile,
    number: int,
    row: dict[str, float],
    denominator: Plane | None,
    coverage: Plane | None,
) -> SectorModel:
    suffix = f"_{number}"
    core, box = (
        Box(*(int(row[f"{name}_{edge.lower()}"]) for edge in _EDGES)) for name in ("core", "box")
    )
    lender = None if row["lender"] == _NO_LENDER else int(row["lender"])
    sector = Sector(number, core, box, float(row["deepest"]), lender)
    noise = psd_in(file, needed_hdu(file, f"PSD{suffix}"), suffix)
    model = SectorModel(sector, noise, bright_in(file, suffix))
    if denominator is None or coverage is None:
        return model
    margins = needed_hdu(file, f"MARGIN{suffix}")
    if margins.shape != (2, math.prod(box.shape) - math.prod(core.shape)):
        raise damaged(file, f"its {margins.name} does not fit {sector}")
    model = replace(
        model,
        level=float(row["zerolev"]),
        denominator=_with_margin(denominator, sector, margins, 0),
        coverage=_with_margin(coverage, sector, margins, 1),
    )
    if "eta" not in row:
        return model
    verdict = verdict_in(
        file, float(row["tratio"]), float(row["tscatter"]), bool(row["rescaled"]), suffix
    )
    share = None if math.isnan(row["skyshare"]) else float(row["skyshare"])
    found = Calibration(
        float(row["eta"]), float(row["gapscale"]), verdict, peaks_in(file, suffix), share
    )
    return replace(model, calibration=found)


def _with_margin(whole: Plane, sector: Sector, margins: Hdu, row: int) -> Plane:
    """A sector's box: the whole map's values in its core, and its own around that."""

    def values(wanted: Box) -> Floats:
        own = np.array(read(whole, sector.box))
        own[_margin(sector)] = read(margins.plane())[row]
        return own[wanted.slices]

    return ComputedPlane(values, sector.box.shape, whole.dtype)
