"""How the pages of a result lead to each other."""

import enum

REPORT = "report.html"


class Parent(enum.Enum):
    """The page in the folder above a result's own."""

    JOINT = enum.auto()  # The result is one band of a field, and its folder has the band's name.
    INDEX = enum.auto()  # The result is one field of several.
