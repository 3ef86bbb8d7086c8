"""Tables for the terminal."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.upper_limits import DETECTED_SNR, FLUX_CONFIDENCE
from aztecfilt.io.products.printed_columns import PrintedColumn, printed_columns

_RESOLVED_MARK = "*"


def preview(table: Table, rows: int) -> str:
    """The first rows, with each column as it is."""
    lines = table[:rows].pformat(max_lines=-1, max_width=-1, show_unit=True, align=">")
    return "\n".join(lines)


def measurements_preview(
    table: Table, names: Sequence[str], rows: int, use_limits: bool = True
) -> str:
    """The first rows of these columns, with their errors, and a key to any marks and limits."""
    columns = printed_columns(table[:rows], names, use_limits)
    lines = [preview(Table([_marked(each) for each in columns]), rows)]
    if any(each.has_limits for each in columns):
        lines.append(
            f"a flux under {DETECTED_SNR:g}σ is shown as its {FLUX_CONFIDENCE:.1%} upper limit"
        )
    if any(each.resolved.any() for each in columns):
        lines.append(f"{_RESOLVED_MARK} resolved: this is a point's flux, and not the total")
    return "\n".join(lines)


def _marked(printed: PrintedColumn) -> Column:
    texts = np.array(printed.cells, str)
    if printed.resolved.any():
        # The space keeps the other rows' digits in line.
        texts = np.char.add(texts, np.where(printed.resolved, _RESOLVED_MARK, " "))
    return Column(texts, printed.name, unit=printed.unit or None)
