"""The columns of a list that --stack-by and --prior-column name."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aztecfilt.io.lists.user_tables import UserColumn, UserTable, is_blank, plain
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Integers

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Groups:
    """`index` is each row's place among the `names`. Blank rows come after them all."""

    names: NDArray[Any]
    index: Integers


def read_hint(table: UserTable, name: str) -> Floats:
    """The values of the column that --prior-column names, with NaN for a blank."""
    column = _named(table, name, "--prior-column")
    hint = table.numbers(column)
    known = np.isfinite(hint)
    if len(np.unique(hint[known])) < 2:
        raise AztecfiltError(
            f"{table.path}: {column.name} does not differ from row to row, so it is no hint; give "
            "--prior-column another column, or leave it out"
        )
    if blank := np.count_nonzero(~known):
        log.info("rows with a blank %s: %d; they share a prior of their own", column.name, blank)
    return hint


def read_groups(table: UserTable, name: str) -> Groups:
    column = _named(table, name, "--stack-by")
    cells = np.array([plain(cell) for cell in column.values])
    values = cells if column.values.dtype.kind == "U" else column.values
    known = ~np.array([is_blank(cell) for cell in cells])
    if not known.any():
        raise AztecfiltError(
            f"{table.path}: {column.name} is blank in every row; give --stack-by another column"
        )
    names, found, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if len(alone := np.flatnonzero(known)[counts[found] == 1]):
        raise table.fault(
            alone[0],
            column,
            f"which makes a group of one ({len(alone)} of the {len(names)} groups are); a stack "
            "needs two rows or more, so merge such groups, or sort the values into bins",
        )
    if blank := np.count_nonzero(~known):
        log.info(
            "rows with a blank %s: %d; they are fitted as one more group, which is not listed",
            column.name,
            blank,
        )
    index = np.full(len(known), len(names))
    index[known] = found
    # Blanks turn a column of whole numbers into one of floats.
    whole = names.dtype.kind == "f" and (np.abs(names) < 2**53).all() and not (names % 1).any()
    return Groups(names.astype(np.int64) if whole else names, index)


def _named(table: UserTable, name: str, option: str) -> UserColumn:
    exact = [column for column in table.columns if column.name == name]
    found = exact or [column for column in table.columns if column.name.lower() == name.lower()]
    if len(found) != 1:
        others = ", ".join(column.name for column in table.columns) or "none"
        raise AztecfiltError(
            f"{table.path} has {len(found) or 'no'} columns named {name}; give {option} one of "
            f"those beside its positions: {others}"
        )
    return found[0]
