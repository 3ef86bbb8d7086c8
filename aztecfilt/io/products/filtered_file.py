"""filtered.fits."""

from aztecfilt.filtering.filtered_maps import Filtered, noise_in_pieces
from aztecfilt.io.fitsfiles.hdus import StoredRealizations
from aztecfilt.io.fitsfiles.writer import FitsWriter, Postponed
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.bright_table import bright_in, write_bright
from aztecfilt.io.products.filter_model import cube_cards, read_model, write_maps, write_model
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.sector_tables import read_sectors, write_sectors
from aztecfilt.runtime.workspace import Workspace


def filtered_cards(filtered: Filtered) -> History:
    return {
        "DERR": (filtered.denominator_error, "largest measured relative error of D"),
        "ZEROLEV": (filtered.observation.offset, "level subtracted, in the map's unit"),
        "METHOD": (filtered.filter.method, "optimal, or matched (filter B)"),
        "NSECTORS": (len(filtered.sectors) or 1, "parts that have their own noise model"),
    }


def write_filtered(
    descriptor: int,
    filtered: Filtered,
    sky: Sky,
    history: History,
    workspace: Workspace,
    later: Postponed | None = None,
) -> None:
    writer = FitsWriter(descriptor, identity("filtered") | history, later)
    write_maps(writer, filtered, sky)
    if noise := filtered.noise:
        header = {**sky.coordinates.cards, "BUNIT": sky.unit.fits or None}
        shape = (len(noise), *filtered.signal.shape)
        pieces = noise_in_pieces(filtered, workspace)
        writer.cube("NOISE", shape, filtered.signal.dtype, pieces, cube_cards(header))
    write_model(writer, filtered, sky)
    write_bright(writer, filtered.bright)
    write_sectors(writer, filtered.sectors, sky.coordinates)


def read_filtered(product: Product) -> Filtered:
    noise = StoredRealizations([product.hdu("NOISE")]) if product.number("NREAL") else None
    return Filtered(
        *read_model(product),
        product.plane("SIGNAL"),
        product.plane("COVERAGE"),
        product.number("DERR"),
        noise,
        bright_in(product.file),
        sectors=read_sectors(product.file, product.plane("DENOM"), product.plane("COVERAGE")),
    )
