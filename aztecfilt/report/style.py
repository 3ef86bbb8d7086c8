"""What all figures share. They never touch pyplot, so they need no display.

matplotlib is imported inside the functions that draw, so a run without figures never loads it.
"""

import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
SERIES = (BLUE, ORANGE, GREEN, RED, "#CC79A7")
SEQUENTIAL, DIVERGING = "cividis", "RdBu_r"
# ColorBrewer's RdBu (Cynthia Brewer), which DIVERGING is too, for images that need no matplotlib.
DIVERGING_ANCHORS = (
    "#053061", "#2166ac", "#4393c3", "#92c5de", "#d1e5f0", "#f7f7f7",
    "#fddbc7", "#f4a582", "#d6604d", "#b2182b", "#67001f",
)  # fmt: skip
UNOBSERVED = "#d9d9d9"
# In inches: room for the labels of one plot, to its left, right, bottom and top.
_MARGINS = (0.8, 0.15, 0.55, 0.35)
_DPI = 110


def new_figure(width: float, height: float) -> "Figure":
    """matplotlib lays it out, which takes as long again as drawing it."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=_DPI, layout="constrained")


def fixed_figure(width: float, height: float, across: int = 1) -> "Figure":
    """With set margins, for a row of plots. Every run draws these, so they must be quick."""
    from matplotlib.figure import Figure

    figure, (left, right, bottom, top) = Figure(figsize=(width, height), dpi=_DPI), _MARGINS
    gap = (left + right) / (width / across - left - right)
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height, gap)
    return figure


def plain_decades(*axes: "Axis") -> None:
    """Label a logarithmic axis as 0.01, and not as a power, whose typesetting is slow to start."""
    from matplotlib.ticker import LogLocator, NullLocator

    for axis in axes:
        low, high = sorted(axis.get_view_interval())
        axis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 5), numticks=8))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())


def png(figure: "Figure") -> bytes:
    stream = io.BytesIO()
    if figure.get_layout_engine() is None:
        # A title's height is otherwise found by measuring every label of its axes again.
        for axes in figure.axes:
            axes.set_title(axes.get_title(), y=1.0, parse_math=False)
    figure.savefig(stream, format="png", pil_kwargs={"compress_level": 2})
    return stream.getvalue()
