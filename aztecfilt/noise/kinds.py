"""The kinds of term that a noise model may have."""

from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.directions import Directions
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.term import Candidate, Term

# In the order in which they are tried. Each is fitted beside those that were admitted before it.
CANDIDATES: tuple[type[Candidate], ...] = (
    Confusion,
    Directions,
    Cirrus,
)
KINDS: tuple[type[Term], ...] = (Instrument, *CANDIDATES)
