"""The Atacama Cosmology Telescope: cubes of Stokes I, Q and U, in µK."""

from aztecfilt.io.instruments.layout import Layout, Place

_WEIGHT = Place(0, ("(.*)_map(?:_srcfree)?", "{}_ivar"))

ACT = Layout(
    "act",
    lambda file: _WEIGHT.files(file.path),
    weights={_WEIGHT: "coverage"},
    unit=lambda file: "uK_CMB",
    stokes_cube=True,
)
