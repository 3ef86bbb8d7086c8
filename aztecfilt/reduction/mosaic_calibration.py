"""The true errors of a mosaic: each sector's own, and a verdict on them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated, Calibration, Filtered, SectorModel
from aztecfilt.model.images import Box, Floats, Plane
from aztecfilt.model.records import NoisePeaks, Verdict
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import Settings
from aztecfilt.preparation.sectors import cut_out, nearest_to, sector_around
from aztecfilt.reduction.calibration import calibrate
from aztecfilt.reduction.mosaic import all_bright, borrowed, pasted, typical
from aztecfilt.reduction.sector_maps import SectorMaps, memory_load, sectors_in
from aztecfilt.reduction.stages import Stages
from aztecfilt.runtime.dispatch import run_sectors
from aztecfilt.runtime.planes import PastedPlane, Pixels
from aztecfilt.runtime.stored_arrays import FileCube, PastedCubes, cut_into_files
from aztecfilt.runtime.workspace import Workspace

# A sector's model, and the paper's T in its core if it has enough realizations.
_Result = tuple[SectorModel, Plane | None]


def calibrate_sectors(filtered: Filtered, settings: Settings, workspace: Workspace) -> Calibrated:
    """As `calibrate`, for a map of any number of sectors."""
    if not filtered.sectors:
        return calibrate(filtered, settings, workspace)
    sectors = sectors_in(filtered)
    cubes = _cubes_of(filtered, workspace)
    results: dict[int, _Result] = {}

    def job_for(sector: Sector) -> Callable[[Workspace], _Result]:
        lent = None if sector.lender is None else _calibration(results[sector.lender][0]).eta
        cube = replace(cubes[sector.number], place=sector.own_core) if cubes else None
        maps = SectorMaps.of(filtered, sector)
        return partial(_calibrate_sector, maps, cube, settings.for_results(), lent)

    name = filtered.observation.name
    load = memory_load(filtered.sectors)
    for borrows in (False, True):
        some = [sector for sector in sectors if (sector.lender is not None) == borrows]
        for result in run_sectors(job_for, some, workspace, name, "calibrate", load):
            results[result[0].sector.number] = result
    models = tuple(results[sector.number][0] for sector in sectors)
    shape = filtered.signal.shape
    empirical = [(model.sector.core, plane) for model, plane in results.values() if plane]
    each = list(map(_calibration, models))
    usual = _calibration(typical(models, filtered.observation))
    return Calibrated(
        filtered.observation,
        filtered.filter,
        filtered.signal,
        pasted(models, lambda model: model.coverage, shape),
        PastedPlane(empirical, shape) if empirical else None,
        usual.eta,
        usual.gap_scale,
        len(filtered.noise or ()),
        _pooled_verdict([found.verdict for found in each]),
        _pooled_peaks([found.noise_peaks for found in each]),
        usual.sky_share,
        all_bright(models, filtered.observation.offset),
        models,
    )


def _calibration(model: SectorModel) -> Calibration:
    assert model.calibration
    return model.calibration


def _cubes_of(filtered: Filtered, workspace: Workspace) -> Sequence[FileCube]:
    """The filtered realizations of each core."""
    if isinstance(filtered.noise, PastedCubes):
        return filtered.noise.cubes
    if not filtered.noise:
        return ()
    cores = [sector.core for sector in sectors_in(filtered)]
    return cut_into_files(filtered.noise, cores, workspace.journal.folder)


def _calibrate_sector(
    maps: SectorMaps,
    cube: FileCube | None,
    settings: Settings,
    lent_eta: float | None,
    workspace: Workspace,
) -> _Result:
    done = calibrate(maps.filtered(workspace, cube), settings, workspace, lent_eta)
    found = Calibration(done.eta, done.gap_scale, done.verdict, done.noise_peaks, done.sky_share)
    model = replace(
        maps.model,
        bright=done.bright,
        denominator=Pixels(done.filter.denominator),
        coverage=Pixels(done.coverage),
        calibration=found,
    )
    core = model.sector.own_core
    return model, None if done.empirical is None else Pixels(done.empirical, core)


def _pooled_verdict(verdicts: list[Verdict]) -> Verdict:
    """Each width counts by its precision."""
    judged = [verdict for verdict in verdicts if len(verdict.width)]
    if not judged:
        return verdicts[0]
    widths = np.array([verdict.width for verdict in judged])
    relative_errors = np.array([verdict.width_error for verdict in judged]) / widths
    precision = np.nan_to_num(relative_errors**-2.0)
    total = np.where(precision.any(axis=0), precision.sum(axis=0), np.nan)

    def pooled(each: Floats) -> Floats:
        return np.sqrt(np.nansum(precision * each**2, axis=0) / total)

    width = pooled(widths)
    finals = [verdict.final_width for verdict in judged]
    shares = precision.sum(axis=1) + 1e-30
    return Verdict(
        judged[0].edges,
        width,
        width / np.sqrt(total),
        float(np.average([verdict.agreement for verdict in judged], weights=shares)),
        float(np.average([verdict.scatter**2 for verdict in judged], weights=shares) ** 0.5),
        any(verdict.rescaled for verdict in judged),
        None if any(final is None for final in finals) else pooled(np.array(finals)),
    )


def _pooled_peaks(peaks: list[NoisePeaks]) -> NoisePeaks:
    """As if every sector had been searched in as many maps as the one that had the fewest."""
    maps = min(each.maps for each in peaks)
    counts = sum(each.counts * (maps / each.maps) for each in peaks)
    negated = sum(
        (each.counts if each.negated is None else each.negated) * (maps / each.maps)
        for each in peaks
    )
    differ = any(each.negated is not None for each in peaks)
    return NoisePeaks(
        np.rint(counts).astype(int), maps, np.rint(negated).astype(int) if differ else None
    )


def calibrated_around(
    core: Box, calibrated: Calibrated, settings: Settings, workspace: Workspace
) -> Calibrated:
    """Maps under one filter that hold any box, though it may cross the seams of a mosaic.

    There the box becomes a sector of its own, which is filtered and calibrated anew.
    """
    if not calibrated.sectors:
        return calibrated
    psf = calibrated.filter.psf
    sector, has_enough = sector_around(core, calibrated.observation, psf)
    observation = cut_out(calibrated.observation, sector, psf)
    own = [each for each in sectors_in(calibrated) if each.lender is None]
    lender = calibrated.sectors[nearest_to(core, own).number]
    lent = borrowed(lender, observation, psf)
    # A spectrum from realizations, or from the user, is more than the map alone could give.
    noise = None if has_enough and lender.noise.origin == "map" else lent.noise
    bright = None if has_enough else lent.bright
    settings = replace(settings, method=calibrated.filter.method)
    filtered = Stages(observation, psf, None, settings, workspace, noise, bright).filtered
    return calibrate(filtered, settings, workspace, _calibration(lender).eta)
