"""DS9 region files, for masks and for lists of positions.

The library `regions` reads each shape's numbers. Given a whole file, it would skip what it cannot
read, turn a name such as 007 into a number, and miss `background`. So the file is split here.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from aztecfilt.model.errors import AztecfiltError

_PIXEL_SYSTEMS = ("image", "physical")
_SKY_SYSTEMS = ("icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic")
# These mark neither a place nor an area.
_DRAWINGS = ("text", "vector", "ruler", "compass", "projection", "line", "segment")
# How many numbers each shape may have. Further pairs of sizes make rings.
_MANY = 10**9
_NUMBERS = {
    "point": range(2, 3),
    "circle": range(3, 4),
    "annulus": range(4, _MANY),
    "ellipse": range(5, _MANY, 2),
    "box": range(5, _MANY, 2),
    "polygon": range(6, _MANY, 2),
    "panda": range(8, 9),
    "epanda": range(10, 12),
    "bpanda": range(10, 12),
}
_QUOTED = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
_STATEMENT = re.compile(rf"(?:=\s*(?:{_QUOTED})|[^;])+")
_PROPERTY = re.compile(rf"(\w+)(?:\s*=\s*({_QUOTED}|\S+))?")
_SHAPE = re.compile(r"([-+]?)\s*(?:[a-z]+\s+(?=point))?([a-z]+)(.*)")
_FIRST_SIGN = re.compile(
    r"^#\s*Region file format"
    r"|^\s*(?:\w+\s*;\s*)?[-+]?(?:\w+ )?"
    r"(?:(?:circle|point|ellipse|box|annulus|[eb]?panda)\s*[( ]|(?i:circle|point|ellipse|box)\()"
    r"\s*[-+\d]",
    re.MULTILINE,
)
_CORNER = re.compile(r"^#\s*INX0\s*=\s*(\d+)[\s,]+INY0\s*=\s*(\d+)", re.MULTILINE | re.IGNORECASE)


@dataclass(frozen=True)
class Shape:
    """One shape as it was written. `place` names its file and line."""

    place: str
    system: str
    kind: str
    numbers: tuple[str, ...]
    name: str
    is_included: bool
    is_background: bool

    @property
    def is_on_sky(self) -> bool:
        return self.system in _SKY_SYSTEMS

    def regions(self) -> list[Any]:
        """As the library's objects, one for each ring. Pixels count from 0."""
        if "panda" in self.kind:
            raise self.fault("is not supported", "draw a polygon in its place")
        return self._parsed(self.kind, self.numbers)

    def centre(self) -> Any:
        """A SkyCoord or a PixCoord."""
        if self.kind == "polygon":
            raise self.fault("has no centre", "mark the target with a circle or a point")
        return self._parsed("point", self.numbers[:2])[0].center

    def fault(self, cause: str, remedy: str) -> AztecfiltError:
        return _fault(self.place, f"its {self.kind} {cause}", remedy)

    def _parsed(self, kind: str, numbers: tuple[str, ...]) -> list[Any]:
        from regions import Regions

        system = self.system if self.is_on_sky else "image"
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                found = Regions.parse(f"{system}\n{kind}({','.join(numbers)})", format="ds9")
                reason = str(caught[0].message) if caught else "no reason given"
            except (ValueError, TypeError, LookupError) as error:
                found = []
                reason = str(error)
        if not len(found):
            raise self.fault(f"is unreadable in {self.system}: {reason}", "mend or delete it")
        return list(found)


def _fault(place: str, cause: str, remedy: str) -> AztecfiltError:
    return AztecfiltError(f"cannot use the regions in {place} ({cause}); {remedy}")


def holds_regions(text: str) -> bool:
    return bool(_FIRST_SIGN.search(text))


def corner_comment(x0: int, y0: int) -> str:
    """Says at which of the whole map's pixels a text file's own pixels start."""
    return f"# INX0={x0} INY0={y0}"


def corner_cards(text: str) -> dict[str, int]:
    """What a `corner_comment` says, as the cards of a table. Empty if the text has none."""
    found = _CORNER.search(text)
    return {"INX0": int(found[1]), "INY0": int(found[2])} if found else {}


def read_shapes(path: str, text: str) -> list[Shape]:
    """All but the labels and rulers, or an error that names the line."""
    shapes = []
    system = ""
    defaults: dict[str, str] = {}
    composite: dict[str, str] = {}
    for place, statement in _statements(path, text):
        body, _, comment = statement.partition("#")
        body = body.strip().lower().replace("−", "-")
        if body.startswith("global"):
            defaults |= _properties(statement)
        elif (body or comment.strip()).startswith("composite"):
            composite = _properties(statement.partition("||")[2])
        elif body in _SKY_SYSTEMS + _PIXEL_SYSTEMS:
            system = body
        else:
            own = defaults | {"include": "1"} | composite | _properties(comment)
            shapes += _shape(place, system, body, own)
            composite = composite if "||" in body else {}
    return shapes


def _statements(path: str, text: str) -> Iterator[tuple[str, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        for statement in map(str.strip, _STATEMENT.findall(line)):
            if statement.startswith("#") and not re.match(r"# composite\(", statement):
                break
            if statement:
                yield f"{path}, line {number}", statement


def _properties(text: str) -> dict[str, str]:
    found = {}
    for key, value in _PROPERTY.findall(text):
        found[key.lower()] = value[1:-1] if re.fullmatch(_QUOTED, value) else value or "1"
    if "background" in found:
        found["source"] = "0" if found["background"] == "1" else "1"
    return found


def _shape(place: str, system: str, body: str, properties: dict[str, str]) -> list[Shape]:
    """One, or none for a drawing."""
    sign, kind, rest = match.groups() if (match := _SHAPE.fullmatch(body)) else ("", "", "")
    if kind in _DRAWINGS:
        return []
    if kind not in _NUMBERS:
        raise _fault(
            place,
            f"{body[:40]!r} is no shape or system that can be read",
            "save circles, ellipses, boxes, polygons or points from DS9, in fk5, icrs, galactic "
            "or image",
        )
    if not system:
        raise _fault(place, "no coordinate system comes before it", "add a line fk5, or image")
    numbers = re.findall(r"[^\s,()|]+", rest)
    if kind in ("ellipse", "box") and len(numbers) == 4:
        numbers.append("0")  # The angle is optional.
    if len(numbers) not in _NUMBERS[kind] or not all(re.search(r"\d", n) for n in numbers):
        raise _fault(place, f"{rest.strip()[:60]!r} does not describe a {kind}", "mend that line")
    is_included = sign != "-" and properties["include"] != "0"
    is_background = properties.get("source") == "0"
    name = properties.get("text", "").strip()
    return [Shape(place, system, kind, tuple(numbers), name, is_included, is_background)]
