"""Work on a mosaic's finished maps, sector by sector. A map of one sector is worked as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, SectorModel
from aztecfilt.model.images import Floats, Plane, Realizations
from aztecfilt.model.records import BrightSources, Observation, Psf
from aztecfilt.model.sectors import Sector
from aztecfilt.preparation.observation import with_offset
from aztecfilt.preparation.sectors import cut_out
from aztecfilt.runtime.dispatch import run_sectors
from aztecfilt.runtime.planes import PastedPlane, Pixels, read
from aztecfilt.runtime.workspace import Workspace

R = TypeVar("R")
Work = Callable[[Calibrated, Workspace], R]


@dataclass(frozen=True, eq=False)
class SectorMaps:
    """All that a worker needs of one sector, in arrays and small records."""

    observation: Observation
    psf: Psf
    method: str
    model: SectorModel

    @classmethod
    def of(cls, mosaic: Filtered | Calibrated, sector: Sector) -> Self:
        model = mosaic.sectors[sector.number]
        assert model.denominator is not None and model.coverage is not None
        model = replace(model, denominator=read(model.denominator), coverage=read(model.coverage))
        observation = cut_out(mosaic.observation, sector, mosaic.filter.psf)
        return cls(observation, mosaic.filter.psf, mosaic.filter.method, model)

    def filtered(self, workspace: Workspace, noise: Realizations | None = None) -> Filtered:
        model = self.model
        assert model.coverage is not None
        observation = with_offset(self.observation, model.level, workspace)
        map_filter = Filter(model.noise.on(observation), self.psf, self.method, model.denominator)
        # Every fit starts from the data, so the filtered signal need not be sent.
        signal = np.broadcast_to(observation.data.dtype.type(np.nan), observation.data.shape)
        return Filtered(observation, map_filter, signal, model.coverage, 0.0, noise, model.bright)

    def calibrated(self, workspace: Workspace, realizations: int) -> Calibrated:
        maps = self.filtered(workspace)
        found = self.model.calibration
        assert found
        return Calibrated(
            maps.observation, maps.filter, maps.signal, maps.coverage, None, found.eta,
            found.gap_scale, realizations, found.verdict, found.noise_peaks, found.sky_share,
            maps.bright,
        )  # fmt: skip


def sectors_in(maps: Filtered | Calibrated) -> list[Sector]:
    return [model.sector for model in maps.sectors] or [maps.observation.sector]


def memory_load(models: Sequence[SectorModel]) -> float:
    return max(model.noise.memory_load for model in models)


def over_sectors(
    work_for: Callable[[Sector], Work[R]],
    calibrated: Calibrated,
    workspace: Workspace,
    label: str,
    load: float = 1,
) -> list[tuple[Sector, R]]:
    """Each sector with the result of its work, which sees it as a map of its own.

    The work must be pure, and fit to be pickled. `load` is its memory over that of one search.
    """
    sectors = sectors_in(calibrated)
    if not calibrated.sectors:
        return [(sectors[0], work_for(sectors[0])(calibrated, workspace))]

    def job_for(sector: Sector) -> Callable[[Workspace], R]:
        maps = SectorMaps.of(calibrated, sector)
        return partial(_on_calibrated, work_for(sector), maps, calibrated.realizations)

    load *= memory_load(calibrated.sectors)
    results = run_sectors(job_for, sectors, workspace, calibrated.observation.name, label, load)
    return list(zip(sectors, results, strict=True))


def _on_calibrated(work: Work[R], maps: SectorMaps, realizations: int, workspace: Workspace) -> R:
    return work(maps.calibrated(workspace, realizations), workspace)


def filter_image(image: Floats, calibrated: Calibrated, workspace: Workspace) -> Plane:
    """Other pixels through the filter of each sector."""
    scale = float(np.abs(image).max(where=np.isfinite(image), initial=0)) or 1.0

    def work_for(sector: Sector) -> Work[Plane]:
        return partial(_filter_core, np.ascontiguousarray(image[sector.box.slices]), scale)

    parts = over_sectors(work_for, calibrated, workspace, "filter")
    return PastedPlane([(sector.core, part) for sector, part in parts], image.shape, np.nan)


def _filter_core(image: Floats, scale: float, maps: Calibrated, workspace: Workspace) -> Plane:
    return Pixels(maps.filter.apply(image, scale, workspace), maps.observation.sector.own_core)


def with_bright(calibrated: Calibrated, bright: BrightSources) -> Calibrated:
    """With these sources of the whole map, in each of its sectors too."""
    sectors = tuple(
        replace(model, bright=bright.seen_from(model.sector.box)) for model in calibrated.sectors
    )
    return replace(calibrated, bright=bright, sectors=sectors)
