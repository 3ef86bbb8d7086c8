"""The catalog of several bands."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.upper_limits import LIMIT_IS, upper_limit
from aztecfilt.io.columns import column
from aztecfilt.io.maps.sky import Sky, galactic_columns
from aztecfilt.io.products.catalog_file import identity_columns, match_radius_column, tally_cards
from aztecfilt.io.products.provenance import History
from aztecfilt.multiband.bands import Band
from aztecfilt.multiband.joint_catalog import JointCatalog


def joint_table(catalog: JointCatalog, sky: Sky, fwhm: float, units: dict[str, str]) -> Table:
    """`fwhm` is the sharpest band's, in arcsec. `units` has each band's name and unit of flux."""
    rows = catalog.entries
    columns = [
        *identity_columns(sky, rows["x"], rows["y"], fwhm),
        column(
            "pos_err",
            rows["position_error"] * sky.coordinates.grid.size,
            "arcsec",
            "1 sigma per axis",
            ".2g",
        ),
        column("snr", rows["snr"], "", "of the bands together", ".1f"),
        column("false_prob", rows["false_probability"], "", "chance of being noise", ".2g"),
        column("flags", rows["flags"], "", "a sum of bits, which the manual lists"),
    ]
    for band, (name, unit) in enumerate(units.items()):
        columns += [
            column(f"flux_{name}", rows["flux"][:, band], unit, "flux of a fitted point", ".5g"),
            column(f"flux_err_{name}", rows["flux_error"][:, band], unit, "1 sigma", ".3g"),
        ]
    for band, (name, unit) in enumerate(units.items()):
        size = rows["size"][:, band]
        columns += [
            column(f"flux_total_{name}", size["total"], unit, "of a Gaussian, if resolved", ".5g"),
            column(f"flux_total_err_{name}", size["total_error"], unit, "1 sigma", ".3g"),
            column(f"size_major_{name}", size["major"], "arcsec", "deconvolved FWHM", ".3g"),
            column(f"size_minor_{name}", size["minor"], "arcsec", "deconvolved FWHM", ".3g"),
            column(f"size_pa_{name}", size["angle"], "deg", "east of north", ".0f"),
            column(f"flags_{name}", rows["band_flags"][:, band], "", "in this band alone"),
        ]
    limits = upper_limit(rows["flux"], rows["flux_error"])
    for band, (name, unit) in enumerate(units.items()):
        columns.append(column(f"flux_limit_{name}", limits[:, band], unit, LIMIT_IS, ".3g"))
    columns += galactic_columns(sky, rows["x"], rows["y"])
    columns.append(match_radius_column(rows["match_radius"] * sky.coordinates.grid.size))
    return Table(columns)


def joint_cards(catalog: JointCatalog, sky: Sky) -> History:
    return {
        "NBANDS": (len(catalog.spectrum), "bands"),
        "NTRIALS": (catalog.trials, "independent spectra tried"),
        **tally_cards(catalog.entries["false_probability"]),
        "NFALSE": (catalog.expected_false, "noise peaks expected above the threshold"),
        "AREA": (catalog.pixels * sky.coordinates.grid.sky_area / 3600**2, "[deg2] searched"),
    }


def bands_table(
    catalog: JointCatalog,
    bands: Sequence[Band],
    sources: Sequence[str],
    sky: Sky,
    units: dict[str, str],
) -> Table:
    size = sky.coordinates.grid.size
    rms = np.sqrt(catalog.covariance.diagonal())
    east, north = sky.coordinates.grid.matrix @ np.transpose([band.offset for band in bands])
    return Table(
        [
            column("band", np.array(list(units), str)),
            column("map", np.array(sources, str)),
            column("fwhm", [band.beam.fwhm * size for band in bands], "arcsec", "", ".3g"),
            column("unit", np.array(list(units.values()), str), "", "of the depths"),
            column(
                "depth", [band.depth for band in bands], "", "1 sigma in this band alone", ".3g"
            ),
            column(
                "joint_depth",
                catalog.depth * catalog.spectrum,
                "",
                "flux in this band at a joint S/N of 1",
                ".3g",
            ),
            *(
                column(f"correlation_{name}", values, "", "of the S/N maps", ".2f")
                for name, values in zip(units, catalog.covariance / np.outer(rms, rms), strict=True)
            ),
            # Adding 0 turns -0.0 into 0.0.
            column("offset_east", east + 0, "arcsec", "pointing offset that was removed", ".2f"),
            column("offset_north", north + 0, "arcsec", "", ".2f"),
        ]
    )
