"""A header's values, read without trusting them."""

import math
import re
import warnings
from collections.abc import Iterator

from astropy.io import fits


class Cards:
    """A card is parsed only when it is asked for, so an illegal one elsewhere does no harm."""

    def __init__(self, header: fits.Header) -> None:
        self.header = header

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.header

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(keyword.upper() for keyword in self.header))

    def card(self, keyword: str) -> tuple[object, str]:
        """A card's value and comment. The value is None if it is missing or beyond repair."""
        if keyword not in self.header:
            return None, ""
        try:
            with warnings.catch_warnings(action="ignore"):
                card = self.header.cards[keyword]
                card.verify("silentfix+ignore")
                value = card.value if isinstance(card.value, str | int | float) else None
                return value, card.comment
        except (fits.VerifyError, ValueError):
            return None, ""

    @property
    def history(self) -> list[str]:
        return [str(line) for line in self.header.get("HISTORY", ())]

    def text(self, keyword: str) -> str:
        """A value as text, or "" if there is none. A comment left inside the quotes is cut off."""
        value = self.card(keyword)[0]
        return "" if value is None else re.split(r"\s{2,}/ ", str(value))[0].strip()

    def number(self, keyword: str) -> float | None:
        """A value as a finite number, even if it is in quotes, or else None."""
        try:
            value = float(self.text(keyword).upper().replace("D", "E"))
        except ValueError:
            return None
        return value if math.isfinite(value) else None
