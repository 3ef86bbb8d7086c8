"""What Herschel's SPIRE and PACS maps share."""

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.layout import Place

# Hit counts come first: the errors are unreliable at the rim, and grow on sources.
HERSCHEL_WEIGHTS = {
    Place("coverage"): "coverage",
    Place("exposure"): "coverage",
    Place("error"): "sigma",
}


def metadata(file: FitsFile, name: str) -> str:
    """A value by its name in the pipeline, which a card such as key.META_7 ties to a keyword."""
    keys = (key for key in file.primary if key.startswith("KEY."))
    return next((file.text(key[4:]) for key in keys if file.primary.text(key) == name), "")
