"""The one flux that best fits all the positions of a list at once.

Each position also sees its neighbours' flux, and the fitted zero level has taken a share of
everyone's. So both the map and the response to unit sources are counted from their means.
"""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.detection.windows import Window, scene_unit
from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import marked, near
from aztecfilt.fitting.sources import FLUX, Sources
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Floats, Rows
from aztecfilt.model.records import FilterModel
from aztecfilt.model.settings import Settings

_BRIGHT_SNR, _OWN_SOURCE = 6.0, 0.75  # the second in FWHM
_STACK_RADIUS = 4  # FWHM
_RANDOM_STACKS, _RANDOM_PIXELS = 500, 200_000
# Filtered maps at one place: without the unlisted sources, of the list's unit sources, and without
# any bright source.
_SAMPLE = np.dtype([(name, float) for name in ("weight", "signal", "response", "quiet")])


@dataclass(frozen=True, eq=False)
class Stack:
    """In the map's unit. `image` is the weighted mean of the filtered map around the positions."""

    flux: float
    error: float
    count: int
    image: Floats


class StackPart:
    """One window's samples at the `listed` positions and `anywhere`, and its sum of cutouts."""

    def __init__(self, window: Window, at: Sources, settings: Settings) -> None:
        scene, inner, bright = window.scene, window.inner, window.known_sources()
        # A bright source would swamp the stack if it is unlisted, and the nulls in any case.
        bright = bright[scene.snr(bright) > _BRIGHT_SNR]
        listed = marked(
            len(bright), near(bright.x, bright.y, at.x, at.y, scene.beam, _OWN_SOURCE)[0]
        )
        fit = Fit.of(scene, bright[~listed])
        maps = {
            "signal": fit.residual,
            "response": scene.filter.response(scene.impulses(at)),
            "quiet": fit.plus(bright[listed]).residual,
        }
        at, weight = (
            at[window.owns(at)],
            (scene.searched * scene.denominator / scene.noise**2)[inner],
        )
        random = np.random.default_rng([settings.seed, window.core.y0, window.core.x0])
        pixels = (weight > 0) & (window.fraction[inner] >= settings.min_coverage)
        pixels &= random.random(weight.shape) < _RANDOM_PIXELS / math.prod(window.maps.signal.shape)
        self.listed, self.anywhere = np.empty(len(at), _SAMPLE), np.empty(pixels.sum(), _SAMPLE)
        self.listed["weight"], self.anywhere["weight"] = scene.error(at) ** -2, weight[pixels]
        for name, image in maps.items():
            self.listed[name] = at.gradients(image, FLUX)[:, 0] / scene.depth(at) ** 2
            self.anywhere[name] = (image / scene.denominator)[inner][pixels]

        (dx, dy), signal = (
            offsets(scene.beam.pixels(_STACK_RADIUS)),
            fit.residual / scene.denominator,
        )
        signal, (self.image, self.image_weight) = (
            signal * scene.searched,
            np.zeros((2, dx.size, dx.size)),
        )
        for x, y, share in zip(at.x, at.y, self.listed["weight"], strict=True):
            self.image += share * bilinear(signal, x + dx, y + dy)
            self.image_weight += share * bilinear(scene.searched, x + dx, y + dy)


def combined(parts: list[StackPart], model: FilterModel, settings: Settings) -> Stack:
    listed: Rows = np.concatenate([part.listed for part in parts])
    anywhere: Rows = np.concatenate([part.anywhere for part in parts])
    if not len(listed):
        raise AztecfiltError(
            f"none of the positions lies above a coverage of {settings.min_coverage:g} "
            f"in {model.observation.name}; check them, or lower --min-coverage"
        )

    def excess(rows: Rows, name: str) -> Floats:
        return rows[name] - np.average(anywhere[name], weights=anywhere["weight"])

    weight, random, unit = listed["weight"], np.random.default_rng(settings.seed), scene_unit(model)
    strength = max(float(weight @ excess(listed, "response")), 1e-30)
    chance = excess(anywhere, "quiet") * np.sqrt(anywhere["weight"])
    nulls = [np.sqrt(weight) @ random.choice(chance, len(weight)) for _ in range(_RANDOM_STACKS)]
    # Overlaps raise the variance of the sum just as they raise its strength.
    error = float(np.std(nulls)) / math.sqrt(weight.sum() * strength)
    image, image_weight = (
        np.sum([getattr(part, name) for part in parts], axis=0)
        for name in ("image", "image_weight")
    )
    image = image / np.where(image_weight > 0, image_weight, np.nan)
    image -= np.average(anywhere["signal"], weights=anywhere["weight"])
    flux = float(weight @ excess(listed, "signal")) / strength
    return Stack(flux * unit, error * unit, len(listed), image * unit)
