"""psf.fits, and the same HDU inside later products."""

import numpy as np

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.opening import OpenField
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.same_field import check_same_field, pick_hdu
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.records import Psf
from aztecfilt.preparation.template import supplied_psf
from aztecfilt.runtime.planes import read


def stamp_cards(shape: tuple[int, ...], grid: PixelGrid) -> dict[str, object]:
    """A WCS of offsets from a stamp's middle pixel."""
    header: dict[str, object] = {}
    for axis, name in enumerate(("XOFFSET", "YOFFSET"), 1):
        header[f"CTYPE{axis}"] = (name, "towards east" if axis == 1 else "towards north")
        header |= {f"CUNIT{axis}": "deg", f"CRVAL{axis}": 0.0}
        header[f"CRPIX{axis}"] = shape[-axis] // 2 + 1.0
        header |= {f"CD{axis}_{j + 1}": grid.matrix[axis - 1, j] / 3600 for j in (0, 1)}
    return header


def write_psf(writer: FitsWriter, psf: Psf, grid: PixelGrid) -> None:
    header = stamp_cards(psf.image.shape, grid) | {
        "ORIGIN": (psf.origin, "where the template came from"),
        "FWHM": (psf.shape.fwhm * grid.size, "[arcsec] of a Gaussian through its core"),
        "BEAMAREA": (psf.solid_angle, "[arcsec2] turns brightness into flux"),
        "SYMERR": (psf.symmetrization_error, "relative flux change from symmetrizing"),
        "COVXX": (psf.shape.covariance[0, 0], "[pixel2] covariance of that Gaussian"),
        "COVXY": psf.shape.covariance[0, 1],
        "COVYY": psf.shape.covariance[1, 1],
    }
    writer.image("PSF", psf.image.astype(float), header)


def read_psf(reader: Reader, argument: str, opened: OpenField) -> Psf:
    file, hdu = pick_hdu(reader, argument, "psf", "is_image")
    check_same_field(file.primary, opened, argument, "psf")
    if cards := wcs_cards(hdu.cards, file.primary):
        size = Coordinates(cards, hdu.shape[-2:], hdu.label).grid.size
        wanted = opened.field.grid.size
        # A stored template of a synthesis map may be sized at the map's middle.
        if min(abs(size / side - 1) for side in (wanted, opened.field.grid.sky_area**0.5)) > 0.01:
            raise AztecfiltError(
                f"{hdu.label} has pixels of {size:.4g} arcsec but the map's are {wanted:.4g}; "
                "pass it as --kernel or --beam to have it resampled"
            )
    image = read(hdu.plane()).astype(float)
    return supplied_psf(opened.field, image, hdu.label, hdu.cards.number("BEAMAREA"))


def psf_in(product: Product) -> Psf:
    template = product.hdu("PSF")
    xx, xy, yy = (product.number(f"COV{axes}", "PSF") for axes in ("XX", "XY", "YY"))
    return Psf(
        read(template.plane()).astype(float),
        BeamShape(np.array([[xx, xy], [xy, yy]])),
        product.number("BEAMAREA", "PSF"),
        template.cards.text("ORIGIN"),
        template.cards.number("SYMERR"),
    )
