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

_LARGE_OFFSET = 0.5  # FWHM. A telescope seldom points so badly.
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


def warn_of_lone_offsets(season: Season) -> None:
    distance = np.hypot(*season.offsets.T) / season.fwhm
    if season.rests_on_one_source.any() and np.nanmax(distance) > _LARGE_OFFSET:
        log.warning(
            "%s was moved by %.1f arcsec to bring one source into line with the other maps; if "
            "that source itself moves, pass --no-align",
            season.maps[int(np.nanargmax(distance))].member.source,
            np.nanmax(distance) * season.fwhm,
        )


def about_gains(
    season: Season, curves: Curves, names: Sequence[str], settings: Settings
) -> list[str]:
    """A note if the sources are too few to give the gains, or a warning if that hides a change."""
    gains = season.comparison.gains
    if settings.trust_calibration or not np.isfinite(curves.mean).any():
        return []
    if not gains.is_unsure[season.comparison.is_good].any():
        return []
    remedy = "pass --trust-calibration if the maps' own flux scales are good"
    weight = np.nan_to_num(curves.mean / curves.mean_error) ** 2
    is_hidden = (curves.chance_if_trusted < VARIABLE_CHANCE) & (curves.chance >= VARIABLE_CHANCE)
    if not is_hidden.any():
        note = (
            "the field has too few other sources to tell the brightest one's change from a change "
            f"of gain, so the errors allow {gains.prior:.1%} for each gain; {remedy}"
        )
        is_lone = 2 * weight.max() > weight.sum() and np.mean(gains.is_unsure) > 0.5
        return [note] if is_lone else []
    row = int(np.argmax(weight * is_hidden))
    log.warning(
        "%s changes between the maps, but the field has too few other sources to tell that from a "
        "change of gain, so its errors allow for one and it is not flagged; %s",
        names[row],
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
