"""The rows of the joint catalog, for the sources of one window."""

from collections.abc import Sequence

import numpy as np

from aztecfilt.catalog.entries import describe
from aztecfilt.catalog.flags import Flag
from aztecfilt.catalog.fluxes import measure
from aztecfilt.catalog.position_errors import BlendShift, with_shift
from aztecfilt.fitting.sources import POSITION
from aztecfilt.model.images import Floats, Integers, Mask, Rows
from aztecfilt.model.records import SIZE
from aztecfilt.multiband.joint_fit import JointFit
from aztecfilt.multiband.joint_search import JointSearch
from aztecfilt.reduction.bright_fit import CLEANING_SNR

_OF_ANY_BAND = Flag.BLENDED | Flag.NEAR_EDGE | Flag.RESOLVED | Flag.NOT_CONVERGED


def entry_type(bands: int) -> np.dtype:
    """Positions and their errors are in joint pixels. An absent band has NaN and `Flag.OFF_MAP`."""
    plain = ("x", "y", "position_error", "match_radius", "snr", "coverage", "false_probability")
    each = (("flux", float), ("flux_error", float), ("size", SIZE), ("band_flags", np.int16))
    return np.dtype(
        [
            *((name, float) for name in plain),
            ("flags", np.int16),
            *((*own, (bands,)) for own in each),
        ]
    )


def joint_entries(
    search: JointSearch, joint: JointFit, used: Mask, shifts: Sequence[BlendShift]
) -> Rows:
    """With x and y in the window. `used` marks the bands that it has, among all.

    `shifts` are those of all the bands, by flux and in joint pixels.
    """
    rows, covariance = (
        np.zeros(len(joint), entry_type(len(used))),
        joint.covariance(true_weights=True),
    )
    rows["flux"] = rows["flux_error"] = rows["size"] = np.nan
    rows["x"], rows["y"], rows["band_flags"] = joint.x, joint.y, Flag.OFF_MAP
    for band, column in enumerate(np.flatnonzero(used).tolist()):
        view, fit, present = joint.views[band], joint.fits[band], joint.present[:, band]
        own, factor = (
            describe(view.window, fit, measure(fit, joint.in_band(covariance, band))),
            view.band.flux_factor,
        )
        for name in ("total", "total_error"):
            own["size"][name] *= factor
        rows["flux"][present, column] = own["amplitude"] * factor
        rows["flux_error"][present, column] = own["error"] * factor
        rows["size"][present, column], rows["band_flags"][present, column] = (
            own["size"],
            own["flags"],
        )
        rows["coverage"][present] = np.maximum(rows["coverage"][present], own["coverage"])
    errors = np.where(joint.present, rows["flux_error"][:, used], np.inf)
    snr, widths = (
        np.nan_to_num(rows["flux"][:, used]) / errors,
        [view.band.beam.fwhm for view in joint.views],
    )
    rows["snr"] = search.significance(joint, snr, errors)
    rows["flags"] = _flags(rows["band_flags"][:, used], snr, np.argsort(widths, kind="stable"))
    # The fit takes the bands as independent. What they share moves a source alike in all of them.
    say = snr / widths
    shared = np.einsum("na,ab,nb->n", say, search.covariances.deepest, say)
    shared /= np.maximum((say**2).sum(axis=1), 1e-30)
    variance = np.trace(covariance[:, 0, POSITION, 0, POSITION], axis1=1, axis2=2) / 2
    # The same galaxies blend in every band, so their shifts are averaged as the positions are.
    shares = say**2 / np.maximum((say**2).sum(axis=1, keepdims=True), 1e-30)
    added = np.zeros((2, len(rows)))
    for share, column in zip(shares.T, np.flatnonzero(used).tolist(), strict=True):
        added += share * shifts[column].at(np.nan_to_num(rows["flux"][:, column]))
    fit_error = np.sqrt(np.abs(variance) * shared)
    rows["position_error"], rows["match_radius"] = with_shift(fit_error, added)
    return rows


def _flags(flags: Integers, snr: Floats, by_width: Integers) -> Integers:
    """Blends, edges and sizes count in any band, and the rest in the sharpest that shows it."""
    flags, snr = flags[:, by_width], snr[:, by_width]
    judge = np.minimum(np.where(flags == Flag.OFF_MAP, -np.inf, snr), CLEANING_SNR).argmax(axis=1)
    anywhere = np.bitwise_or.reduce(flags, axis=1) & _OF_ANY_BAND
    return (
        anywhere | flags[range(len(flags)), judge] | Flag.POOR_FIT * (anywhere & Flag.RESOLVED > 0)
    )
