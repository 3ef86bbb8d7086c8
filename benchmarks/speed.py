"""Time whole processes, FITS in to FITS out, against peers on the same threads.

PARTS are any of: commands, release, figures, paper, peers, denominator, scaling, mosaic, huge,
confused, varying, folder, coadd, lightcurves, batch. The default is all of them. Set
AZTECFILT_TEST_DATA to include real maps. Run it on an idle machine.
"""

import compileall
import contextlib
import importlib.util
import math
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import click
import psutil

HERE = Path(__file__).parent
AZTECFILT = (sys.executable, "-m", "aztecfilt")
IMPORTS = "import numpy, astropy.io.fits, astropy.wcs"
RELEASE = "d9066efb445e0e196afab9261540ff9cb734915d"
# Imports astropy, reads every input byte, and writes as many as it is told.
FLOOR = """
import sys, numpy
from astropy.io import fits
with fits.open(sys.argv[1], memmap=False) as hdus:
    data = [hdu.data for hdu in hdus]
block, left = bytes(1 << 23), int(sys.argv[2])
with open(sys.argv[4], "wb") as file:
    while left > 0:
        left -= file.write(block[:left])
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float
    output: Path
    cpu_seconds: float = 0.0
    own_cpu_seconds: float = 0.0  # without those of its workers
    all_megabytes: float = 0.0  # of the command and its workers together

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s | {self.megabytes:.0f} MB"


class _Watch(threading.Thread):
    """Samples what the kernel does not total: a process's own CPU time and its family's memory."""

    def __init__(self, pid: int) -> None:
        super().__init__(daemon=True)
        self._process = psutil.Process(pid)
        self.cpu_seconds = 0.0
        self.megabytes = 0.0

    def run(self) -> None:
        while self._process.is_running():
            time.sleep(0.5)
            with contextlib.suppress(psutil.Error):
                self.cpu_seconds = sum(self._process.cpu_times()[:2])
                family = [self._process, *self._process.children(recursive=True)]
                resident = sum(each.memory_info().rss for each in family)
                self.megabytes = max(self.megabytes, resident / 1e6)


@dataclass(frozen=True)
class Bench:
    """numpy is imported only in children, whose peak memory would otherwise start from ours."""

    folder: Path
    threads: int
    repeats: int
    keeps_output: bool = False

    def time(self, name: str, *command: object, repeats: int | None = None) -> Cost:
        """The median of a few runs, each writing a new `name`."""
        output, costs = self.folder / name, []
        environment = os.environ | {"OMP_NUM_THREADS": str(self.threads)}
        for _ in range(repeats or self.repeats):
            if not self.keeps_output:
                subprocess.run(["rm", "-rf", output], check=True)
            os.sync()
            start = time.perf_counter()
            process = subprocess.Popen([*map(str, command), "-o", output], env=environment)
            watch = _Watch(process.pid)
            watch.start()
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise click.ClickException(f"failed: {' '.join(map(str, command))}")
            seconds = time.perf_counter() - start
            megabytes = usage.ru_maxrss * 1024 / 1e6
            cpu = usage.ru_utime + usage.ru_stime
            costs.append(Cost(seconds, megabytes, output, cpu, watch.cpu_seconds, watch.megabytes))
        return replace(_median(costs), megabytes=max(cost.megabytes for cost in costs))

    def ours(self, name: str, *arguments: object, repeats: int | None = None) -> Cost:
        return self.time(
            name, *AZTECFILT, *arguments, "-q", "--threads", self.threads, repeats=repeats
        )

    def field(self, options: str = "") -> Path:
        return self.ours("mock", "simulate", *options.split(), repeats=1).output / "field.fits"

    def run(self, field: Path, *options: object, repeats: int | None = None) -> Cost:
        return self.ours("run", "run", field, "--no-plots", *options, repeats=repeats)

    def in_imports(self, name: str, *arguments: object) -> tuple[Cost, float]:
        """The median cost, and its time over that of the imports. In turns, as the speed swings."""
        pairs = [
            (
                self.time("none", sys.executable, "-c", IMPORTS, repeats=1),
                self.ours(name, *arguments, repeats=1),
            )
            for _ in range(self.repeats)
        ]
        costs = [(cost, cost.seconds / unit.seconds) for unit, cost in pairs]
        return sorted(costs, key=lambda each: each[1])[len(costs) // 2]

    def floor(self, field: Path, written: Path) -> Cost:
        size = sum(
            path.stat().st_size for path in (written.iterdir() if written.is_dir() else [written])
        )
        return self.time("floor", sys.executable, "-c", FLOOR, field, size)

    def model(self, field: Path) -> list[object]:
        made = (
            (kind, self.ours(f"{kind}.fits", kind, field, repeats=1)) for kind in ("psd", "psf")
        )
        return [word for kind, cost in made for word in (f"--{kind}", cost.output)]

    def peer(
        self, script: str, field: Path, model: list[object], repeats: int | None = None
    ) -> Cost:
        command = (sys.executable, HERE / f"{script}.py", field, *model, "--threads", self.threads)
        return self.time(f"{script}.fits", *command, repeats=repeats)

    def checkouts(self) -> dict[str, Path]:
        """This checkout and the latest release. Python imports the one in the current folder."""
        source = subprocess.run(["git", "archive", RELEASE], cwd=HERE.parent, capture_output=True)
        if source.returncode:
            raise click.ClickException(f"the commit {RELEASE[:7]} is not in this clone")
        subprocess.run(["tar", "-x", "-C", self.folder], input=source.stdout, check=True)
        compileall.compile_dir(self.folder / "aztecfilt", quiet=1)
        return {"aztecfilt": HERE.parent, "The latest release": self.folder}

    def probe(self, *arguments: object) -> str:
        command = [sys.executable, "-m", "benchmarks.probes", *map(str, arguments)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.check_output(command, cwd=HERE.parent, env=environment, text=True).strip()


def _median(costs: list[Cost]) -> Cost:
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


def _head(line: str) -> str:
    return f"{line}\n{'|---' * (line.count('|') - 1)}|"


def commands(bench: Bench) -> Iterator[str]:
    field = bench.field()
    cases = {
        "The paper's field, `--no-plots`": (field, "--no-plots"),
        "The same, with figures": (field,),
    }
    if data := os.environ.get("AZTECFILT_TEST_DATA"):
        for name, pattern in (
            ("NGC 5584, crowded", "spire/NGC*"),
            ("Bolocam, extended", "other/gc_*"),
        ):
            cases[f"{name}, `--no-plots`"] = (*Path(data).resolve().glob(pattern), "--no-plots")
    yield _head("| `aztecfilt run` | Time | Memory | Over the imports |")
    for name, arguments in cases.items():
        cost, ratio = bench.in_imports("run", "run", *arguments)
        yield f"| {name} | {cost} | {ratio:.1f} |"


def release(bench: Bench) -> Iterator[str]:
    crowd = "--size 1500 --fwhm 9 --realizations 4 --min-flux 10 --sources 5000"
    cases = {"The paper's field": bench.field, "1500², 5,000 sources": partial(bench.field, crowd)}
    if data := os.environ.get("AZTECFILT_TEST_DATA"):
        for name, pattern in (("NGC 5584", "spire/NGC*"), ("Bolocam", "other/gc_*")):
            cases[name] = partial(next, Path(data).resolve().glob(pattern))
    places = bench.checkouts().values()
    yield _head("| `run --no-plots` | CPU time | Over the release | Memory | In the release |")
    for name, made in cases.items():
        field = made()
        turns = []
        for _ in range(bench.repeats):
            turns.append([])
            for place in places:
                with contextlib.chdir(place):
                    turns[-1].append(bench.run(field, repeats=1))
        ratio = statistics.median(new.cpu_seconds / old.cpu_seconds for new, old in turns)
        new, old = (_median(list(costs)) for costs in zip(*turns, strict=True))
        memory = f"{new.megabytes:.0f} MB | {old.megabytes:.0f} MB"
        yield f"| {name} | {new.cpu_seconds:.1f} s | {ratio:.2f} | {memory} |"


def figures(bench: Bench) -> Iterator[str]:
    """The command as users type it, in turns with the latest release."""
    cases = {"The paper's field": bench.field()}
    if data := os.environ.get("AZTECFILT_TEST_DATA"):
        for name, pattern in (
            ("SPIRE, Abell 1689", "spire/hspirepsw*"),
            ("NGC 5584", "spire/NGC*"),
        ):
            cases[name] = min(Path(data).resolve().glob(pattern))
        cases["Abell 1689's eleven maps"] = _download(bench, Path(data))
    places = bench.checkouts().values()
    yield _head("| `run`, with figures | Time | Memory | Over the release |")
    for name, source in cases.items():
        turns = []
        for _ in range(bench.repeats):
            turns.append([])
            for place in places:
                with contextlib.chdir(place):
                    turns[-1].append(bench.ours("run", "run", source, repeats=1))
        ratio = statistics.median(new.seconds / old.seconds for new, old in turns)
        yield f"| {name} | {_median([new for new, _ in turns])} | {ratio:.2f} |"


def paper(bench: Bench) -> Iterator[str]:
    field = bench.field()
    run = bench.run(field)
    floor, literal = (
        bench.floor(field, run.output),
        bench.peer("literal_recipe", field, bench.model(field), 1),
    )
    yield _head("| 450², 100 realizations | Time | Memory | Over the floor |")
    rows = {"`run --no-plots`": run, "Literal recipe, filter only": literal, "Floor": floor}
    for name, cost in rows.items():
        yield f"| {name} | {cost} | {cost.seconds / floor.seconds:.1f} |"


def _fields(bench: Bench) -> Iterator[tuple[str, Path]]:
    for size in (450, 1440):
        for name, options in (("5% scatter", "--scatter 0.05"), ("rough", "--coverage rough")):
            yield f"{size}², {name}", bench.field(f"--size {size} {options}")
    if data := os.environ.get("AZTECFILT_TEST_DATA"):
        source = sorted(Path(data).resolve().glob("pacs/*_1312_*"))[0]
        bench.probe("repack", source, bench.folder / "real.fits")
        yield "PACS, Abell 1689", bench.folder / "real.fits"


def peers(bench: Bench) -> Iterator[str]:
    yield _head("| Map | Program | Time | Memory | Over aztecfilt | Error of D |")
    for name, field in _fields(bench):
        model = bench.model(field)
        turns = []
        for _ in range(bench.repeats):
            turns.append(
                {"aztecfilt": bench.ours("filtered.fits", "filter", field, *model, repeats=1)}
            )
            if importlib.util.find_spec("pixell"):
                turns[-1]["pixell"] = bench.peer("pixell_filter", field, model, repeats=1)
        costs = {program: _median([turn[program] for turn in turns]) for program in turns[0]}
        if "1440" not in name:  # It would take minutes.
            costs["literal recipe"] = bench.peer("literal_recipe", field, model, repeats=1)
        costs["floor"] = bench.floor(field, costs["aztecfilt"].output)
        for program, cost in costs.items():
            error = (
                ""
                if program == "floor"
                else bench.probe("error", costs["aztecfilt"].output, cost.output)
            )
            ratio = cost.seconds / costs["aztecfilt"].seconds
            yield f"| {name} | {program} | {cost} | {ratio:.2f} | {error} |"


def denominator(bench: Bench) -> Iterator[str]:
    yield _head("| D alone, 450² | aztecfilt | Error | 1000 lags | Error | Ratio |")
    for coverage in ("smooth", "rough"):
        field = bench.field(f"--coverage {coverage} --realizations 30")
        filtered = bench.ours("filtered.fits", "filter", field, repeats=1).output
        yield f"| {coverage} | {bench.probe('denominator', filtered, bench.threads)} |"


def scaling(bench: Bench) -> Iterator[str]:
    steps = {
        "Realizations, 20 to 200": ("--realizations 20", "--realizations 200"),
        "Pixels, 450² to 1423²": ("--realizations 20", "--realizations 20 --size 1423"),
        "Sources, 500 to 5000": tuple(
            f"--size 1423 --fwhm 9 --realizations 4 --min-flux 10 --sources {n}"
            for n in (500, 5000)
        ),
    }
    yield _head(
        "| `run`, ten times the | Time | Memory | Then | Memory | Time ratio | Memory ratio |"
    )
    for name, pair in steps.items():
        small, large = (bench.run(bench.field(options)) for options in pair)
        ratios = f"{large.seconds / small.seconds:.1f} | {large.megabytes / small.megabytes:.2f}"
        yield f"| {name} | {small} | {large} | {ratios} |"


def _crowd(bench: Bench, side: int) -> Path:
    bench.probe("crowd", path := bench.folder / f"crowd{side}.fits", side)
    return path


def mosaic(bench: Bench) -> Iterator[str]:
    field = _crowd(bench, 4096)
    yield _head("| 4096², 37,000 sources | Time | Largest process | Ratio | Entries | Depth |")
    seconds = []
    for name, own in (("All cores", bench), ("One core", replace(bench, threads=1))):
        cost = own.run(field, repeats=1)
        seconds.append(cost.seconds)
        found = bench.probe("depth", cost.output / "catalog.fits")
        yield f"| {name} | {cost} | {cost.seconds / seconds[0]:.2f} | {found} |"


def huge(bench: Bench) -> Iterator[str]:
    """The command's own CPU time is what no number of workers can share."""
    yield _head(
        "| `run --max-memory 4GB` | Time | Largest process | All processes | CPU time a megapixel "
        "| The command's own share | Forecast for 100 workers |"
    )
    for side in (4096, 16384):
        field = _crowd(bench, side)
        cost = bench.run(field, "--max-memory", "4GB", repeats=1)
        serial = cost.own_cpu_seconds
        sectors = (side // 1024) ** 2
        forecast = serial + (cost.cpu_seconds - serial) * math.ceil(sectors / 100) / sectors
        yield (
            f"| {side}² | {cost} | {cost.all_megabytes:.0f} MB | "
            f"{1e6 * cost.cpu_seconds / side**2:.2f} s | {serial / cost.cpu_seconds:.0%} | "
            f"{forecast:.0f} s |"
        )


def confused(bench: Bench) -> Iterator[str]:
    if not (data := os.environ.get("AZTECFILT_TEST_DATA")):
        return
    yield _head("| EGG at 250 µm | Time | Memory | Over the imports |")
    galaxies, listed = (
        Path(data).resolve() / "deep/egg_galaxies.fits.gz",
        bench.folder / "list.fits",
    )
    for area, name in ((1, "31′ wide"), (10, "Ten times the area")):
        count = bench.probe("deep", galaxies, bench.folder, area)
        calibrated = bench.run(bench.folder / "field.fits", repeats=1).output / "calibrated.fits"
        for job, arguments in (
            (f"`photometry` of {count} positions", ("photometry", calibrated, listed)),
            ("`counts`", ("counts", calibrated)),
        ):
            cost, ratio = bench.in_imports("table.fits", *arguments)
            yield f"| {name}: {job} | {cost} | {ratio:.1f} |"


def varying(bench: Bench) -> Iterator[str]:
    bench.probe("varying", bench.folder)
    turns = [
        {kind: bench.run(bench.folder / f"{kind}.fits", repeats=1) for kind in ("plain", "varying")}
        for _ in range(bench.repeats)
    ]
    plain, cost = (_median([turn[kind] for turn in turns]) for kind in turns[0])
    yield _head("| `run --no-plots`, 900² | Time | Memory | Ratio |")
    yield f"| White noise | {plain} | 1.0 |"
    name = "Cirrus in one half, stripes, and plate carrée up to 45°"
    yield f"| {name} | {cost} | {cost.seconds / plain.seconds:.1f} |"


def _download(bench: Bench, data: Path) -> Path:
    (download := bench.folder / "download").mkdir()
    for pattern in ("abell_1689/*", "spire/hspirepsw*", "pacs/*_1312_*"):
        for path in data.resolve().glob(pattern):
            (download / path.name).symlink_to(path)
    return download


def folder(bench: Bench) -> Iterator[str]:
    if not (data := os.environ.get("AZTECFILT_TEST_DATA")):
        return
    download = _download(bench, Path(data))
    yield _head("| Abell 1689's eleven maps, `--no-plots` | Time | Memory | Over the imports |")
    cost, ratio = bench.in_imports("folder", "run", download, "--no-plots")
    yield f"| `run FOLDER` | {cost} | {ratio:.1f} |"
    again = replace(bench, keeps_output=True)
    cost, ratio = again.in_imports("folder", "run", download, "--no-plots")
    yield f"| The same again | {cost} | {ratio:.1f} |"


def coadd(bench: Bench) -> Iterator[str]:
    nights = bench.field("--size 200 --fwhm 10.5 --sources 20 --min-flux 8 --repeats 200").parent
    yield _head("| `coadd` of 200² maps, no plots | Time | Memory |")
    for count in (20, 200):
        maps = (nights / f"night{n + 1}.fits" for n in range(count))
        cost = bench.ours("field.fits", "coadd", *maps, "--no-plots", repeats=1)
        yield f"| {count} maps | {cost} |"


def lightcurves(bench: Bench) -> Iterator[str]:
    maps = bench.folder / "maps"
    bench.probe("season", maps, 101)
    nights = [maps / f"night{number}.fits" for number in range(101)]
    few = bench.ours("curves", "lightcurves", *nights[:10], repeats=1)
    many = bench.ours("curves", "lightcurves", *nights[:100], repeats=1)
    added = replace(bench, keeps_output=True).ours("curves", "lightcurves", *nights, repeats=1)
    yield _head("| `lightcurves` of 450² maps | Time | Memory | Ratios |")
    yield f"| 10 epochs | {few} | |"
    ratios = f"{many.seconds / few.seconds:.1f} and {many.megabytes / few.megabytes:.2f}"
    yield f"| 100 epochs | {many} | {ratios} of those for 10 |"
    yield f"| One more added to those | {added} | {added.seconds / many.seconds:.2f} of the time |"


def batch(bench: Bench) -> Iterator[str]:
    maps = bench.folder / "maps"
    bench.probe("fields", maps, 200)
    survey_file = bench.folder / "survey.toml"
    survey_file.write_text('[[field]]\nmap = "maps/*.fits"\n')
    alone = bench.run(next(maps.iterdir()))
    yield _head("| 200 fields of 128², no plots | Time | Memory | Fields a second |")
    every = Cost(200 * alone.seconds, alone.megabytes, alone.output)
    yield f"| One `run` a field (200 times one) | {every} | {1 / alone.seconds:.1f} |"
    for jobs in (1, 2):
        cost = bench.ours("batch", "batch", survey_file, "--no-plots", "--jobs", jobs, repeats=1)
        yield f"| `batch --jobs {jobs}` | {cost} | {200 / cost.seconds:.1f} |"


PARTS = {
    part.__name__: part
    for parts in (
        (commands, release, figures, paper, peers, denominator, scaling, mosaic, huge),
        (confused, varying, folder, coadd, lightcurves, batch),
    )
    for part in parts
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--threads", default=len(os.sched_getaffinity(0)), show_default=True)
@click.option("--repeats", default=5, show_default=True)
def main(parts: tuple[str, ...], threads: int, repeats: int) -> None:
    # An installed package is compiled, as its peers are; a checkout may not be.
    compileall.compile_dir(HERE.parent / "aztecfilt", quiet=1)
    for name in parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            for line in PARTS[name](Bench(Path(folder), threads, repeats)):
                click.echo(line)
        click.echo()


if __name__ == "__main__":
    main()
