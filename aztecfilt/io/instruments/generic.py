"""Files of no known instrument, and our own layout."""

from dataclasses import replace

from aztecfilt.io.instruments.layout import Layout, Place

# Any other file is read by the usual names of its HDUs.
GENERIC = Layout(
    "image",
    lambda file: True,
    signal="signal|image|sci|map|intensity|flux|data",
    is_generic=True,
    weights={
        Place("coverage|weights?|wht|wgt|ivar|invvar"): "coverage",
        Place("var|variance"): "variance",
        Place("sigma|err|error|rms|std_?dev|uncert|uncertainty"): "sigma",
    },
    kernel=Place("kernel"),
    noise=Place(r"(noise|jackknife|realization)s?[_ -]?\d*"),
)
# Our own layout is the case that has SIGNAL.
OWN = replace(GENERIC, name="aztecfilt")


def weighted_beside(name: str, kind: str, *places: Place) -> Layout:
    """The layout of an image whose weights are in another file, unless it has its own."""
    return replace(
        GENERIC,
        name=name,
        recognise=lambda file: any(place.files(file.path) for place in places),
        weights={**GENERIC.weights, **dict.fromkeys(places, kind)},
    )
