"""The noise models and the filtered maps of a map of several sectors, pasted from theirs."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from aztecfilt.detection.windows import inside
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Filtered, SectorModel
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Plane, Realizations
from aztecfilt.model.records import BrightSources, Observation, Psf
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import Settings
from aztecfilt.noise.model import NoiseModel, StoredNoise
from aztecfilt.preparation.observation import with_offset
from aztecfilt.preparation.sectors import cut_out, nearest_to
from aztecfilt.reduction.bright_fit import fingerprint
from aztecfilt.reduction.sector_maps import memory_load
from aztecfilt.reduction.stages import Stages
from aztecfilt.runtime.dispatch import run_sectors
from aztecfilt.runtime.planes import PastedPlane, Pixels
from aztecfilt.runtime.stored_arrays import FileCube, PastedCubes, cut_into_files, in_new_file
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _SectorInput:
    """The arguments of one sector's `Stages`."""

    observation: Observation
    psf: Psf
    realizations: FileCube | None
    settings: Settings
    noise: StoredNoise | None
    bright: BrightSources | None

    def stages(self, workspace: Workspace) -> Stages:
        return Stages(
            self.observation, self.psf, self.realizations, self.settings, workspace, self.noise,
            self.bright,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _FilteredSector:
    """`signal` and `noise` cover only the core."""

    model: SectorModel
    signal: Plane
    noise: FileCube | None
    denominator_error: float


def _model_sector(given: _SectorInput, workspace: Workspace) -> SectorModel:
    stages = given.stages(workspace)
    return SectorModel(given.observation.sector, stages.separated[0].stored(), stages.bright)


def _filter_sector(
    given: _SectorInput, folder: Path | None, workspace: Workspace
) -> _FilteredSector:
    filtered = given.stages(workspace).filtered
    sector = given.observation.sector
    assert given.noise
    model = SectorModel(
        sector,
        given.noise,
        filtered.bright,
        filtered.observation.offset,
        Pixels(filtered.filter.denominator),
        Pixels(filtered.coverage),
    )
    noise = None
    if filtered.noise and folder:
        noise = in_new_file(filtered.noise.planes(sector.own_core), sector.core, folder)
    signal = Pixels(filtered.signal, sector.own_core)
    return _FilteredSector(model, signal, noise, filtered.denominator_error)


@dataclass(eq=False)
class MosaicStages:
    """As `Stages`. `given_noise` serves every sector that has no model among `given_models`."""

    observation: Observation
    psf: Psf
    realizations: Realizations | None
    settings: Settings
    workspace: Workspace
    sectors: list[Sector]
    given_noise: StoredNoise | None = None
    given_models: Sequence[SectorModel] = ()

    @cached_property
    def _cubes(self) -> list[FileCube] | None:
        """Each sector's realizations, in its own pixels. They are too many to hold in memory."""
        if not self.realizations:
            return None
        boxes = [sector.box for sector in self.sectors]
        cubes = cut_into_files(self.realizations, boxes, self.workspace.journal.folder)
        return [
            replace(cube, place=cube.place.moved(-cube.place.x0, -cube.place.y0)) for cube in cubes
        ]

    def _input(self, sector: Sector, model: SectorModel | None) -> _SectorInput:
        return _SectorInput(
            cut_out(self.observation, sector, self.psf),
            self.psf,
            self._cubes[sector.number] if self._cubes else None,
            self.settings.for_results(),
            model.noise if model else self.given_noise,
            model.bright if model else None,
        )

    @cached_property
    def models(self) -> tuple[SectorModel, ...]:
        given = {model.sector.number: model for model in self.given_models}
        own = [sector for sector in self.sectors if sector.lender is None]

        def job_for(sector: Sector) -> Callable[[Workspace], SectorModel]:
            return partial(_model_sector, self._input(sector, given.get(sector.number)))

        found = run_sectors(job_for, own, self.workspace, self.observation.name, "noise")
        models = {model.sector.number: model for model in found}
        return tuple(
            models[sector.number]
            if sector.lender is None
            else borrowed(
                models[sector.lender], cut_out(self.observation, sector, self.psf), self.psf
            )
            for sector in self.sectors
        )

    @cached_property
    def separated(self) -> tuple[NoiseModel, BrightSources | None]:
        """A typical sector's model where its sky is quiet, and the bright sources of all."""
        noise = typical(self.models, self.observation).noise.where_quiet()
        return noise.on(self.observation), all_bright(self.models, self.observation.offset)

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.separated[0], self.psf, self.settings.method)

    @cached_property
    def filtered(self) -> Filtered:
        observation = self.observation
        workspace = self.workspace
        folder = workspace.journal.folder if self.realizations else None

        def job_for(sector: Sector) -> Callable[[Workspace], _FilteredSector]:
            return partial(_filter_sector, self._input(sector, self.models[sector.number]), folder)

        load = memory_load(self.models)
        parts = run_sectors(job_for, self.sectors, workspace, observation.name, "filter", load)
        for cube in self._cubes or ():
            cube.path.unlink()
        if not isinstance(level := self.settings.zero_level, str):
            observation = with_offset(observation, level, workspace)
        models = tuple(part.model for part in parts)
        shape = observation.data.shape
        denominator = pasted(models, lambda model: model.denominator, shape)
        cubes = [part.noise for part in parts if part.noise]
        return Filtered(
            observation,
            Filter(self.separated[0], self.psf, self.settings.method, denominator),
            PastedPlane([(part.model.sector.core, part.signal) for part in parts], shape, np.nan),
            pasted(models, lambda model: model.coverage, shape),
            max(part.denominator_error for part in parts),
            PastedCubes(cubes) if cubes else None,
            all_bright(models, observation.offset),
            sectors=models,
        )


def borrowed(lender: SectorModel, observation: Observation, psf: Psf) -> SectorModel:
    """The lender's noise and zero level, for a sector that has too little data for its own."""
    none = np.empty(0)
    level = lender.bright.level if lender.bright else observation.offset
    bright = BrightSources(none, none, none, np.empty((0, 3)), level, fingerprint(observation, psf))
    return SectorModel(observation.sector, lender.noise.lent_to(observation.data.shape), bright)


def typical(models: Sequence[SectorModel], observation: Observation) -> SectorModel:
    """That of the best-covered part of the map."""
    own = [model.sector for model in models if model.sector.lender is None]
    return models[nearest_to(observation.sample, own).number]


def pasted(
    models: Sequence[SectorModel],
    plane_of: Callable[[SectorModel], Plane | None],
    shape: tuple[int, ...],
) -> Plane:
    """The whole map of the sectors' cores, from planes that cover their boxes."""
    pieces = []
    for model in models:
        plane = plane_of(model)
        assert plane is not None
        pieces.append((model.sector.core, Pixels(plane, model.sector.own_core)))
    return PastedPlane(pieces, shape)


def all_bright(models: Sequence[SectorModel], level: float) -> BrightSources | None:
    """The bright sources of every core, in the whole map's pixels."""
    parts = []
    for model in models:
        if bright := model.bright:
            box = model.sector.box
            sources = Sources.at(
                bright.x + box.x0, bright.y + box.y0, bright.amplitude, bright.extent
            )
            parts.append(sources[inside(sources, model.sector.core)].values)
    if not parts:
        return None
    sources = Sources(np.concatenate(parts))
    return BrightSources(sources.x, sources.y, sources.amplitude, sources.extent, level, 0)
