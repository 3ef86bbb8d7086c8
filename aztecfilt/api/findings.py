"""What a `Result` stands on: all that later calls need of a run, made now or read from a folder."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

from astropy.table import Table

from aztecfilt.batch.plan import COADD, INDEX, SUMMARY
from aztecfilt.commands.multiband import CATALOG, JOINT_PICTURES, write_joint
from aztecfilt.commands.publication import Context, figure_of
from aztecfilt.commands.stages import PICTURES, PRODUCTS, write_run
from aztecfilt.io.fitsfiles.hdus import reporting_corruption
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader
from aztecfilt.io.fitsfiles.storage import content_of
from aztecfilt.io.outputs import Content
from aztecfilt.io.products.product import needed_hdu
from aztecfilt.io.products.provenance import check_kind
from aztecfilt.io.products.stored_tables import read_catalog
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Plane
from aztecfilt.pipeline.band_join import Joint
from aztecfilt.pipeline.band_photometry import BandMaps, bands_in
from aztecfilt.pipeline.map_run import MapRun
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.report.navigation import Parent

Writer = Callable[[Context, Path], None]


@dataclass(frozen=True, eq=False)
class Findings:
    """Of one map, or of the bands or the fields that are its `parts`. Fields have no `maps`.

    The `catalog` has its cards as `meta`. The `writers` make its own files in a folder, which
    include the `products`. Only one map has a `residual` and a `model`.
    """

    catalog: Table
    maps: CalibratedMap | BandMaps | None
    writers: tuple[Writer, ...]
    products: tuple[str, ...] = (CATALOG,)
    parts: Mapping[str, "Findings"] = field(default_factory=dict)
    residual: Plane | None = None
    model: Plane | None = None

    @classmethod
    def of_map(cls, run: MapRun) -> Self:
        """The run must have finished."""
        listed = run.listed
        return cls(
            listed.listing.as_table(),
            listed.maps,
            (partial(write_run, run),),
            PRODUCTS,
            residual=listed.catalog.residual,
            model=listed.catalog.model,
        )

    @classmethod
    def of_bands(cls, joint: Joint, parts: Mapping[str, "Findings"]) -> Self:
        maps = BandMaps.of(joint.sky.coordinates, _maps_of(parts), joint.summary)
        return cls(joint.listing.as_table(), maps, (partial(write_joint, joint),), parts=parts)

    def with_file(self, name: str, writer: Writer) -> Self:
        return replace(self, writers=(writer, *self.writers), products=(name, *self.products))

    def write(self, context: Context, folder: Path) -> None:
        context.check_free(self._paths(folder))
        parent = Parent.JOINT if isinstance(self.maps, BandMaps) else Parent.INDEX
        for name, part in self.parts.items():
            part.write(replace(context, parent=parent), folder / name)
        for writer in self.writers:
            writer(context, folder)

    def _paths(self, folder: Path) -> Iterator[Path]:
        yield from (folder / name for name in self.products)
        for name, part in self.parts.items():
            yield from part._paths(folder / name)


def _maps_of(parts: Mapping[str, Findings]) -> dict[str, CalibratedMap]:
    return {name: part.maps for name, part in parts.items() if isinstance(part.maps, CalibratedMap)}


def stored_findings(folder: Path) -> Findings:
    """They hold the content of their files, so the folder may change or go."""
    if not (folder / CATALOG).is_file():
        raise AztecfiltError(
            f"{folder} has no {CATALOG}; give the folder that `aztecfilt run` or `multiband` wrote"
        )
    reader = Reader(_contents(folder))
    file = reader.open(folder / CATALOG)
    kind = file.primary.text("AZKIND")
    check_kind(file, kind if kind in ("multiband", "merged") else "catalog", "run its map again")
    files = {path.name: content for path, content in reader.held.items()}
    own = Findings(read_catalog(file.path, reader), None, (partial(_copy, files),), tuple(files))
    if kind == "catalog":
        return replace(
            own,
            maps=CalibratedMap.open(reader, str(folder / "calibrated.fits")),
            residual=needed_hdu(file, "RESIDUAL").plane(),
            model=next((hdu.plane() for hdu in file.named("MODEL")), None),
        )
    parts = {name: stored_findings(folder / name) for name in _part_names(reader, file)}
    maps = BandMaps.stored(reader, file, _maps_of(parts)) if kind == "multiband" else None
    return replace(own, maps=maps, parts=parts)


def _part_names(reader: Reader, file: FitsFile) -> list[str]:
    if file.primary.text("AZKIND") == "multiband":
        names = bands_in(reader, file)["band"].tolist()
    else:
        with reporting_corruption(summary := file.path.with_name(SUMMARY)):
            fields = Table.read(summary)
            names = fields["field"][fields["status"] == "ok"].tolist()
    if any(name in ("", ".", "..") or "/" in name for name in names):
        raise AztecfiltError(f"{file.path} names a part that is no subfolder; make it again")
    return names


def _contents(folder: Path) -> dict[Path, Content]:
    """The last is the catalog, which vouches for the rest."""
    names = [*PICTURES, *JOINT_PICTURES, INDEX, SUMMARY, *PRODUCTS]
    # A user's own map may have the same name as a coadd.
    if (folder / COADD).is_file() and Reader().open(folder / COADD).primary.text("NINPUTS"):
        names = [figure_of(Path(COADD)).name, COADD, *names]
    contents = {}
    for path in (folder / name for name in names if (folder / name).is_file()):
        with reporting_corruption(path):
            contents[path] = content_of(path)
    return contents


def _copy(files: Mapping[str, Content], context: Context, folder: Path) -> None:
    products = [name for name in files if not name.endswith((".png", ".html"))]
    pictures = list(dict.fromkeys([*PICTURES, *JOINT_PICTURES, *sorted(files.keys() - products)]))
    with context.claim_folder(folder, products, pictures) as outputs:
        for name, content in files.items():
            if outputs.holds(folder / name):
                outputs.write(folder / name, content)
