"""What each flag is called, and what it means for someone who uses the entry."""

from aztecfilt.catalog.flags import Flag

# A page lists an entry's flags in this order, so those that matter most come first.
FLAG_MEANINGS: dict[Flag, tuple[str, str]] = {
    Flag.RESOLVED: ("resolved", "it is wider than the beam, so use its total flux"),
    Flag.ENVELOPE: ("has an envelope", "flux lies around it that its total does not hold"),
    Flag.NO_MODEL_FITS: ("no model fits", "its total flux and its size are rough"),
    Flag.NOT_CONVERGED: ("not converged", "the fit stopped while the entry could still move"),
    Flag.POOR_FIT: ("not a point", "a point's flux is less certain than its error says"),
    Flag.VARIABLE: ("variable", "it differs between the epochs by more than their errors allow"),
    Flag.ON_RIDGE: ("on a ridge", "it may be part of a scan stripe or a filament"),
    Flag.NEAR_BRIGHT: ("near a bright source", "one ten times brighter lies within 5 beams"),
    Flag.NEAR_EDGE: ("near an edge", "it lies within about a beam of an edge or a hole"),
    Flag.DEBOOSTED_TO_ZERO: ("deboosts to zero", "the number counts allow it to have no flux"),
    Flag.OFF_MAP: ("off the map", "the map does not cover this position"),
    Flag.DUPLICATE: ("duplicate", "it repeats an earlier row of a list of positions"),
    Flag.BLENDED: ("blended", "another source lies within 2 beams"),
}
