"""completeness.fits."""

import numpy as np
from astropy.table import Table

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.products.provenance import History
from aztecfilt.io.products.table_formats import table_of
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Rows
from aztecfilt.survey.completeness import Completeness
from aztecfilt.survey.injection import INJECTION


def completeness_table(rows: Rows, flux_unit: str) -> Table:
    units = {"(found_)?flux(_lo|_hi)?": flux_unit, "pos_scatter|offset": "arcsec"}
    return table_of(rows, units | {"effective_area": "deg2", "x|y": "pixel"})


def completeness_cards(result: Completeness) -> History:
    return {
        "FLUX50": (result.flux_at(0.5), "flux at 50% completeness"),
        "FLUX90": (result.flux_at(0.9), "flux at 90% completeness"),
        "AREA": (result.area, "[deg2] searched"),
        "NINJECT": (len(result.injections), "sources injected"),
        "FAINTEST": (result.faintest, "lowest flux injected"),
        "BRIGHTST": (result.brightest, "highest flux injected"),
    }


def write_completeness(writer: FitsWriter, result: Completeness, flux_unit: str) -> None:
    writer.table(
        "COMPLETENESS",
        completeness_table(result.by_flux(), flux_unit),
        completeness_cards(result),
    )
    writer.table("BYCOVERAGE", completeness_table(result.by_coverage(), flux_unit), {})
    writer.table("INJECTIONS", completeness_table(result.injections, flux_unit), {})


def read_completeness(file: FitsFile) -> Completeness:
    area, faintest, brightest = (file.primary.number(k) for k in ("AREA", "FAINTEST", "BRIGHTST"))
    if not (area and faintest and brightest and (tables := file.named("INJECTIONS"))):
        raise AztecfiltError(f"{file.path} is damaged or truncated; make it again")
    columns = tables[0].columns()
    injections = np.zeros(len(columns["x"]), INJECTION)
    for name in INJECTION.names or ():
        injections[name] = columns[name]
    return Completeness(injections, area, faintest, brightest)
