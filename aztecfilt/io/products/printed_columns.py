"""A table's columns as people read them: each value with its error, or else its limit.

The cells are plain text, which the terminal prints as it is and LaTeX typesets.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Table

from aztecfilt.io import measurements
from aztecfilt.io.columns import cells, unit_of
from aztecfilt.io.products import quantities
from aztecfilt.io.products.position_digits import position_formats
from aztecfilt.model.images import Mask

_ROUGH_NAME = re.compile(r"false_prob|pos_err|match_radius|coverage|size_|flux|var_")


@dataclass(frozen=True, eq=False)
class PrintedColumn:
    """`resolved` marks the cells that hold a point's flux for a resolved source."""

    name: str
    unit: str
    is_float: bool
    cells: list[str]
    resolved: Mask

    @property
    def has_limits(self) -> bool:
        return self.is_float and any(cell.startswith("<") for cell in self.cells)

    @property
    def has_gaps(self) -> bool:
        return self.is_float and measurements.MISSING in self.cells


def printed_columns(
    table: Table, names: Sequence[str], use_limits: bool = True
) -> list[PrintedColumn]:
    """These columns, less those that join another's cells. `table.meta` has the cards."""
    joined = {other for name in names for other in quantities.companions(table, name)}
    positions = position_formats(table, table.meta)
    return [
        PrintedColumn(
            name,
            unit_of(table[name]),
            table[name].dtype.kind == "f",
            _cells(table, name, positions.get(name), use_limits),
            quantities.resolved(table, name),
        )
        for name in names
        if name not in joined
    ]


def _cells(table: Table, name: str, position_format: str | None, use_limits: bool) -> list[str]:
    if table[name].dtype.kind != "f":
        return cells(table[name])
    values = table[name].tolist()
    if error := quantities.companion(table, name, "err"):
        texts = list(map(measurements.with_error, values, table[error].tolist()))
        if use_limits:
            limits = quantities.limits(table, name)
            for row in np.flatnonzero(np.isfinite(limits)):
                texts[row] = measurements.as_limit(limits[row])
        return texts
    if ends := quantities.interval(table, name):
        return list(map(measurements.with_interval, values, *(table[end] for end in ends)))
    return [measurements.alone(each, position_format or _format(name, each)) for each in values]


def _format(name: str, value: float) -> str:
    """For a value that has no error."""
    if name.startswith("snr"):
        return ".1f"
    if _ROUGH_NAME.match(name):
        return ".2g" if abs(value) < 10 else ".3g"
    return ".6g"
