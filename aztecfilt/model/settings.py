"""Every setting once: its default, its parser and its help. Flags and config keys follow."""

import difflib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from aztecfilt.model import parsing
from aztecfilt.model.errors import UsageError

# Settings that answer the same question: a command or a config gives at most one of each.
ALTERNATIVES = (("coverage", "variance", "sigma"), ("psf", "kernel", "beam"))
NO_EFFECT_ON_PRODUCTS = (
    *("threads", "max_memory", "scheduler", "overwrite", "plots"),
    *("secure", "acronym"),  # Only export heeds these.
)
# Where the paper stops trusting its error map.
TRUSTED_COVERAGE = 0.05
# Above this coverage a map is clear of its rim, so its noise is measured there.
DEEP_COVERAGE = 0.3
MOST_INJECTIONS = 10**7  # They take hours, and give each bin's completeness to 0.1%.
SAME_BAND = 0.05  # Frequencies this near are one band, tuned a little differently.
SAME_BEAM = 0.12  # Beams change by less from night to night, and by more from band to band.
# Epochs that name no band are taken for two bands if the logarithms of their beams differ by more.
UNLIKE_BEAMS = 0.3


@dataclass(frozen=True)
class Option:
    """How a setting is typed. `group` is the stage that it belongs to."""

    group: str
    parse: Callable[[object], Any]
    metavar: str
    help: str

    @property
    def is_path(self) -> bool:
        return self.metavar == "FILE"


def _setting(default: Any, group: str, parse: Callable[[object], Any], meta: str, help: str) -> Any:
    return field(default=default, metadata={"option": Option(group, parse, meta, help)})


def _file(group: str, help: str) -> Any:
    return _setting(None, group, parsing.text, "FILE", help)


def _switch(default: bool | None, group: str, help: str) -> Any:
    return _setting(default, group, parsing.switch, "", help)


@dataclass(frozen=True)
class Settings:
    """The options of every stage, already parsed. Angles are in arcsec."""

    coverage: str | None = _file("input", "Weights: 1/error², or anything proportional to it.")
    variance: str | None = _file("input", "Each pixel's error², in place of --coverage.")
    sigma: str | None = _file("input", "Each pixel's error, in place of --coverage.")
    noise: tuple[str, ...] = _setting(
        (), "input", parsing.texts, "FILE",
        "Noise realizations: a cube, a file of many HDUs, or a quoted glob. Repeatable.",
    )  # fmt: skip
    kernel: str | None = _file("input", "The pipeline's response to a source. Keeps its amplitude.")
    kernel_flux: float = _setting(
        1.0, "input", parsing.positive, "FLUX", "Flux of the source that the kernel responds to."
    )
    beam: str | None = _file("input", "A beam model or a map of a star. Scaled to peak 1.")
    fwhm: float | tuple[float, float, float] | str | None = _setting(
        None, "input", parsing.beam_widths, "ANGLE",
        "A Gaussian beam: 18 (arcsec), 0.3arcmin, MAJOR,MINOR,PA (degrees east of north), or "
        "'fit' to measure it on the map's sources.",
    )  # fmt: skip
    beam_area: float | None = _setting(
        None, "input", parsing.positive, "ARCSEC2",
        "The beam's solid angle in arcsec², for a map per pixel or steradian.",
    )  # fmt: skip
    band: str | None = _setting(None, "input", parsing.text, "NAME", "Band, in a file of several.")
    layout: str | None = _setting(None, "input", parsing.text, "NAME", "Override the layout.")
    unit: str | None = _setting(None, "input", parsing.text, "UNIT", "Override the map's unit.")
    frequency: float | None = _setting(
        None, "input", parsing.frequency, "FREQUENCY",
        "Such as 150GHz or 2mm. It gives mJy from a map in CMB or Rayleigh-Jeans temperature.",
    )  # fmt: skip
    pixel_size: float | None = _setting(
        None, "input", parsing.angle, "ANGLE", "Pixel size, for a map with no WCS."
    )
    mask: str | None = _file("input", "Leave out these pixels: DS9 regions, or a FITS mask.")
    within: str | None = _file("input", "Use only these pixels, and read no others.")

    psd: str | None = _file("products", "Use this noise spectrum as it is.")
    psf: str | None = _file("products", "Use this template as it is.")

    psd_coverage: float = _setting(
        0.7, "psd", parsing.between(0, 1), "FRACTION", "Measure the PSD above this coverage."
    )
    plateau: bool = _switch(False, "psd", "Hold the PSD flat below its peak.")
    sky: str = _setting(
        "auto", "psd", parsing.choice("auto", "none"), "auto|none",
        "Measure the sky's own noise (confusion, cirrus), or use the paper's single term.",
    )  # fmt: skip
    confusion: float | None = _setting(
        None, "psd", parsing.between(0, float("inf")), "RMS",
        "Confusion noise of the unfiltered map, in its unit, in place of a measured sky term.",
    )  # fmt: skip

    symmetrize: bool = _switch(True, "psf", "Average a kernel or a beam map over angle.")

    method: str = _setting(
        "optimal", "filter", parsing.choice("optimal", "matched"), "optimal|matched",
        "'matched' ignores coverage, as the paper's filter B does.",
    )  # fmt: skip
    tolerance: float = _setting(
        1e-3, "filter", parsing.between(1e-12, 0.5), "ERROR", "Largest relative error of D."
    )
    zero_level: float | str = _setting(
        "fit", "filter", parsing.level, "fit|VALUE", "The constant to subtract from the map."
    )

    eta: float | None = _setting(
        None, "calibrate", parsing.positive, "VALUE", "Scale D by this, and do not measure it."
    )

    threshold: float = _setting(3.5, "findsources", parsing.positive, "SNR", "Lowest S/N listed.")
    min_coverage: float = _setting(
        0.1, "findsources", parsing.between(0, 1), "FRACTION", "Lowest coverage searched."
    )
    negative: bool = _switch(False, "findsources", "Search the negated map.")
    deblend: bool = _switch(
        True, "findsources", "Subtract sources and fit neighbours together; else list S/N peaks."
    )

    counts: str | None = _setting(
        None, "deboost", parsing.counts, "COUNTS",
        "Deboost with these counts: schechter:N0,S0,ALPHA, or a table of S and dN/dS.",
    )  # fmt: skip

    injections: int = _setting(
        10_000, "completeness", parsing.count_up_to(MOST_INJECTIONS), "N",
        f"About how many to inject, up to {MOST_INJECTIONS:,}.",
    )  # fmt: skip
    min_flux: float | None = _setting(
        None, "completeness", parsing.positive, "FLUX", "Faintest injected. Default: about 1σ."
    )
    max_flux: float | None = _setting(
        None, "completeness", parsing.positive, "FLUX", "Brightest. Default: well past complete."
    )
    bins: tuple[float, ...] | None = _setting(
        None, "counts", parsing.edges, "S1,S2,...", "Edges of the bins. Default: 8 to a decade."
    )
    columns: tuple[str, ...] | None = _setting(
        None, "photometry", parsing.two_names, "RA,DEC", "The positions' columns, if unclear."
    )
    align: bool = _switch(True, "photometry", "Remove a pointing offset, where it is clear.")
    stack: bool = _switch(False, "photometry", "Also give the mean flux, above --min-coverage.")
    stack_by: str | None = _setting(
        None, "photometry", parsing.text, "COLUMN", "Stack each group that this column names."
    )
    prior_column: str | None = _setting(
        None, "photometry", parsing.text, "COLUMN",
        "A column that hints at the flux, at any scale, for flux_post.",
    )  # fmt: skip
    aperture: float | None = _setting(
        None, "photometry", parsing.angle, "RADIUS",
        "Also sum the flux within this radius: 60 (arcsec) or 1arcmin.",
    )  # fmt: skip
    seed: int = _setting(0, "random", parsing.whole, "N", "The same seed gives the same result.")

    screen: bool = _switch(True, "coadd", "Leave out a map that the others show to be bad.")
    realizations: int | None = _setting(
        None, "coadd", parsing.whole, "N",
        "Jackknives to make. Default: 16. n maps give at most n - 1.",
    )  # fmt: skip
    names: tuple[str, ...] | None = _setting(
        None, "multiband", parsing.names, "A,B,...",
        "The bands' names. Default: those of the layouts, or else 1, 2, ...",
    )  # fmt: skip
    colours: tuple[float, ...] | None = _setting(
        None, "multiband", parsing.colours, "F,F,...",
        "A source's flux in each band, at any scale. Default: try a few spectra.",
    )  # fmt: skip

    positions: str | None = _file("lightcurves", "Measure these places too, in every epoch.")
    trust_calibration: bool = _switch(
        False, "lightcurves", "Take each map's flux scale as exact, and fit no gains."
    )

    secure: bool = _switch(False, "export", "Only the entries whose false_prob is under 0.01.")
    acronym: str | None = _setting(
        None, "export", parsing.acronym, "NAME",
        "The survey's acronym, for names such as NAME J131118.8-012327.",
    )  # fmt: skip

    threads: int | None = _setting(
        None, "common", parsing.count, "N", "Threads. Default: the CPUs this process may use."
    )
    max_memory: int | None = _setting(
        None, "common", parsing.memory, "SIZE",
        "Memory limit, such as 2GB. Default: half of what this process may use.",
    )  # fmt: skip
    scheduler: str | None = _setting(
        None, "cluster", parsing.text, "ADDRESS",
        "Run a large map's sectors, or the fields, on this Dask scheduler's workers.",
    )  # fmt: skip
    overwrite: bool = _switch(False, "common", "Replace existing products.")
    plots: bool | None = _switch(
        None,
        "common",
        "Draw figures. Default: only for run, batch, coadd, multiband and lightcurves.",
    )

    def for_results(self) -> "Settings":
        """Only those that can change a result."""
        return replace(self, **{name: getattr(Settings, name) for name in NO_EFFECT_ON_PRODUCTS})

    def without_input(self) -> "Settings":
        """For a coadd, whose members the input settings describe."""
        return replace(self, **{name: getattr(Settings, name) for name in settings_in(["input"])})


OPTIONS: dict[str, Option] = {item.name: item.metadata["option"] for item in fields(Settings)}


def settings_in(groups: Collection[str]) -> list[str]:
    """The names of those in these groups. A single one's name also stands for it."""
    return [name for name, option in OPTIONS.items() if {name, option.group} & set(groups)]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def nearest(word: str, valid: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(valid), n=1, cutoff=0)[0]


def parse_values(raw: Mapping[str, object], describe: Callable[[str], str] = str) -> dict[str, Any]:
    """Parse settings as typed. `describe` turns a name into the way the user wrote it."""
    values = {}
    for name, value in raw.items():
        if name not in OPTIONS:
            alike = difflib.get_close_matches(name, OPTIONS, n=1)
            remedy = f"did you mean {alike[0]}?" if alike else "the manual lists them all"
            raise UsageError(f"{describe(name)} is not a setting; {remedy}")
        if value is None:
            continue
        try:
            values[name] = OPTIONS[name].parse(value)
        except ValueError as error:
            raise UsageError(f"{describe(name)} cannot be {value!r}: {error}") from None
    for group in ALTERNATIVES:
        if len(given := [describe(name) for name in group if name in values]) > 1:
            raise UsageError(f"{' and '.join(given)} are alternatives; give only one")
    return values


def override(base: Mapping[str, Any], stronger: Mapping[str, Any]) -> dict[str, Any]:
    """Merge parsed values. A stronger choice also displaces its weaker alternatives."""
    displaced = {name for group in ALTERNATIVES if stronger.keys() & group for name in group}
    if "fwhm" in stronger:
        displaced |= {"psf", "kernel", "beam"}
    return {**{name: value for name, value in base.items() if name not in displaced}, **stronger}
