"""Whether a field's products are still those of its inputs and settings.

A field's stamp has the signature and the digest of each input and each output of its last whole
run. A file is read again only if its signature has changed.
"""

import contextlib
import json
import os
import stat
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from aztecfilt.batch.plan import Task
from aztecfilt.io.ledger import Ledger, Signature, digest_of, signature_of
from aztecfilt.io.outputs import Outputs
from aztecfilt.model.settings import NO_EFFECT_ON_PRODUCTS
from aztecfilt.model.version import __version__

STAMP = ".batch.json"
# A file must have been left alone this long, in seconds, to count as copied in.
_SETTLE = 1.5
_SAME_MOMENT_NS = 50_000_000  # Files that are copied together differ by less in their mtimes.

Signatures = dict[str, Signature | None]
# A signature followed by a digest, or None for a file that was missing.
Record = list[Any] | None


def signatures(paths: Iterable[Path]) -> Signatures:
    return {str(path): signature_of(path) for path in paths}


def _record(path: str | Path, signature: Signature | None) -> Record:
    return None if signature is None else [*signature, digest_of(path)]


def _is_as_recorded(path: str | Path, record: Record) -> bool:
    """The record of a file that was only touched is brought up to date."""
    now = signature_of(path)
    if record is None or now is None:
        return record is None and now is None
    if tuple(record[:-1]) == now:
        return True
    # A file that could not be read then has no digest, and may be readable now.
    if record[0] != now[0] or record[-1] is None or record[-1] != digest_of(path):
        return False
    record[:-1] = now
    return True


def settings_of(task: Task) -> dict[str, Any]:
    values = {k: v for k, v in asdict(task.settings).items() if k not in NO_EFFECT_ON_PRODUCTS}
    return values | {"map": task.source}


@dataclass
class Stamp:
    """`settings` are all that went into a result beside its `inputs`."""

    folder: Path
    settings: dict[str, Any]
    plots: bool
    inputs: dict[str, Record]
    outputs: dict[str, Record]
    result: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_run(
        cls,
        folder: Path,
        settings: dict[str, Any],
        plots: bool,
        inputs: Signatures,
        outputs: Iterable[Path],
        result: dict[str, Any],
    ) -> Self:
        ledger = Ledger(folder)
        made = {
            path.name: [*signature, ledger.latest(path)]
            for path in outputs
            if (signature := signature_of(path)) and ledger.has_written(path)
        }
        read = {path: _record(path, signature) for path, signature in inputs.items()}
        return cls(folder, settings, plots, read, dict(made), result)

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            stored = json.loads((folder / STAMP).read_bytes())
            outputs = stored["outputs"] if "outputs" in stored else _older_outputs(folder, stored)
            settings = dict(stored.get("settings", {}))
            plots = bool(stored.get("plots"))
            return cls(folder, settings, plots, dict(stored["inputs"]), outputs, stored["result"])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def save(self) -> None:
        stored = {"version": __version__, **asdict(self)}
        del stored["folder"]
        with Outputs([self.folder / STAMP], [], overwrite=True) as outputs:
            outputs.write(self.folder / STAMP, json.dumps(stored, indent=1).encode())

    def reason_to_run(
        self, settings: dict[str, Any], plots: bool, inputs: Iterable[str]
    ) -> str | None:
        """None if the result is that of these settings and of what these files now hold."""
        settings = json.loads(json.dumps(settings))
        if changed := [name for name, old in self.settings.items() if old != settings.get(name)]:
            return f"its settings changed: {', '.join(changed)}"
        if plots and not self.plots:
            return "it has no figures"
        ledger = Ledger(self.folder)
        for path in self.altered_outputs():
            if not path.exists() and path.suffix != ".png":
                return f"{path.name} is missing"
            if ledger.vouches_for(path):
                return f"{path.name} is of another run"
        wanted = set(inputs)
        for name in sorted(wanted | self.inputs.keys()):
            old = self.inputs.get(name)
            if name in wanted and _is_as_recorded(name, old):
                continue
            if name in wanted and signature_of(name):
                return f"{name} {'changed' if old else 'is new'}"
            if old:
                return f"{name} is gone"
        return None

    def altered_outputs(self) -> list[Path]:
        records = {self.folder / Path(name).name: each for name, each in self.outputs.items()}
        return [path for path, record in records.items() if not _is_as_recorded(path, record)]


def _older_outputs(folder: Path, stored: dict[str, Any]) -> dict[str, Record]:
    """The first releases noted only sizes. A file that is newer than their stamp is the user's."""
    sizes = stored["products"] | dict.fromkeys(stored.get("pictures", ()))
    if "pictures" not in stored:
        # Such a stamp may also name a user's own field.fits.
        sizes = {
            name: size for name, size in sizes.items() if str(folder / name) not in stored["inputs"]
        }
    return as_old_as(folder / STAMP, {folder / Path(name).name: n for name, n in sizes.items()})


def as_old_as(witness: Path, sizes: dict[Path, int | None]) -> dict[str, Record]:
    """The files' records. One that has another size, or is newer than the witness, matches none."""
    latest = witness.stat().st_mtime_ns + _SAME_MOMENT_NS
    records = {}
    for path, size in sizes.items():
        now = signature_of(path)
        is_unchanged = now and size in (None, now[0]) and now[1] <= latest
        records[path.name] = _record(path, now) if is_unchanged else [-1, "changed"]
    return records


def adopt(folder: Path) -> None:
    """Give a ledger to a folder that an earlier release has written."""
    if not Ledger(folder).exists and (stamp := Stamp.load(folder)):
        vouch(folder, stamp.outputs)
        stamp.save()


def vouch(folder: Path, records: dict[str, Record]) -> None:
    Ledger(folder).add({name: record[-1] for name, record in records.items() if record})


def remove_unchanged(paths: Iterable[Path]) -> None:
    for path in paths:
        if Ledger(path.parent).vouches_for(path):
            path.unlink()


def unsettled(before: Signatures) -> set[str]:
    """The files that are still being written: growing now, or open for writing on this machine."""
    newest = max((each[1] / 1e9 for each in before.values() if each), default=0)
    time.sleep(min(max(newest + _SETTLE - time.time(), 0), _SETTLE))
    open_files = _open_for_writing() if before else set()
    return {p for p in before if signature_of(p) != before[p] or os.path.realpath(p) in open_files}


def _open_for_writing() -> set[str]:
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            for link in (process / "fd").iterdir():
                with contextlib.suppress(OSError):
                    if link.lstat().st_mode & stat.S_IWUSR:
                        found.add(os.readlink(link))
    return found
