"""DS9 region files, for masks and for lists of positions."""

import warnings
from typing import Any

# What the library raises on text that it cannot use.
REGION_ERRORS = (ValueError, TypeError, IndexError, KeyError)


def parse_regions(text: str) -> list[Any]:
    """All of them, or an error. The library alone would skip a bad one with only a warning."""
    from regions import Regions

    with warnings.catch_warnings(record=True, action="always") as caught:
        found = list(Regions.parse(text, format="ds9"))
    for each in caught or ():
        if "skipping" in str(each.message).lower():
            raise ValueError(str(each.message))
    return found
