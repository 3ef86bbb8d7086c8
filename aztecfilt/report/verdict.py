"""What a run found, in sentences that the terminal and the report share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

SECURE = 0.01  # the false_prob under which an entry counts as secure


def tally(false_prob: ArrayLike) -> str:
    """How many entries are secure, and how many of the others are likely to be noise."""
    chance = np.asarray(false_prob)
    doubtful = chance[chance >= SECURE]
    secure, noise = len(chance) - len(doubtful), round(doubtful.sum())
    if not len(chance):
        return "nothing stands above the threshold"
    if not len(doubtful):
        return "all are secure" if secure > 1 else "it is secure"
    first = f"{secure or 'none'} {'are' if secure > 1 else 'is'} secure"
    if len(doubtful) == 1:
        which = f"{first}, and the other" if secure else "it"
        return f"{which} has a {min(doubtful[0], 0.99):.0%} chance of being noise"
    if noise == len(doubtful):
        return f"{first}, and {'the rest' if secure else 'all'} are likely to be noise"
    likely = f"about {noise}" if noise else "fewer than 1"
    others = f"the other {len(doubtful)}" if secure else f"the {len(doubtful)}"
    return f"{first}, and {likely} of {others} {'are' if noise > 1 else 'is'} likely to be noise"


def depth(header: Mapping[str, Any], unit: str) -> str:
    text = f"{header['DEPTH']:.3g} {unit or 'map units'} (1σ)"
    if (share := header.get("SKYSHARE")) is None:
        return text
    if header["LIMITED"] == "sky":
        limit = f"limited by its sky ({share:.0%} of the variance)"
        return f"{text}; {limit}, so more time would gain little"
    return f"{text}; limited by its depth, so more time would help"


def errors(header: Mapping[str, Any], warnings: int) -> str:
    if warnings:
        which = f"{warnings} warnings" if warnings > 1 else "warning"
        return f"read the {which} before you use the catalog"
    if header.get("RESCALED"):
        return "the errors were rescaled to the noise nearby, and are now calibrated"
    return "the errors are calibrated, and the noise follows its model"
