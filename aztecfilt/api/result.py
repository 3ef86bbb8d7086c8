"""What `run`, `find_sources` and `read` return."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from aztecfilt.api.findings import Findings
from aztecfilt.api.options import PathLike, context_of
from aztecfilt.filtering.filtered_maps import snr_plane
from aztecfilt.io.columns import unit_of
from aztecfilt.io.maps.in_memory import as_image
from aztecfilt.io.products.catalog_file import map_less
from aztecfilt.io.products.noise_tables import psd_table
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Floats, Plane
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.reduction.sector_maps import filter_image
from aztecfilt.report import verdict
from aztecfilt.runtime.planes import read

_MOST_PARTS_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The maps and the catalog of a run. It can be pickled.

    Its arrays and tables are yours to change: later calls, and `write`, use copies of their own.
    Maps are NaN, with coverage 0, where there is no estimate.

    Attributes:
        signal: The fitted amplitude N/D at each pixel, in the map's unit.
        coverage: Its calibrated 1/variance.
        snr: Its S/N.
        residual: The S/N with the sources subtracted.
        catalog: An astropy Table with the columns of catalog.fits, by falling S/N.
        eta: The factor that calibrated D.
        denominator_error: The largest measured relative error of D.
        wcs: The astropy WCS of the maps.
        parts: For several bands, each band's own Result by its name; for several fields, each
            field's. The whole then has only a catalog: its maps are empty, and its numbers NaN.
    """

    signal: Floats
    coverage: Floats
    snr: Floats
    residual: Floats
    catalog: Table
    eta: float
    denominator_error: float
    wcs: WCS = field(default_factory=WCS)
    parts: Mapping[str, "Result"] = field(default_factory=dict)
    _findings: Findings | None = None

    @property
    def bands(self) -> dict[str, "Result"]:
        """Each band's own Result, by its name. One map is one band, named "1" if it has no name."""
        findings = findings_of(self)
        if findings.maps is None:
            raise _choose_one(findings, "bands")
        return dict(self.parts) or {str(findings.catalog.meta.get("BAND", "1")): self}

    @property
    def unit(self) -> u.UnitBase:
        """The map's astropy unit."""
        unit = one_map(findings_of(self), "unit").sky.unit
        return u.Unit(unit.fits or unit.text, parse_strict="silent")

    @cached_property
    def psd(self) -> Table:
        """The noise's spectrum, with the columns of psd.fits. A mosaic gives a typical sector's."""
        return psd_table(one_map(findings_of(self), "psd").calibrated.filter.noise.stored()).copy()

    @cached_property
    def model(self) -> Floats:
        """The fitted sources, in the map's own pixels and unit."""
        return _copy(_model(findings_of(self)))

    @cached_property
    def map_residual(self) -> Floats:
        """The map less its `model`."""
        findings = findings_of(self)
        observation = one_map(findings, "map_residual").calibrated.observation
        return _copy(map_less(_model(findings), observation))

    def filter(self, image: ArrayLike, **options: Any) -> Floats:
        """The `signal` that the same weights, template and noise model give for other pixels.

        It is linear in the image, so it fits no zero level: subtract any first. The map's own is
        ``catalog.meta["ZEROLEV"]``. NaN counts as 0.

        Args:
            image: Of the map's shape. It is in the map's unit, unless it is a Quantity.
            **options: ``threads`` or ``max_memory``.
        """
        maps = one_map(findings_of(self), "filter")
        pixels = as_image(image, "image", maps.sky.coordinates.shape, maps.sky.unit)
        with context_of("Result.filter", options, ["cluster"], writes=False) as context:
            return _copy(filter_image(pixels, maps.calibrated, context.workspace))

    def write(
        self,
        output: PathLike,
        *,
        overwrite: bool | None = None,
        plots: bool | None = None,
        **options: Any,
    ) -> None:
        """Write the folder that the command would, which `read` and the commands accept.

        Args:
            output: The folder. It is made if need be.
            overwrite: Replace the products that are there.
            plots: False leaves out the figures and the report. A result that was read has only
                those that its folder had.
            **options: ``threads`` or ``max_memory``.
        """
        options |= {"overwrite": overwrite, "plots": plots}
        with context_of("Result.write", options, [], writes=True) as context:
            findings_of(self).write(context, Path(output).expanduser())

    def __repr__(self) -> str:
        catalog = self._findings.catalog if self._findings else self.catalog
        lines = [f"aztecfilt.Result of {_count(catalog)}"]
        if self._findings and not self.parts:
            lines.append(f"depth: {verdict.depth(catalog.meta, unit_of(catalog['flux']))}")
        parts = self._findings.parts if self._findings else {}
        for name, part in list(parts.items())[:_MOST_PARTS_SHOWN]:
            depth = part.catalog.meta.get("DEPTH")
            deep = f", 1σ of {depth:.3g} {unit_of(part.catalog['flux'])}" if depth else ""
            lines.append(f"{name}: {len(part.catalog)} listed{deep}".rstrip())
        if len(parts) > _MOST_PARTS_SHOWN:
            lines.append(f"and {len(parts) - _MOST_PARTS_SHOWN} more")
        if self._findings:
            lines.append(f"verdict: {_verdict(self._findings)}")
        return "\n  ".join(lines)


def _count(catalog: Table) -> str:
    count = f"{len(catalog)} source{'s' * (len(catalog) != 1)}"
    has_chances = "false_prob" in catalog.colnames
    return f"{count}: {verdict.tally(catalog['false_prob'])}" if has_chances else count


def _verdict(findings: Findings) -> str:
    cards = findings.catalog.meta
    if findings.maps is None:
        return "each field has its own"
    counts = [each.catalog.meta.get("NWARN") for each in (findings, *findings.parts.values())]
    if None in counts:
        return "it was not stored with the catalog; see the report or the log of its run"
    # A joint catalog that was made later than its bands does not count their warnings.
    return verdict.errors(cards, max(counts[0], sum(counts[1:])))


def _copy(plane: Plane) -> Floats:
    return np.array(read(plane))


def result_of(findings: Findings) -> Result:
    made = partial(Result, catalog=findings.catalog.copy(), _findings=findings)
    if not isinstance(maps := findings.maps, CalibratedMap):
        none = np.empty((0, 0))
        parts = {name: result_of(part) for name, part in findings.parts.items()}
        return made(none, none, none, none, eta=math.nan, denominator_error=math.nan, parts=parts)
    calibrated = maps.calibrated
    assert findings.residual is not None
    wcs = maps.sky.coordinates.wcs.deepcopy()
    wcs.array_shape = maps.sky.coordinates.shape
    planes = (calibrated.signal, calibrated.coverage, snr_plane(calibrated), findings.residual)
    return made(
        *map(_copy, planes), eta=calibrated.eta, denominator_error=maps.cards["DERR"], wcs=wcs
    )


def findings_of(result: Result) -> Findings:
    if not (findings := getattr(result, "_findings", None)):
        raise UsageError("result must come from aztecfilt.run, find_sources or read")
    return findings


def one_map(findings: Findings, wanted: str) -> CalibratedMap:
    if not isinstance(findings.maps, CalibratedMap):
        raise _choose_one(findings, wanted)
    return findings.maps


def _choose_one(findings: Findings, wanted: str) -> UsageError:
    kind, attribute = ("bands", "bands") if findings.maps else ("fields", "parts")
    first = next(iter(findings.parts), "NAME")
    return UsageError(
        f"this result holds several {kind}; choose one for {wanted}, such as "
        f"result.{attribute}[{first!r}]"
    )


def _model(findings: Findings) -> Plane:
    one_map(findings, "model")
    if findings.model is None:
        raise AztecfiltError(
            "this result's catalog.fits has no MODEL; make it again from calibrated.fits, with "
            "`aztecfilt findsources`"
        )
    return findings.model
