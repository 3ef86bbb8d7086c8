"""Whether the errors hold at each coverage, in the words that a report prints."""

import math
from dataclasses import dataclass

from aztecfilt.catalog.checks import CHANCE_SIGMAS, WRONG_WIDTH
from aztecfilt.io.measurements import with_error
from aztecfilt.model.records import Verdict

GOOD_RANGE = f"{math.exp(-WRONG_WIDTH):.2f} to {math.exp(WRONG_WIDTH):.2f}"


@dataclass(frozen=True)
class WidthCheck:
    """The S/N's width in one range of coverage, after any rescaling."""

    coverage: str
    width: str
    judgement: str
    is_good: bool


def width_checks(verdict: Verdict) -> list[WidthCheck]:
    """They are judged by the rule that makes a run warn of its errors."""
    checks = []
    bins = zip(verdict.edges[:-1], verdict.edges[1:], *verdict.final, strict=True)
    for low, high, width, error in bins:
        if not width > 0:
            continue
        excess = abs(math.log(width)) - WRONG_WIDTH
        is_good = excess <= CHANCE_SIGMAS * error / width
        if not is_good:
            judgement = f"the errors are too {'small' if width > 1 else 'large'}"
        else:
            judgement = "good" if excess <= 0 else "too few beams to tell"
        coverage = f"{low:.0%} to {high:.0%}"
        checks.append(WidthCheck(coverage, with_error(width, error), judgement, is_good))
    return checks
