"""`--fwhm fit`: the Gaussian beam that a map's own compact sources show.

Sources are fitted through a trial beam. The extent that they share is that beam's error, and is
added to it until nothing is left.
"""

import logging
from dataclasses import replace

import numpy as np

from aztecfilt.catalog.beam_check import LEAST_SNR, CommonShape, bright_shapes, common_shape
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.records import Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.template import make_psf
from aztecfilt.reduction.loop import separate
from aztecfilt.runtime.quiet import quietly
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# In pixels. A trial beam sees sources from 0.7 to about 3 times its own width.
_FIRST_WIDTHS = (3.0, 9.0)
_MOST_ROUNDS = 6
_SETTLED_WIDTH = 0.02  # A step this short is linear, so its result needs no further trial.
_DOUBTFUL_WIDTH = 0.05  # an error in the width that would show in the fluxes


def fitted_beam(field: Field, settings: Settings, workspace: Workspace) -> GaussianBeam:
    with quietly():
        shape = _settled_shape(field, settings, workspace)
    if shape is None:
        raise AztecfiltError(
            f"{field.name} has no isolated source above {LEAST_SNR:g}σ, so --fwhm fit cannot "
            "measure its beam; give the width, as in --fwhm 18, or a --beam"
        )
    beam = shape.beam(field.grid, "--fwhm fit")
    sure = shape.is_agreed and shape.width_error < _DOUBTFUL_WIDTH
    log.log(
        logging.INFO if sure else logging.WARNING,
        "%d of %d bright sources give --fwhm %s, to %.0f%%%s",
        shape.alike,
        shape.count,
        beam.as_typed,
        max(100 * shape.width_error, 1),
        "" if sure else "; that is too few to be sure that they are points, so check it",
    )
    if not (field.beam and (area := _solid_angle(beam, field))):
        return beam
    return replace(beam, solid_angle=area, area_origin=f"{field.beam.origin}, scaled to the fit")


def _solid_angle(fitted: GaussianBeam, field: Field) -> float | None:
    """Sources show only the beam's core. Its known wings keep their share of its area."""
    if not (field.beam and (field.beam.wings or field.beam.solid_angle)):
        return None
    known = make_psf(field, symmetrize=False)
    core = (known.shape.fwhm * field.grid.size) ** 2
    return known.solid_angle * fitted.major * fitted.minor / core


def _settled_shape(field: Field, settings: Settings, workspace: Workspace) -> CommonShape | None:
    widths = [width for width in _FIRST_WIDTHS if width < min(field.signal.shape) / 4]
    trials = (GaussianBeam.given(width * field.grid.size, "trial") for width in widths)
    shape = next(filter(None, (_shape(field, each, settings, workspace) for each in trials)), None)
    for _ in range(_MOST_ROUNDS):
        if shape is None or np.abs(shape.axis_ratios - 1).max() < _SETTLED_WIDTH:
            break
        trial = shape.beam(field.grid, "trial")
        last, shape = shape, _shape(field, trial, settings, workspace) or shape
        if (
            abs(shape.beam(field.grid, "").major / trial.major - 1) < _SETTLED_WIDTH
            or shape is last
        ):
            break
    return shape


def _shape(
    field: Field, trial: GaussianBeam, settings: Settings, workspace: Workspace
) -> CommonShape | None:
    psf = make_psf(replace(field, beam=trial, beam_image=None), symmetrize=False)
    observation = prepare(field, psf.shape, settings.tolerance, workspace)
    sample = separate(observation, psf, None, settings, workspace, candidates=()).fit
    # The rim is left out, since its noise makes sources of any shape.
    return common_shape(
        bright_shapes(sample.fit, sample.deep[sample.fit.sources.pixels]), psf.shape
    )
