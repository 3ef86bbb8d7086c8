"""Tables for LaTeX, which need no package."""

import io
import logging
from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.catalog.upper_limits import DETECTED_SNR, FLUX_CONFIDENCE
from aztecfilt.io.columns import cells, unit_of
from aztecfilt.io.measurements import MISSING
from aztecfilt.io.products import quantities
from aztecfilt.io.products.latex_text import escaped, typeset_number, typeset_unit
from aztecfilt.io.products.printed_columns import PrintedColumn, printed_columns

log = logging.getLogger(__name__)

_ROWS_A_PAGE = 35  # They fit under the longest caption, even in a 12-point article.
_CHARACTERS_A_LINE = 130  # in small type, across both columns of a journal's page
_COLUMN_GAP = 3  # characters
_RESOLVED_MARK = r"$^{\dagger}$"


def plain_latex(table: Table, title: str) -> str:
    """Each column as it is, in one piece, so that a program can read it back."""
    texts = {
        c.name: [MISSING if t == "nan" else escaped(t) for t in cells(c)] for c in table.itercols()
    }
    units = {c.name: escaped(unit_of(c)) for c in table.itercols()}
    notes = []
    if any(quantities.resolved(table, name).any() for name in table.colnames):
        notes.append(
            f"A source with flag {Flag.RESOLVED:d} is resolved: its flux is that of a fitted "
            "point, and not its total."
        )
    return _tabular(table, texts, units, _caption(title, notes))


def journal_latex(table: Table, names: Sequence[str], title: str) -> str:
    """These columns, each with its errors from the rest of the table, a page at a time."""
    columns = printed_columns(table, names)
    _tell_if_too_wide(columns)
    texts = {each.name: _typeset(each) for each in columns}
    units = {each.name: typeset_unit(each.unit) for each in columns}
    caption = _caption(title, _notes(columns))
    pages = []
    for start in range(0, max(len(table), 1), _ROWS_A_PAGE):
        page = {name: each[start : start + _ROWS_A_PAGE] for name, each in texts.items()}
        pages.append(_tabular(table, page, units, "Continued" if start else caption))
    return "\\clearpage\n\\addtocounter{table}{-1}\n".join(pages)


def _typeset(column: PrintedColumn) -> list[str]:
    texts = map(typeset_number if column.is_float else escaped, column.cells)
    return [
        text + rf"\rlap{{{_RESOLVED_MARK}}}" if is_resolved else text
        for text, is_resolved in zip(texts, column.resolved, strict=True)
    ]


def _notes(columns: Sequence[PrintedColumn]) -> list[str]:
    """A sentence for each mark that these columns use."""
    notes = []
    if any(each.has_limits for each in columns):
        notes.append(
            rf"A flux under {DETECTED_SNR:g}$\sigma$ is given as its "
            rf"{100 * FLUX_CONFIDENCE:g}\% upper limit."
        )
    if any(each.resolved.any() for each in columns):
        notes.append(
            f"{_RESOLVED_MARK}Resolved: this is the flux of a fitted point, and not the total."
        )
    if any(each.has_gaps for each in columns):
        notes.append("A dash stands for no measurement.")
    return notes


def _tell_if_too_wide(columns: Sequence[PrintedColumn]) -> None:
    """LaTeX would cut it off at the page's edge."""
    width = sum(max(map(len, [each.name, *each.cells])) + _COLUMN_GAP for each in columns)
    if width > _CHARACTERS_A_LINE:
        log.info("these %d columns are wider than a page; pick fewer with --columns", len(columns))


def _caption(title: str, notes: Sequence[str]) -> str:
    subject = f"Sources in {escaped(title)}" if title else "Sources"
    return " ".join([f"{subject}.", *notes]) if notes else subject


def _tabular(table: Table, texts: dict[str, list[str]], units: dict[str, str], caption: str) -> str:
    layout = {
        "tabletype": "table*",
        "preamble": r"\centering\footnotesize",
        "caption": caption,
        "col_align": "".join("l" if table[name].dtype.kind == "U" else "r" for name in texts),
        "units": {escaped(name): unit for name, unit in units.items()},
        **dict.fromkeys(("header_start", "header_end", "data_end"), r"\hline"),
    }
    stream = io.StringIO()
    columns = {escaped(name): np.array(each, str) for name, each in texts.items()}
    Table(columns).write(stream, format="ascii.latex", latexdict=layout)
    return stream.getvalue()
