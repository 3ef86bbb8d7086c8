"""What a user should know about a season's calibration before trusting its light curves."""

import logging
from collections.abc import Sequence

import numpy as np

from aztecfilt.epochs.chance import VARIABLE_CHANCE
from aztecfilt.epochs.curves import Curves
from aztecfilt.epochs.gains import GROSS_GAIN
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.season import Season

log = logging.getLogger(__name__)

_BRIGHTEST = 10  # sources. In no real field do most of so many vary.


def warn_of_epochs(season: Season) -> None:
    comparison = season.comparison
    for each, gain, is_good in zip(season.maps, season.gains[0], comparison.is_good, strict=True):
        if not is_good:
            log.warning(
                "%s does not show the sources that the other epochs do, so its fluxes are NaN; "
                "check its WCS and its sign, or leave it out",
                each.member.source,
            )
        elif not 1 / GROSS_GAIN < gain < GROSS_GAIN:
            log.warning(
                "%s shows the sources %.3g times as bright as the other epochs do, which is "
                "corrected; check its unit and its calibration",
                each.member.source,
                gain,
            )


def about_gains(
    season: Season, curves: Curves, names: Sequence[str], settings: Settings
) -> list[str]:
    """A note if the sources are too few to give the gains, or a warning if that hides a change."""
    gains = season.comparison.gains
    if settings.trust_calibration or not np.isfinite(curves.mean).any():
        return []
    if np.median(gains.error[season.comparison.is_good]) < gains.prior / 2:
        return []
    remedy = "pass --trust-calibration if the maps' own flux scales are good"
    weight = np.nan_to_num(curves.mean / curves.mean_error) ** 2
    is_hidden = (curves.chance_if_trusted < VARIABLE_CHANCE) & ~curves.is_variable
    if not is_hidden.any():
        note = (
            "the field has too few other sources to tell the brightest one's change from a change "
            f"of gain, so the errors allow {gains.prior:.1%} for each gain; {remedy}"
        )
        return [note] if 2 * weight.max() > weight.sum() else []
    row = int(np.argmax(weight * is_hidden))
    log.warning(
        "%s changes by %.0f%% rms, but the field has too few other sources to tell that from a "
        "change of gain, so its errors allow for one and it is not flagged; %s",
        names[row],
        100 * abs(curves.modulation[row]),
        remedy,
    )
    return []


def warn_if_most_vary(curves: Curves) -> None:
    brightest = np.argsort(-curves.mean / curves.mean_error)[:_BRIGHTEST]
    if 2 * (count := curves.is_variable[brightest].sum()) > _BRIGHTEST:
        log.warning(
            "%d of the %d brightest sources vary, which suggests that the maps differ in band, "
            "beam or calibration; check the table EPOCHS, and leave out any odd map",
            count,
            len(brightest),
        )
