"""The columns of the tables that we write."""

import re

from astropy.table import Column
from numpy.typing import ArrayLike


def column(
    name: str, values: ArrayLike, unit: str = "", description: str = "", format: str | None = None
) -> Column:
    """`format` rounds the values for people; files keep every digit."""
    return Column(values, name, unit=unit or None, description=description or None, format=format)


def unit_of(values: Column) -> str:
    return "" if values.unit is None else str(values.unit)


def one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", str(text))


def cells(values: Column) -> list[str]:
    form = values.format or ""
    texts = [format(value, form) for value in values.tolist()]
    return texts if values.dtype.kind in "iuf" else [one_line(text) for text in texts]
