"""Arrays as the PNG images that a page embeds. They need no matplotlib."""

import base64
import io

import numpy as np

from aztecfilt.model.images import Floats
from aztecfilt.report import style

# On each side of zero. The eye tells no more apart, and few levels make a small file.
_LEVELS = 31


def data_link(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def as_png(image: Floats) -> bytes:
    """Of values from −1 to 1, with row 0 at the bottom. NaN is transparent."""
    from PIL import Image, ImageColor

    colours = 2 * _LEVELS + 1
    levels = np.rint(_LEVELS * (1 + image[::-1].clip(-1, 1)))
    picture = Image.fromarray(np.where(np.isnan(levels), colours, levels).astype(np.uint8))
    anchors = np.array([ImageColor.getrgb(colour) for colour in style.DIVERGING_ANCHORS])
    places = np.linspace(0, len(anchors) - 1, colours)
    ramp = [np.interp(places, range(len(anchors)), channel) for channel in anchors.T]
    palette = np.vstack([np.transpose(ramp), ImageColor.getrgb(style.UNOBSERVED)])
    picture.putpalette(np.rint(palette).astype(np.uint8).tobytes())
    stream = io.BytesIO()
    picture.save(stream, "png", compress_level=1, transparency=colours)
    return stream.getvalue()


def sheet(stamps: Floats, across: int) -> Floats:
    """[source, panel, row, column] as one image, with `across` sources to a line from the top."""
    count, panels, side, _ = stamps.shape
    lines = max(1, -(-count // across))
    filled = np.full((lines * across, panels, side, side), np.nan, np.float32)
    filled[:count] = stamps
    from_the_bottom = filled.reshape(lines, across * panels, side, side)[::-1]
    return from_the_bottom.swapaxes(1, 2).reshape(lines * side, across * panels * side)
