"""completeness.fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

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


def further_tables(result: Completeness, flux_unit: str) -> dict[str, Table]:
    """The tables that follow COMPLETENESS in the file, by their names."""
    return {
        "BYCOVERAGE": completeness_table(result.by_coverage(), flux_unit),
        "INJECTIONS": completeness_table(result.injections, flux_unit),
    }


def completeness_in(meta: Mapping[str, Any], name: str) -> Completeness:
    """`meta` has the cards, and the table INJECTIONS."""
    try:
        injections = np.zeros(len(meta["INJECTIONS"]), INJECTION)
        for column in INJECTION.names or ():
            injections[column] = meta["INJECTIONS"][column]
        return Completeness(injections, meta["AREA"], meta["FAINTEST"], meta["BRIGHTST"])
    except KeyError as missing:
        raise AztecfiltError(
            f"{name} lacks {missing}, so it is damaged or truncated; make it again"
        ) from None
