"""The field.fits of a coadd."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from aztecfilt.catalog.sizes import ellipses
from aztecfilt.coadding.coadd import Coadd
from aztecfilt.coadding.screening import Status
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.outputs import Sink
from aztecfilt.io.products.filter_model import cube_cards
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.psf_file import stamp_cards
from aztecfilt.model.images import Rows


def inputs_table(rows: Rows, sources: Sequence[str], sky: Sky) -> Table:
    unit = sky.unit.fits
    return Table(
        [
            column("map", np.array(sources, str)),
            column("weight", rows["weight"], "", "share of the coadd's total", ".3f"),
            column("depth", rows["depth"], unit, "1 sigma of a point, where deep", ".3g"),
            column("zero_level", rows["level"], unit, "subtracted", ".3g"),
            column("offset_east", rows["east"], "arcsec", "of its sources", ".2f"),
            column("offset_north", rows["north"], "arcsec", "of its sources", ".2f"),
            column("offset_err", rows["offset_error"], "arcsec", "1 sigma per axis", ".2f"),
            column("aligned", rows["aligned"], "", "the offset was removed"),
            column("resampled", rows["resampled"], "", "it was not on the coadd's pixels"),
            column("flux_scale", rows["scale"], "", "of its sources; not corrected", ".3f"),
            column("flux_scale_err", rows["scale_error"], "", "1 sigma", ".3f"),
            column("shared", rows["shared"], "", "bright sources shared with other maps"),
            column("status", rows["status"], "", "used, or why it was left out"),
        ]
    )


def write_coadd(
    descriptor: Sink,
    coadd: Coadd,
    inputs: Table,
    fingerprints: Sequence[int],
    sky: Sky,
    history: History,
) -> None:
    grid = sky.coordinates.grid
    wcs = sky.coordinates.cards
    noise = coadd.jackknives
    count = len(coadd.stack) if noise.are_measurable else 0
    shape = ellipses(coadd.beam.extent[None], np.zeros((1, 3, 3)), grid)
    beam = {
        "BMAJ": (shape["major"][0] / 3600, "[deg] of the kernel"),
        "BMIN": shape["minor"][0] / 3600,
        "BPA": shape["angle"][0],
    }
    summary = {
        "OBJECT": sky.target or None,
        "NINPUTS": (int(np.sum(inputs["status"] == Status.USED)), "maps in the coadd"),
        "MADESHAR": (noise.made_share if count else None, "share of NOISE that is simulated"),
    }
    writer = FitsWriter(descriptor, identity("field") | summary | history | beam)
    unit = {"BUNIT": sky.unit.fits or sky.unit.text or None}
    writer.image("SIGNAL", coadd.signal, {**wcs, **unit, **beam})
    writer.image("COVERAGE", coadd.coverage, {**wcs, "BUNIT": sky.unit.inverse_square or None})
    writer.image(
        "KERNEL",
        coadd.kernel,
        stamp_cards(coadd.kernel.shape, grid) | {"ORIENTED": (True, "it is not to be symmetrized")},
    )
    if count:
        pieces = ((n, box, values.astype(float) * coadd.scale) for n, box, values in noise.pieces())
        writer.cube(
            "NOISE", (count, *noise.shape), coadd.dtype, pieces, cube_cards({**wcs, **unit})
        )
    writer.table("INPUTS", inputs, {})
    writer.table(
        "MARKS", Table([column("mark", np.array(fingerprints, np.int64), "", "of a map")]), {}
    )
