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
    """A row of the joint catalog.

    Positions and their errors are in joint pixels. An absent band has NaN and `Flag.OFF_MAP`.
    """
    return np.dtype(
        [
            ("x", float),
            ("y", float),
            ("position_error", float),
            ("match_radius", float),
            ("snr", float),
            ("coverage", float),
            ("false_probability", float),
            ("flags", np.int16),
            ("flux", float, (bands,)),
            ("flux_error", float, (bands,)),
            ("size", SIZE, (bands,)),
            ("band_flags", np.int16, (bands,)),
        ]
    )


def joint_entries(
    search: JointSearch, joint: JointFit, used: Mask, shifts: Sequence[BlendShift]
) -> Rows:
    """A row for each source of the fit, with x and y in the window.

    `used` marks which of all the bands the window has. `shifts` are those of all the bands, by
    flux and in joint pixels.
    """
    rows = np.zeros(len(joint), entry_type(len(used)))
    covariance = joint.covariance(true_weights=True)
    rows["flux"] = rows["flux_error"] = rows["size"] = np.nan
    rows["x"] = joint.x
    rows["y"] = joint.y
    rows["band_flags"] = Flag.OFF_MAP
    for band, column in enumerate(np.flatnonzero(used).tolist()):
        view = joint.views[band]
        fit = joint.fits[band]
        present = joint.present[:, band]
        own = describe(view.window, fit, measure(fit, joint.in_band(covariance, band)))
        factor = view.band.flux_factor
        for name in ("total", "total_error"):
            own["size"][name] *= factor
        rows["flux"][present, column] = own["amplitude"] * factor
        rows["flux_error"][present, column] = own["error"] * factor
        rows["size"][present, column] = own["size"]
        rows["band_flags"][present, column] = own["flags"]
        rows["coverage"][present] = np.maximum(rows["coverage"][present], own["coverage"])
    errors = np.where(joint.present, rows["flux_error"][:, used], np.inf)
    snr = np.nan_to_num(rows["flux"][:, used]) / errors
    widths = [view.band.beam.fwhm for view in joint.views]
    rows["snr"] = search.significance(joint, snr, errors)
    rows["flags"] = _flags(rows["band_flags"][:, used], snr, np.argsort(widths, kind="stable"))
    # A band's weight in a position is (S/N / FWHM)². The fit takes the bands as independent, but
    # the noise that they share moves a source alike in all of them, which inflates its variance.
    root_weight = snr / widths
    inflation = np.einsum("na,ab,nb->n", root_weight, search.covariances.deepest, root_weight)
    inflation /= np.maximum((root_weight**2).sum(axis=1), 1e-30)
    variance = np.trace(covariance[:, 0, POSITION, 0, POSITION], axis1=1, axis2=2) / 2
    # The same galaxies blend in every band, so their shifts are averaged as the positions are.
    shares = root_weight**2 / np.maximum((root_weight**2).sum(axis=1, keepdims=True), 1e-30)
    added = np.zeros((2, len(rows)))
    for share, column in zip(shares.T, np.flatnonzero(used).tolist(), strict=True):
        added += share * shifts[column].at(np.nan_to_num(rows["flux"][:, column]))
    fit_error = np.sqrt(np.abs(variance) * inflation)
    rows["position_error"], rows["match_radius"] = with_shift(fit_error, added)
    return rows


def _flags(flags: Integers, snr: Floats, by_width: Integers) -> Integers:
    """One set of flags for each source, from its bands'.

    Those in `_OF_ANY_BAND` are set if any band has them. The others come from the sharpest band
    in which the source is bright, or else from the band of highest S/N.
    """
    flags = flags[:, by_width]
    snr = np.where(flags == Flag.OFF_MAP, -np.inf, snr[:, by_width])
    best_band = np.minimum(snr, CLEANING_SNR).argmax(axis=1)
    anywhere = np.bitwise_or.reduce(flags, axis=1) & _OF_ANY_BAND
    poor_fit = np.where(anywhere & Flag.RESOLVED, Flag.POOR_FIT, 0)
    return anywhere | flags[range(len(flags)), best_band] | poor_fit
