"""LABOCA, as the BoA pipeline writes it."""

from aztecfilt.io.instruments.layout import Layout, Place

BOA = Layout(
    "boa",
    lambda file: file.text("CREATOR").upper().startswith("BOA"),
    # The planes are the signal, the weight and the coverage, but all may be named Intensity.
    weights={Place("Weight"): "coverage", Place("Intensity", nth=1): "coverage"},
    kernel=Place("PSF"),
)
