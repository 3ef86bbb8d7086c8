"""What a file is, and how it would be read."""

from typing import Any

import numpy as np

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader, split_selector
from aztecfilt.io.maps.opening import OpenField, open_field
from aztecfilt.io.maps.roles import Roles
from aztecfilt.io.products import provenance
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.robust import robust_width
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.template import make_psf
from aztecfilt.runtime.planes import thinned
from aztecfilt.runtime.workspace import Workspace

_COVERAGE_CUTS = (0.05, 0.3, 0.5, 0.7)
# Coverage is smoothed by the beam. Where that is unknown, one of about three pixels stands in.
_USUAL_BEAM = BeamShape(1.6 * np.eye(2))


def summarise(argument: str, settings: Settings, workspace: Workspace) -> dict[str, Any]:
    reader = Reader()
    file = reader.open(split_selector(argument)[0])
    if file.primary.text("AZKIND") not in ("", "field"):
        return _product(file)
    try:
        opened = open_field(reader, argument, settings)
    except AztecfiltError as error:
        # What stops a run is just what this command is asked to explain.
        if error.exit_status != 1:
            raise
        hdus = [_describe(hdu, None) for hdu in file.hdus]
        return {"file": str(file.path), "kind": "map", "hdus": hdus, "error": str(error)}
    return _map(opened, settings, workspace)


def _describe(hdu: Hdu, role: str | None) -> dict[str, Any]:
    form = "image" if hdu.is_image else "table" if hdu.is_table else "empty"
    return {"index": hdu.index, "name": hdu.name, "type": form, "shape": hdu.shape, "role": role}


def _product(file: FitsFile) -> dict[str, Any]:
    cards = file.primary
    history = provenance.inherited(cards).keys() - provenance.SETTING_KEYWORDS.values()
    return {
        "file": str(file.path),
        "kind": cards.text("AZKIND"),
        "format": int(cards.number("AZFORMAT") or 0),
        "version": cards.text("AZVERS"),
        "written": cards.text("DATE"),
        "hdus": [_describe(hdu, hdu.name.lower() or None) for hdu in file.hdus],
        "provenance": {k: provenance.readable(cards.card(k)[0]) for k in cards if k in history},
        "settings": provenance.recorded_settings(cards),
    }


def _roles(roles: Roles) -> dict[Hdu, str]:
    single = {
        "signal": roles.signal,
        roles.weight_kind: roles.weight,
        "hits": roles.hits,
        "mask": roles.mask,
        "kernel": roles.kernel,
        "beam": roles.beam,
    }
    return {hdu: role for role, hdu in single.items() if hdu} | dict.fromkeys(roles.noise, "noise")


def _map(opened: OpenField, settings: Settings, workspace: Workspace) -> dict[str, Any]:
    field, roles, unit = opened.field, opened.roles, opened.sky.unit
    psf: Psf | None = (
        make_psf(field, settings.symmetrize) if field.beam or field.beam_image else None
    )
    observation = prepare(field, psf.shape if psf else _USUAL_BEAM, settings.tolerance, workspace)
    step = max(1, max(field.signal.shape) // 1000)
    fraction = thinned(observation.fraction, step)
    deep = fraction > 0.7 * fraction.max()
    square_arcmin = field.grid.area * step**2 / 3600
    missing = {
        "weights: taken as uniform, or from an uneven noise; see --coverage": field.weight is None,
        "beam: needed; give --fwhm, --fwhm fit, --beam or --kernel": psf is None,
        "unit: fluxes stay in the map's own; see --unit": not (unit.fits or unit.millijansky),
        "realizations: the map supplies its own noise; see --noise": field.noise is None,
    }
    assigned = _roles(roles)
    beside = [hdu for hdu in assigned if hdu.path != roles.file.path]
    return {
        "file": str(roles.file.path),
        "kind": "map",
        "layout": roles.layout.name,
        "object": opened.sky.target or None,
        "hdus": [_describe(hdu, assigned.get(hdu)) for hdu in roles.file.hdus],
        "other_files": {assigned[hdu]: hdu.label for hdu in reversed(beside)},
        "shape": field.signal.shape,
        "axes": opened.sky.coordinates.types,
        "unit": unit.fits or unit.text or None,
        "flux_unit": unit.flux_unit or None,
        "pixel_arcsec": field.grid.size,
        "beam_arcsec": psf and psf.shape.fwhm * field.grid.size,
        "beam_origin": psf and psf.origin,
        "pixel_rms": robust_width(thinned(observation.data, step)[deep]),
        "area_arcmin2": {
            f"{cut:g}": (fraction >= cut).sum() * square_arcmin for cut in _COVERAGE_CUTS
        },
        "realizations": len(field.noise or ()),
        "missing": [text for text, lacking in missing.items() if lacking],
    }
