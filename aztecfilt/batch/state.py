"""Whether a field's products are still those of its inputs and settings."""

import contextlib
import hashlib
import json
import os
import stat
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from aztecfilt.batch.plan import Task
from aztecfilt.io.outputs import Outputs
from aztecfilt.model.settings import NO_EFFECT_ON_PRODUCTS
from aztecfilt.model.version import __version__

STAMP = ".batch.json"
# A file must have been left alone this long, in seconds, to count as copied in.
_SETTLE = 1.5

Sizes = dict[str, tuple[int, int] | None]


def sizes(paths: list[Path]) -> Sizes:
    """Size and time of change of each file; None if it is missing."""
    found: Sizes = dict.fromkeys(map(str, paths))
    for path in found:
        with contextlib.suppress(OSError):
            if stat.S_ISREG((status := os.stat(path)).st_mode):
                found[path] = (status.st_size, status.st_mtime_ns)
    return found


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _settings(task: Task) -> dict[str, Any]:
    values = {k: v for k, v in asdict(task.settings).items() if k not in NO_EFFECT_ON_PRODUCTS}
    return json.loads(json.dumps(values | {"map": task.source}))


def _save(task: Task, stamp: dict[str, Any]) -> None:
    with Outputs([task.folder / STAMP], [], overwrite=True) as outputs:
        outputs.write(task.folder / STAMP, json.dumps(stamp, indent=1).encode())


def load_stamp(folder: Path) -> dict[str, Any] | None:
    try:
        stamp = json.loads((folder / STAMP).read_bytes())
    except (OSError, ValueError):
        return None
    return (
        stamp
        if isinstance(stamp, dict) and {"inputs", "products", "result"} <= stamp.keys()
        else None
    )


def write_stamp(task: Task, inputs: Sizes, products: list[Path], result: dict[str, Any]) -> None:
    stamp = {
        "version": __version__,
        "settings": _settings(task),
        "plots": task.settings.plots is not False,
        "inputs": {path: size and [*size, _digest(path)] for path, size in inputs.items()},
        "products": {path.name: path.stat().st_size for path in products if path.suffix != ".png"},
        "pictures": [path.name for path in products if path.suffix == ".png"],
        "result": result,
    }
    _save(task, stamp)


def clear_stamp(task: Task) -> None:
    (task.folder / STAMP).unlink(missing_ok=True)


def remove_products(folder: Path) -> None:
    """Those that its stamp vouches for, so nothing of the user's."""
    stamp = load_stamp(folder) or {}
    # A stamp without that key may also name a user's own field.fits.
    names = (*stamp["products"], *stamp["pictures"]) if "pictures" in stamp else ()
    for name in (*names, STAMP):
        (folder / Path(name).name).unlink(missing_ok=True)


def reason_to_run(task: Task, now: Sizes, refresh: bool) -> str | None:
    """None if the field is up to date. With `refresh`, a file that was only touched is noted."""
    if (stamp := load_stamp(task.folder)) is None:
        return "it is new, or its last run did not finish"
    before, settings = stamp.get("settings", {}), _settings(task)
    if changed := [name for name in before if before[name] != settings.get(name)]:
        return f"its settings changed: {', '.join(changed)}"
    if task.settings.plots is not False and not stamp.get("plots"):
        return "it has no figures"
    for name, size in stamp["products"].items():
        if (sizes([task.folder / name])[str(task.folder / name)] or (None,))[0] != size:
            return f"{name} is missing or altered"
    touched = False
    for path in sorted(now.keys() | stamp["inputs"].keys()):
        old, new = stamp["inputs"].get(path), now.get(path)
        if (old and tuple(old[:2])) == new:
            continue
        with contextlib.suppress(OSError):
            if old and new and old[0] == new[0] and old[2] == _digest(path):
                old[1], touched = new[1], True
                continue
        return f"{path} {'changed' if old and new else 'is new' if new else 'is gone'}"
    if touched and refresh:
        _save(task, stamp)
    return None


def unsettled(before: Sizes) -> set[str]:
    """The files that are still being written: growing now, or open for writing on this machine."""
    newest = max((size[1] / 1e9 for size in before.values() if size), default=0)
    time.sleep(min(max(newest + _SETTLE - time.time(), 0), _SETTLE))
    after, open_files = sizes(list(map(Path, before))), _open_for_writing() if before else set()
    return {p for p in before if after[p] != before[p] or os.path.realpath(p) in open_files}


def _open_for_writing() -> set[str]:
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            for link in (process / "fd").iterdir():
                with contextlib.suppress(OSError):
                    if link.lstat().st_mode & stat.S_IWUSR:
                        found.add(os.readlink(link))
    return found
