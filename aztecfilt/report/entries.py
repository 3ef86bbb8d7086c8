"""A catalog's entries as a report's script reads them: lists, with an item for each entry.

Numbers are rounded here, so that the page writes them as the other tables do.
"""

import math
from collections.abc import Sequence

import numpy as np
from astropy.table import Column, Table

from aztecfilt.catalog.flags import Flag
from aztecfilt.io.columns import cells, unit_of
from aztecfilt.io.maps.identity import wavelength_of
from aztecfilt.io.measurements import as_limit, position_decimals, with_error
from aztecfilt.io.products.quantities import limits
from aztecfilt.model.images import Floats
from aztecfilt.report.flag_meanings import FLAG_MEANINGS
from aztecfilt.report.verdict import SECURE


def band_label(name: str) -> str:
    """Such as `250 µm`, `150GHz` or `band long`."""
    if not wavelength_of(name):
        return f"band {name}"
    return f"{name} µm" if name.isdigit() else name


def entry_data(table: Table, bands: Sequence[str]) -> dict[str, object]:
    """`bands` are the names that end a joint catalog's columns. One band's catalog has none."""
    columns = [_column_data(column) for column in table.itercols()]
    errors = cells(table["pos_err"])
    decimals = {error: position_decimals(float(error)) for error in set(errors)}
    # The two coordinates follow `id` and `name`, under names that depend on the map.
    for data, column in zip(columns[2:4], table.columns[2:4].values(), strict=True):
        if unit_of(column) == "deg":
            data["cells"] = [
                f"{value:z.{decimals[error]}f}"
                for value, error in zip(column.tolist(), errors, strict=True)
            ]
    return {
        "count": len(table),
        "columns": columns,
        "secure": np.asarray(table["false_prob"] < SECURE, int).tolist(),
        "flags": table["flags"].tolist(),
        "bands": [_band_data(table, name) for name in bands or [""]],
        "flagMeanings": [
            {"bit": int(flag), "key": flag.name, "words": words, "meaning": meaning}
            for flag, (words, meaning) in FLAG_MEANINGS.items()
        ],
    }


def _column_data(column: Column) -> dict[str, object]:
    return {
        "name": column.name,
        "unit": unit_of(column),
        "description": column.description or "",
        "cells": ["" if cell == "nan" else cell for cell in cells(column)],
    }


def _band_data(table: Table, name: str) -> dict[str, object]:
    """`flux` is the total. Only a non-detection has a `limit`, and a resolved one `asPoint`."""
    suffix = f"_{name}" if name else ""

    def values(column: str) -> Floats:
        return np.asarray(table[column + suffix])

    flux = values("flux_total")
    error = values("flux_total_err")
    # One band lists only what it detected, though the threshold may be low.
    limit = limits(table, "flux" + suffix) if name else np.full(len(table), np.nan)
    texts = [
        with_error(value, sigma) if math.isnan(most) else as_limit(most)
        for value, sigma, most in zip(flux.tolist(), error.tolist(), limit.tolist(), strict=True)
    ]
    as_point: list[str | None] = [None] * len(table)
    flags = np.asarray(table["flags" + suffix])
    for row in np.flatnonzero(flags & Flag.RESOLVED):
        as_point[row] = with_error(values("flux")[row], values("flux_err")[row])
    return {
        "name": name,
        "label": band_label(name) if name else "",
        "suffix": suffix,
        "microns": wavelength_of(name),
        "unit": unit_of(table["flux" + suffix]),
        "text": texts,
        "asPoint": as_point,
        "flux": _numbers(flux),
        "error": _numbers(error),
        "limit": _numbers(limit),
        "flags": flags.tolist(),
    }


def _numbers(values: Floats) -> list[float | None]:
    """Short enough to keep the page small. JSON has no NaN."""
    return [float(f"{value:.5g}") if math.isfinite(value) else None for value in values.tolist()]
