"""The kinds of term that a noise model may have."""

from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.directions import Directions
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.term import Term

KINDS: tuple[type[Term], ...] = (
    Instrument,
    Confusion,
    Directions,
    Cirrus,
)
