"""An interferometer's image that was divided by its primary beam, which divides its noise too."""

from aztecfilt.io.instruments.generic import weighted_beside
from aztecfilt.io.instruments.layout import PRIMARY_BEAM, Place

# B.image.pbcor, B.pbcor, and the first Taylor term's B.image.tt0.pbcor or B.image.pbcor.tt0.
_CASA = r"(.*?)(?:[._-]image)?(?:\.tt0)?[._-]pbcorr?(?:\.tt0)?(?:[._-]image)?(?:\.tt0)?"
# B-image-pb is the corrected image, and no beam. One beam serves all Stokes parameters.
_WSCLEAN = r"(.*?)(-[IQUV])?-image-pb"

PBCOR = weighted_beside(
    "pbcor",
    PRIMARY_BEAM,
    Place(0, (_CASA, r"{}[._-]pb(?:\.tt0)?")),
    Place(0, (_CASA, r"{}\.tt0\.pb")),
    Place(0, (_CASA, r"{}\.flux")),  # from the task clean, before tclean
    *(Place(0, (_WSCLEAN, "{}(?:{})?-" + end)) for end in ("pb", "beam", "beam-I", "beam-0")),
)
