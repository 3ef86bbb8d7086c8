"""`photometry` of a result in several bands."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.table import Column

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import Positions
from aztecfilt.io.maps.common_grid import pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import readable
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats

# These are the same in every band.
_SHARED = ("group",)


@dataclass(frozen=True, eq=False)
class StoredBands:
    """A joint catalog's grid, and each band's product and pointing offset (east, north)."""

    sky: Sky
    products: dict[str, Product]
    offsets: Floats

    @classmethod
    def open(cls, reader: Reader, folder: Path) -> "StoredBands | None":
        """None if the folder holds the result of one band."""
        if not (folder / "catalog.fits").exists():
            return None
        file = reader.open(folder / "catalog.fits")
        if file.primary.text("AZKIND") == "merged":
            raise AztecfiltError(f"{folder} holds several fields; give the subfolder of one")
        if not (tables := file.named("BANDS")):
            return None
        rows, image = tables[0].columns(), file.named("RESIDUAL")[0]
        names = [str(readable(str(name).strip())) for name in rows["band"].astype(str)]
        products = {
            name: Product.open(reader, str(folder / name / "calibrated.fits"), "calibrated")
            for name in names
        }
        grid = Coordinates(wcs_cards(image.cards, file.primary), image.shape, image.label)
        none = np.zeros(len(names))
        offsets = np.c_[rows.get("offset_east", none), rows.get("offset_north", none)]
        return cls(replace(products[names[0]].sky, coordinates=grid), products, offsets)

    def places(self, joint: Positions, align: bool) -> dict[str, Positions]:
        """Where each band shows the sources at these pixels of the joint grid."""
        grid, found = self.sky.coordinates, {}
        for (name, product), offset in zip(self.products.items(), self.offsets, strict=True):
            dx, dy = np.linalg.solve(grid.grid.matrix, offset) * align
            x, y = np.full((2, len(joint.x)), np.nan)
            if (known := np.isfinite(joint.x + joint.y)).any():
                to_band = pixel_map(grid, product.sky.coordinates)
                x[known], y[known] = to_band(joint.x[known] + dx, joint.y[known] + dy)
            found[name] = replace(joint, x=x, y=y)
        return found


def side_by_side(bands: dict[str, Iterable[Column]]) -> list[Column]:
    """Each band's columns, with its name after theirs."""
    columns: dict[str, Column] = {}
    for band, own in bands.items():
        for each in own:
            name = each.name if each.name in _SHARED else f"{each.name}_{band}"
            columns.setdefault(name, Column(each, name))
    return list(columns.values())
