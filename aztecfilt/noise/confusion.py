"""The even sky: confusion, the CMB, and all else that passes the beam and is alike everywhere."""

from dataclasses import dataclass

from aztecfilt.noise.term import Term


@dataclass(frozen=True, eq=False)
class Confusion(Term):
    is_instrumental = False
    label = "Sky, against the deep pixels"
    column = "SKY_POWER"
    column_comment = "the sky's, beside POWER at weight 1"
