"""From the maps of one field and band to epochs on one grid, and their comparison.

The slow work on a map depends only on it and on the maps before it. So a shelf that lasts has all
of that ready when a new night is added, and the result is the same as that of a first run.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from aztecfilt.coadding.regridding import Regridding
from aztecfilt.coadding.weights import instrument_errors
from aztecfilt.epochs.comparison import Comparison, compare_epochs
from aztecfilt.epochs.epoch import Epoch
from aztecfilt.epochs.epoch_noise import EpochNoise, measure_noise
from aztecfilt.epochs.first_match import first_match
from aztecfilt.epochs.gains import mean_gain
from aztecfilt.epochs.steady_sky import SteadySky
from aztecfilt.io.maps.common_grid import apart, common_grid, footprint, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import Field, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.interpolation import BORDER
from aztecfilt.pipeline.measured_maps import Measured, recipe_of
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.template import fit_core
from aztecfilt.runtime.journal import digest_of
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.shelf import Shelf
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# An epoch's noise is measured against the maps before it, if it adds no more than this share to
# them. The first few are measured against the whole season.
_SMALL_SHARE = 1 / 4
_BYTES_A_PIXEL = 250  # of the season's grid, which is worked on whole


@dataclass(frozen=True, eq=False)
class Season:
    """Its fluxes are in units of `scale`, which is in the `sky`'s unit.

    `gains` is [(the gain, its error), epoch], against their mean.
    `offsets` is [epoch, (east, north)]: where a map's sources lie, less where the `sky` has them.
    Some were found by a match that `rests_on_one_source`.
    `psf` is the template of the `steady` sky.
    """

    maps: Sequence[Measured]
    sky: Sky
    scale: float
    gains: Floats
    offsets: Floats
    rests_on_one_source: Mask
    steady: SteadySky
    psf: Psf
    comparison: Comparison

    @property
    def mjd(self) -> Floats:
        return np.array([each.member.mjd for each in self.maps])

    @property
    def fwhm(self) -> float:
        """In arcsec."""
        return self.psf.shape.fwhm * self.sky.coordinates.grid.size

    @property
    def to_flux(self) -> float:
        """From its own unit to the sky's `flux_unit`."""
        area = self.sky.coordinates.grid.area
        return self.scale * self.sky.unit.to_flux(self.psf.solid_angle, area)


def memory_needed(grid: Coordinates) -> int:
    return _BYTES_A_PIXEL * math.prod(grid.shape)


def compare_season(
    maps: Sequence[Measured], sky: Sky, settings: Settings, shelf: Shelf, workspace: Workspace
) -> Season:
    """The maps are in the order of time, and were measured for the unit of this `sky`."""
    # The finest map's own pixels stay where they are, however the season grows around them.
    finest = min(maps, key=lambda each: round(math.log(each.member.sky.coordinates.grid.size), 3))
    anchor = common_grid([finest.member.sky.coordinates])
    moves, scales, is_lone = first_match([each.sightings(anchor, each.fwhm) for each in maps])
    shifts = np.linalg.solve(anchor.grid.matrix, moves.T).T * settings.align
    if settings.trust_calibration:
        scales[:] = 1
    rescaled = [replace(each, factor=each.factor / s) for each, s in zip(maps, scales, strict=True)]
    with quietly():
        recipes, epochs = _regridded(rescaled, anchor, shifts, settings, shelf, workspace)
        whole = reduce(_around_both, (each.box for each in epochs))
        epochs = [replace(each, box=each.box.moved(-whole.x0, -whole.y0)) for each in epochs]
        steady = SteadySky(whole.shape, len(epochs), workspace)
        noises = _noises(epochs, recipes, steady, settings, shelf, workspace)
    psf = _psf_of(steady.template, anchor, "the epochs' mean")
    comparison = compare_epochs(epochs, noises, steady, psf.shape, settings, shelf, workspace)
    if comparison.is_good.sum() < 2:
        raise AztecfiltError(
            f"{maps[0].member.source} and the other maps do not show the same sources, so they are "
            "not epochs of one field; check their WCS and their signs"
        )
    if not comparison.changes.is_shared.any():
        raise apart(maps[1].member.source, maps[0].member.source)

    # Positions are counted from the median pointing, and not from the first map's.
    offsets = shifts + comparison.offsets
    usual = np.nanmedian(offsets, axis=0)
    grid = anchor.cut_to(whole)
    moved = {"CRPIX1": grid.cards["CRPIX1"] - usual[0], "CRPIX2": grid.cards["CRPIX2"] - usual[1]}
    grid = replace(grid, cards=grid.cards | moved)
    offsets = (offsets - usual) @ grid.grid.matrix.T
    sky = replace(sky, coordinates=grid)
    gains = np.array([comparison.gains.gain, comparison.gains.error]) * scales
    mean = mean_gain(*gains[:, comparison.is_good])
    return Season(
        maps, sky, maps[0].depth * mean, gains / mean, offsets, is_lone, steady, psf, comparison
    )


def _around_both(one: Box, other: Box) -> Box:
    return Box(
        min(one.y0, other.y0), max(one.y1, other.y1), min(one.x0, other.x0), max(one.x1, other.x1)
    )


def _regridded(
    maps: Sequence[Measured],
    anchor: Coordinates,
    shifts: Floats,
    settings: Settings,
    shelf: Shelf,
    workspace: Workspace,
) -> tuple[list[bytes], list[Epoch]]:
    """The epochs in the anchor's pixels, each with a digest of all that it depends on."""
    first = maps[0]
    recipes = []
    epochs = []
    for each, shift in workspace.track(zip(maps, shifts, strict=True), "regrid", len(maps)):
        pair = instrument_errors(
            np.array([first.depth, each.depth]), np.array([first.white_depth, each.white_depth])
        )
        # Both are in units of the first map's depth, so that single precision holds any unit.
        error = float(pair[1] / pair[0])
        factor = each.factor / first.depth
        grid = sorted(anchor.cards.items())
        recipes.append(digest_of((recipe_of(each.member), grid, shift.tolist(), error, factor)))
        make = partial(_as_epoch, each, anchor, shift, error, factor, settings, workspace)
        epochs.append(shelf.made(("epoch", recipes[-1]), make))
    return recipes, epochs


def _as_epoch(
    measured: Measured,
    anchor: Coordinates,
    shift: Floats,
    error: float,
    factor: float,
    settings: Settings,
    workspace: Workspace,
) -> Epoch:
    """`factor` turns the map into the season's unit, in which a point has the given `error`."""
    member = measured.member
    own = member.sky.coordinates
    given = prepare(member.open().field, measured.psf.shape, settings.tolerance, workspace)
    covered = footprint(own, anchor) or Box(0, 0, 0, 0)
    box = covered.moved(-round(shift[0]), -round(shift[1])).grown(BORDER + 2)
    to_map = pixel_map(anchor, own)
    regrid = Regridding(lambda x, y: to_map(x + shift[0], y + shift[1]), box, given.data.shape)
    values, weight = regrid.weighted(given.data, given.weight)
    values = (values + given.offset - measured.appraisal.level) * factor

    zoom = own.grid.size / anchor.grid.size
    template = measured.psf.image.astype(float)
    psf = _psf_of(
        regrid.kernel(template, math.ceil(len(template) // 2 * zoom)), anchor, member.source
    )
    weight = weight / (error**2 * np.square(template).sum() * zoom**2)
    distortion = distortion_of(anchor.cut_to(box), per_pixel=False)
    field = Field(member.source, values, weight, anchor.grid, distortion=distortion)
    return Epoch.for_shelf(prepare(field, psf.shape, settings.tolerance, workspace), psf, box)


def _psf_of(template: Floats, grid: Coordinates, origin: str) -> Psf:
    middle = len(template) // 2
    shape = fit_core(template, middle, middle, origin)[3]
    return Psf(template, shape, float(template.sum()) * grid.grid.area, origin)


def _noises(
    epochs: Sequence[Epoch],
    recipes: Sequence[bytes],
    steady: SteadySky,
    settings: Settings,
    shelf: Shelf,
    workspace: Workspace,
) -> list[EpochNoise]:
    """Each epoch's own noise. The epochs are added to the `steady` sky on the way."""
    noises = {}
    for number, epoch in enumerate(workspace.track(epochs, "noise", len(epochs))):
        steady.add(epoch)
        if steady.share_of(epoch) <= _SMALL_SHARE:
            recipe = ("noise", recipes[: number + 1])
            noises[number] = shelf.made(
                recipe, partial(measure_noise, epoch, steady, settings, workspace)
            )
    for number, epoch in enumerate(epochs):
        if number not in noises:
            noises[number] = shelf.put_aside(measure_noise(epoch, steady, settings, workspace))
    return [noises[number] for number in range(len(epochs))]
