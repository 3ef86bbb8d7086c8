"""One map through all five stages."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Filtered, GivenPsd, KeptNoise
from aztecfilt.fitting.sources import Sources
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.products.filtered_file import filtered_cards
from aztecfilt.io.products.provenance import History, settings_cards
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import Psf
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.map_stages import (
    CalibratedMap,
    FilteredMap,
    GivenMap,
    ListedMap,
    calibrate_map,
    list_sources,
)
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.reduction.mean_square import SquaredInPassing
from aztecfilt.runtime.quiet import keeping_warnings
from aztecfilt.runtime.workspace import Workspace


class MapRun:
    """Each stage runs when its result is first asked for.

    So a command can write and draw one product while the next is made, and Python can `finish` them
    all and write them later or never. `warnings` are those that the report shows. If the map is a
    coadd, its `variables` may be set before its sources are listed.
    """

    def __init__(
        self,
        given: GivenMap,
        settings: Settings,
        workspace: Workspace,
        warnings: Sequence[str] = (),
    ) -> None:
        self.sky = given.sky
        self.history = given.history
        self.settings = settings
        self.warnings = list(warnings)
        self.variables: Sources | None = None
        self._counts = given.counts
        self._workspace = workspace
        self._reduction = Reduction(given.field, settings, workspace, given.psf, given.psd)

    @classmethod
    def open(
        cls,
        reader: Reader,
        source: str,
        settings: Settings,
        workspace: Workspace,
        earlier_warnings: Sequence[str] = (),
    ) -> Self:
        warnings = list(earlier_warnings)
        with keeping_warnings(warnings):
            given = GivenMap.open(reader, source, settings)
        return cls(given, settings, workspace, warnings)

    @cached_property
    def psd(self) -> GivenPsd:
        noise, bright = self._reduction.separated
        return GivenPsd(noise.stored(), bright, self._reduction.sector_models)

    @cached_property
    def psf(self) -> tuple[Psf, PixelGrid]:
        # Preparing the observation refuses a map that no later stage could use.
        return self._reduction.psf, self._reduction.observation.grid

    @cached_property
    def filter(self) -> Filter:
        return self._reduction.filter

    @cached_property
    def filtered(self) -> FilteredMap:
        filtered = self._reduction.filtered
        history = self.history | settings_cards(self.settings, ["psd", "filter"])
        return FilteredMap(filtered, self.sky, history | filtered_cards(filtered))

    @cached_property
    def calibrated(self) -> CalibratedMap:
        return calibrate_map(self.filtered, self.settings, self._workspace)

    @cached_property
    def listed(self) -> ListedMap:
        listed = list_sources(
            self.calibrated, self._counts, self.settings, self._workspace, self.variables
        )
        history = listed.listing.history | warnings_card(self.warnings)
        return replace(listed, listing=replace(listed.listing, history=history))

    def store_noise(self, store: Callable[[Filtered], Realizations]) -> None:
        """Filter the realizations only once. `store` reads them, and gives them back as stored."""
        filtered = self.filtered.filtered
        assert filtered.noise
        noise = SquaredInPassing(filtered.noise, filtered, self._workspace)
        stored = store(replace(filtered, noise=noise))
        filtered = replace(filtered, noise=stored, noise_square=noise.mean_square)
        self.filtered = replace(self.filtered, filtered=filtered)

    def finish(self) -> Self:
        """Run every stage, and let go of the input and the workspace. It can then be pickled."""
        with keeping_warnings(self.warnings):
            if self.filtered.filtered.noise:
                self.store_noise(partial(KeptNoise, workspace=self._workspace))
            _ = self.psd, self.psf, self.filter, self.listed
        del self._reduction, self._workspace
        return self


def warnings_card(warnings: Sequence[str]) -> History:
    return {"NWARN": (len(warnings), "warnings given while this was made")}
