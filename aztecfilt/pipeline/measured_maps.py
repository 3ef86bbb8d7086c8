"""What is learnt of each map of a field by itself, before the maps are compared or added."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from astropy import units as u

from aztecfilt.coadding.appraisal import Appraisal, appraise
from aztecfilt.coadding.matching import Sightings
from aztecfilt.coadding.screening import Repeat, repeats
from aztecfilt.coadding.sketch import Lattice, Sketch, Texture, sketch_of, texture_of
from aztecfilt.io.maps.common_grid import footprint, pixel_map
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.units import MapUnit, parse_unit
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Psf
from aztecfilt.pipeline.members import Member
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.reduction.bright_fit import BrightFit
from aztecfilt.reduction.loop import separate
from aztecfilt.runtime.workspace import Workspace


def bright_fit(member: Member, workspace: Workspace) -> tuple[Reduction, BrightFit]:
    reduction = Reduction(member.open().field, member.settings, workspace)
    # One term is enough for a map's depth. The coadd's own run finds any others.
    found = separate(
        reduction.observation, reduction.psf, None, member.settings, workspace, candidates=()
    )
    return reduction, found.fit


def recipe_of(member: Member) -> object:
    """All that the work on one map depends on."""
    return member.source, member.files, replace(member.settings.for_results(), positions=None)


def examine(member: Member, workspace: Workspace) -> tuple[Psf, Appraisal, Texture]:
    """The slow part, which depends on no other map."""
    reduction, fit = bright_fit(member, workspace)
    observation = reduction.observation
    # Single precision halves what each map leaves in memory.
    psf = replace(reduction.psf, image=reduction.psf.image.astype(np.float32))
    return psf, appraise(observation, fit, member.settings), texture_of(observation, fit)


@dataclass(frozen=True, eq=False)
class Measured:
    """`factor` turns the map's unit into the common one. `beam` is its two FWHM in arcsec.

    The map lies within the box `covered` of the common grid.
    """

    member: Member
    psf: Psf
    appraisal: Appraisal
    factor: float
    beam: Floats
    covered: Box
    sketch: Sketch

    @classmethod
    def on(
        cls, sky: Sky, lattice: Lattice, member: Member, examined: tuple[Psf, Appraisal, Texture]
    ) -> "Measured":
        psf, appraisal, texture = examined
        own = member.sky.coordinates
        unit = member.sky.unit
        grid = own.grid
        if unit.millijansky and sky.unit.millijansky:
            factor = unit.to_flux(psf.solid_angle, grid.area) / sky.unit.millijansky
        else:
            factor = u.Unit(unit.fits).to(sky.unit.fits)
        widths = np.sqrt(np.linalg.eigvalsh(grid.matrix @ psf.shape.covariance @ grid.matrix.T))
        beam = widths / np.sqrt(widths.prod()) * psf.shape.fwhm * grid.size
        covered = footprint(own, sky.coordinates) or Box(0, 0, 0, 0)
        sketch = sketch_of(texture, lattice, covered, pixel_map(sky.coordinates, own))
        return cls(member, psf, appraisal, factor, beam, covered, sketch)

    @property
    def depth(self) -> float:
        return self.appraisal.error * self.factor

    @property
    def white_depth(self) -> float:
        return self.appraisal.white_error * self.factor

    @property
    def fwhm(self) -> float:
        return float(self.beam.prod() ** 0.5)

    def sightings(self, grid: Coordinates, fwhm: float) -> Sightings:
        """Their places are in arcsec east and north of the grid's first pixel."""
        x, y, amplitude, snr = self.appraisal.sources.T
        own = self.member.sky.coordinates
        pixels = pixel_map(own, grid)(x, y) if len(x) else (x, y)
        place = (grid.grid.matrix @ pixels).T
        area = self.appraisal.pixels * own.grid.area
        return Sightings(place, amplitude * self.factor, snr, fwhm, area)


def lattice_for(members: Sequence[Member], grid: Coordinates) -> Lattice:
    areas = [np.prod(m.sky.coordinates.shape) * m.sky.coordinates.grid.area for m in members]
    return Lattice.over(grid.shape, np.median(areas) / grid.grid.area)


def repeated(maps: Sequence[Measured], lattice: Lattice) -> Iterator[tuple[Repeat, str]]:
    """The pairs that are one observation, each with the reason to leave out the worse map."""
    sketches = [each.sketch for each in maps]
    depths = np.array([each.depth for each in maps])
    names = [each.member.identifiers for each in maps]
    for found in repeats(sketches, depths, names, len(lattice)):
        evidence = f"their noise correlates by {found.correlation:.2f}"
        if found.identifiers:
            evidence = f"both hold the observation {min(found.identifiers)}"
        yield found, f"it repeats {maps[found.better].member.source}, since {evidence}"


def common_unit(members: Sequence[Member]) -> MapUnit:
    """A unit per beam stays if all share it. Other fluxes become mJy/beam."""
    units = [each.sky.unit for each in members]
    if all(unit.millijansky for unit in units):
        alike = all(unit.fits == units[0].fits and unit.per == u.beam for unit in units)
        # A temperature gives a flux only by its own map's gain.
        return units[0] if alike and not units[0].is_instrumental else parse_unit("mJy/beam")
    for member, unit in zip(members, units, strict=True):
        if not u.Unit(unit.fits).is_equivalent(units[0].fits) or (
            not unit.fits and unit.text != units[0].text
        ):
            ours, theirs = (each.text or "no unit" for each in (unit, units[0]))
            raise AztecfiltError(
                f"{member.source} is in {ours}, which cannot be turned into the {theirs} of "
                f"{members[0].source}; convert it, or give each map's with --unit"
            )
    return units[0]
