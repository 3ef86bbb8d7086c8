"""TolTEC, as its pipeline citlali writes it.

A plane's suffix is its Stokes parameter, after the network or detector if the map is split by
those: `signal_Q` goes with `weight_Q`, and `signal_nw_11_I` with `weight_nw_11_I`.
"""

from aztecfilt.io.instruments.layout import Layout, Place, made_by


def _realizations(band: str) -> str:
    """The pattern for a band's realizations, whose number comes before the Stokes parameter."""
    return rf"(signal|noise)_{band[:-1]}\d+_{band[-1:]}"


TOLTEC = Layout(
    "toltec",
    made_by("TOLTEC"),
    signal="signal_{band}",
    weights={Place("weight_{band}"): "coverage"},
    kernel=Place("kernel_{band}"),
    noise=Place(_realizations, ("(.*?)(_filtered)?_citlali", "{}_noise{}_citlali")),
    bands=r"(?:\w+_)?[IQU]",
    default_band="I",
    band_ends_in_stokes=True,
    beam_in_arcsec=True,
    filtered="_filtered_",
)
