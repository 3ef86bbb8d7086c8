"""An open map product, whose missing parts are reported as damage."""

from dataclasses import dataclass

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader, split_selector
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.io.products.provenance import History, check_kind, inherited, readable, recorded_unit
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Plane
from aztecfilt.runtime.planes import DerivedPlane


def damaged(file: FitsFile, what: str) -> AztecfiltError:
    return AztecfiltError(f"{file.path} is damaged or truncated: {what}; make it again")


def needed_hdu(file: FitsFile, name: str) -> Hdu:
    if not (found := file.named(name)):
        raise damaged(file, f"it has no {name} HDU")
    return found[0]


@dataclass(frozen=True, eq=False)
class Product:
    """An open map product. Its planes stay on disk until they are read."""

    file: FitsFile

    @classmethod
    def open(cls, reader: Reader, argument: str, kind: str) -> "Product":
        file = reader.open(split_selector(argument)[0])
        command = {"filtered": "filter", "calibrated": "calibrate"}[kind]
        check_kind(file, kind, f"make one with `aztecfilt {command}`")
        return cls(file)

    def hdu(self, name: str) -> Hdu:
        return needed_hdu(self.file, name)

    def plane(self, name: str) -> Plane:
        stored = self.hdu(name).plane()
        if stored.shape != self.hdu("SIGNAL").shape:
            raise damaged(self.file, f"its {name} and SIGNAL differ in shape")
        return DerivedPlane(lambda values: values, stored.dtype, stored)

    def number(self, keyword: str, name: str | None = None) -> float:
        value = (self.hdu(name).cards if name else self.file.primary).number(keyword)
        if value is None:
            raise damaged(self.file, f"it has no {keyword} card")
        return value

    @property
    def history(self) -> History:
        return inherited(self.file.primary)

    @property
    def sky(self) -> Sky:
        signal = self.hdu("SIGNAL")
        primary = self.file.primary
        if not (cards := wcs_cards(signal.cards, primary)):
            raise damaged(self.file, "it has no WCS")
        unit = recorded_unit(self.file)
        target = str(readable(primary.text("OBJECT")))
        return Sky(Coordinates(cards, signal.shape, signal.label), unit, target)
