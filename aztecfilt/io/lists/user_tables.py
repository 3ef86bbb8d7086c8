"""A user's table, and the numbers in its cells as people write them."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats

_BLANKS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "--", "-", "~")
_LARGEST_EXACT = 2**53  # A float rounds whole numbers beyond this.
# Typographic minus signs and spaces, as they come from a paper's table.
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u202f": " ", "\u2009": " ", "\u200b": ""})
_POINTS_AS_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
# Cells that would be changed if read as numbers: leading zeros, 16 or more digits, or a separator.
_IDENTIFIER = re.compile(r"0\d+|[-+]?\d{16,}|.*[_dD ].*")


@dataclass(frozen=True, eq=False)
class UserColumn:
    """A column as the user wrote it. Its name may repeat another's, and its unit may be any text.

    `ucd`, `frame` and `epoch` are what the file declares, such as pos.eq.ra, FK4 B1950 and J2016.0.
    """

    name: str
    values: NDArray[Any]
    unit: str = ""
    ucd: str = ""
    frame: str = ""
    epoch: str = ""
    description: str = ""


@dataclass(frozen=True, eq=False)
class UserTable:
    """`places` names each row for a message. Columns read from text are still text.

    `cards` are what the file says of the whole table, by keys in upper case.
    """

    path: str
    columns: list[UserColumn]
    places: list[str]
    has_header: bool = True
    cards: dict[str, Any] = field(default_factory=dict)

    def fault(self, row: int, column: UserColumn, cause: str) -> AztecfiltError:
        return AztecfiltError(
            f"{self.path}, {self.places[row]}: {column.name} is {str(column.values[row])!r}, "
            f"{cause}"
        )

    @cached_property
    def _marks(self) -> tuple[bool, bool]:
        """Whether any number in the table has a decimal comma, and whether any has a point."""
        cells = (plain(c) for each in self.columns for c in each.values if isinstance(c, str))
        numeric = [cell for cell in cells if re.fullmatch(r"[-+\d.,eE]*\d", cell)]
        thousands = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
        has_comma = any("," in cell and not thousands.fullmatch(cell) for cell in numeric)
        return has_comma, any("." in cell for cell in numeric)

    def numbers(self, column: UserColumn, comma_is_decimal: bool = False) -> Floats:
        """A column's numbers, with NaN for a blank. An ambiguous comma or point is an error."""
        if column.values.dtype.kind in "fiu":
            return column.values.astype(float)
        cells = [re.sub(r"(?<=\d)[ '](?=\d{3})", "", plain(cell)) for cell in column.values]
        has_decimal_comma, has_point = self._marks
        decimal = comma_is_decimal or has_decimal_comma
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if is_blank(cell):
                continue
            if "," in cell and not decimal and not has_point:
                raise self.fault(
                    row, column, "whose comma may mark decimals or thousands; use a point"
                )
            if decimal and not comma_is_decimal and _POINTS_AS_THOUSANDS.fullmatch(cell):
                raise self.fault(
                    row, column, "whose point may mark thousands; write it without one"
                )
            if decimal and "," in cell:
                cell = cell.replace(".", "").replace(",", ".")
            else:
                cell = cell.replace(",", "")
            try:
                values[row] = float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", cell))
            except ValueError:
                raise self.fault(
                    row, column, "which is not a number; mend or delete that row"
                ) from None
        return values

    def typed(self, column: UserColumn) -> UserColumn:
        """A text column as numbers, if all its cells are. An identifier such as 007 stays text."""
        cells = [plain(cell) for cell in column.values] if column.values.dtype.kind == "U" else []
        if all(map(is_blank, cells)) or any(map(_IDENTIFIER.fullmatch, cells)):
            return column
        try:
            values = self.numbers(column)
        except AztecfiltError:
            return column
        whole = all(re.fullmatch(r"[-+]?\d+", cell) for cell in cells)
        return UserColumn(column.name, values.astype(np.int64) if whole else values, column.unit)


def long_numbers_as_text(values: NDArray[Any]) -> NDArray[Any]:
    """Identifiers with a blank among them become text, if floats would round them."""
    if values.dtype.kind not in "iu" or not np.ma.is_masked(values):
        return values
    is_long = (np.abs(np.ma.compressed(values).astype(float)) >= _LARGEST_EXACT).any()
    return values.astype(str) if is_long else values


def plain(cell: object) -> str:
    """A cell's text, without typographic signs or a spreadsheet's quoting."""
    return str(cell).translate(_SIGNS).strip().removeprefix("'").removeprefix('="').strip('"')


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def simplified(name: str) -> str:
    """``R.A. (J2000)`` as ``raj2000``."""
    return re.sub(r"[\W_]", "", name.lower())
