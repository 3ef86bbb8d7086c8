"""Text from an editor or a spreadsheet, which declares no format.

astropy.io.ascii needs to be told where the header is, and takes neither titles nor ragged rows. So
those are found here, with each row's line kept for the messages.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aztecfilt.io.lists.user_tables import UserColumn, UserTable
from aztecfilt.model.errors import AztecfiltError

_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = re.compile(r"\s*\"?(#+|%|//|\\)")
_RULE = re.compile(r"[\s\-=+|:,;\"]*|```.*")
_UNIT_CELL = re.compile(
    r"[\[(\"]?(1 ?/)?\(?([a-zµ:/°^* -]|[-^*]\d|deg2|arcmin2)*[\])\"]*", re.IGNORECASE
)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])"(?:[^"]|"")*$')
_LONGEST_RECORD = 2000  # characters. A quote that is still open after this many was a stray one.
_HEADER_LINES = 500  # The header is looked for in this many lines.
_SPLIT_CELLS = 4  # Spaces split a sexagesimal position into this many more cells than its two.


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    elif delimiter == "|":
        line = line.strip().strip("|")
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _records(text: str) -> list[tuple[int, str]]:
    """Numbered lines, with a quoted cell's own line breaks kept inside it."""
    records: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        last = records[-1][1] if records else ""
        is_in_quotes = last.count('"') % 2 and _OPEN_QUOTE.search(last)
        if is_in_quotes and not _COMMENT.match(last) and len(last) < _LONGEST_RECORD:
            records[-1] = (records[-1][0], f"{last} {line}")
        else:
            records.append((number, line))
    return [
        (n, line)
        for n, line in records
        if not (_RULE.fullmatch(line) or line.lower().startswith("sep="))
    ]


def from_text(name: str, text: str, is_header: Callable[[list[str]], bool]) -> UserTable:
    """The table in a text. `is_header` says whether some cells are the names that are wanted."""
    records = _records(text)
    header = _find_header(records, is_header)
    start, delimiter, names = header or (-1, _delimiter_of([line for _, line in records]), [])
    rows: list[tuple[int, list[str]]] = []
    for number, line in records[start + 1 :]:
        cells = _cells(re.sub(r"\s+#\s.*", "", line) if delimiter == " " else line, delimiter)
        numeric = sum(bool(re.match(r"[-+−.]?\d", cell)) for cell in cells)
        is_title = not (names or rows) and numeric < max(2, len(cells) / 2)
        # A title with as many cells as the last row is a header, though of names unknown to us.
        if is_title and delimiter != " " and len(cells) == len(_cells(records[-1][1], delimiter)):
            names = [] if _COMMENT.match(line) else cells
        if cells != names and not _COMMENT.match(line) and not is_title:
            rows.append((number, cells))
    units = [""] * len(names)
    first_row = rows[0][1] if rows else []
    if names and len(first_row) == len(names) and all(map(_UNIT_CELL.fullmatch, first_row)):
        units = [cell.strip('[]()"') for cell in rows.pop(0)[1]]
    if not rows:
        raise AztecfiltError(f"{name} holds no rows of numbers; check the file, or export it again")
    width = len(names) or Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    for number, cells in rows:
        if delimiter == " " and len(cells) == width + _SPLIT_CELLS:
            cells[:] = join_sexagesimal(cells)
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) > width or (len(cells) < width and delimiter == " "):
            raise AztecfiltError(
                f"{name}, line {number}: it has {len(cells)} values, not {width}; mend it, with a "
                "point for decimals and quotes around any text that holds the separator"
            )
    cells_by_column = list(itertools.zip_longest(*(cells for _, cells in rows), fillvalue=""))
    titles = names or [f"col{n}" for n in range(1, width + 1)]
    columns = [
        UserColumn(
            title or f"col{n + 1}",
            np.array(values or [""] * len(rows), str),
            units[n] if names else "",
        )
        for n, (title, values) in enumerate(itertools.zip_longest(titles, cells_by_column))
        if title or any(values or ())
    ]
    return UserTable(name, columns, [f"line {number}" for number, _ in rows], bool(names))


def join_sexagesimal(cells: list[str]) -> list[str]:
    """The cells, with six that read h m s d m s joined into two, if just one such run exists."""
    pattern = r"\d\d? \d\d? \d\d?([.,]\d*)? [-+−]?\d\d? \d\d? \d\d?([.,]\d*)?"
    starts = [n for n in range(len(cells) - 5) if re.fullmatch(pattern, " ".join(cells[n : n + 6]))]
    if len(starts) != 1:
        return cells
    n = starts[0]
    return [*cells[:n], " ".join(cells[n : n + 3]), " ".join(cells[n + 3 : n + 6]), *cells[n + 6 :]]


class _HeaderCandidate(NamedTuple):
    """A line that could be the header. Candidates rank by these fields, in this order."""

    agrees_with_next_row: bool
    is_uncommented: bool
    has_delimiter: bool
    # The first of the plain lines is the best, and the last of the comments.
    precedence: int
    record: int
    delimiter: str
    names: list[str]


def _find_header(
    records: list[tuple[int, str]], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]] | None:
    """The best header's index among the records, its delimiter and its names, if there is one."""
    candidates = []
    data = [
        n
        for n, (_, line) in enumerate(records)
        if not _COMMENT.match(line) and re.search(r"\d", line)
    ]
    for index, (_, line) in enumerate(records[:_HEADER_LINES]):
        following = next((records[n][1] for n in data if n > index), None)
        mark = _COMMENT.match(line)
        uncommented = line[mark.end() :] if mark and '"' not in mark[0] else line
        for delimiter in _DELIMITERS:
            # A unit in brackets belongs to the name before it.
            bare = re.sub(r" +(?=[\[(])", "", uncommented) if delimiter == " " else uncommented
            names = _cells(bare, delimiter)
            if len(names) > 1 and is_header(names):
                width = len(_cells(following, delimiter)) if following else len(names)
                is_split = delimiter == " " and width == len(names) + _SPLIT_CELLS
                candidate = _HeaderCandidate(
                    agrees_with_next_row=width == len(names) or is_split,
                    is_uncommented=not mark,
                    has_delimiter=delimiter != " ",
                    precedence=index if mark else -index,
                    record=index,
                    delimiter=delimiter,
                    names=names,
                )
                candidates.append(candidate)
                break
    if not candidates:
        return None
    best = max(candidates)
    if best.agrees_with_next_row or best.is_uncommented:
        return best.record, best.delimiter, best.names
    return None


def _delimiter_of(lines: list[str]) -> str:
    """The delimiter of a text with no header, by its last row. A decimal comma is not one."""
    last = next((line for line in reversed(lines) if not _COMMENT.match(line)), "")
    if re.search(r"\d,\d+\s+[-+−]?\d+,\d", last) and not re.search(r"[\t;|]", last):
        return " "
    return next((delimiter for delimiter in _DELIMITERS if delimiter in last.strip()), " ")
