"""Fields whose noise has a sky in it, against the best that each depth allows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import aztecfilt
from aztecfilt.model.images import Floats
from tests.library.tools import Figures, gaussian, lattice, nearest

FWHM = 4.0


@dataclass(frozen=True)
class SkyField:
    """White noise of unit rms in the deepest pixels, on a sky seen through a Gaussian beam.

    The sky is "confusion" of rms 2 or k⁻³ "cirrus" of rms 20. The weight falls 25 times, in a
    "step" between two halves or in a "smooth" slope, with `scatter` from pixel to pixel.
    """

    kind: str
    coverage: str = "step"
    size: int = 600
    seed: int = 0
    scatter: float = 0.0

    @cached_property
    def level(self) -> Floats:
        """The weight of each column."""
        if self.coverage == "step":
            return np.where(np.arange(self.size) < self.size // 2, 1, 1 / 25)
        return 25.0 ** -np.linspace(0, 1, self.size)

    @cached_property
    def weight(self) -> Floats:
        random = np.random.default_rng([self.seed, 0])
        return self.level * np.exp(self.scatter * random.normal(size=(self.size, self.size)))

    @cached_property
    def spectra(self) -> tuple[Floats, Floats]:
        """|f̃|² and S, on a grid twice the map's side so that its edges are unrelated."""
        side = 2 * self.size
        k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
        passed = np.abs(np.fft.fft2(gaussian(k.shape, self.size, self.size, FWHM))) ** 2
        rms, slope = {"confusion": (2, 0), "cirrus": (20, -3), "none": (0, 0)}[self.kind]
        sky = passed * np.maximum(k, 1 / self.size) ** slope
        return passed, sky * rms**2 / sky.mean()

    def noise(self, index: int) -> Floats:
        random = np.random.default_rng([self.seed, 2, index])
        return random.normal(size=self.weight.shape) / np.sqrt(self.weight)

    @cached_property
    def signal(self) -> Floats:
        power = self.spectra[1]
        white = np.fft.fft2(np.random.default_rng([self.seed, 1]).normal(size=power.shape))
        return np.fft.ifft2(white * np.sqrt(power)).real[: self.size, : self.size] + self.noise(0)

    @cached_property
    def best_error(self) -> Floats:
        """For each column, the error of the optimal filter on an endless map of that weight."""
        passed, sky = (values[::2, ::2] for values in self.spectra)
        weights = np.geomspace(1 / 25, 1, 9)
        errors = [np.log((passed / (1 / w + sky)).mean()) / -2 for w in weights]
        return np.exp(np.interp(np.log(self.level), np.log(weights), errors))

    def analyse(
        self, jackknives: int, extra: Floats | float = 0.0, **options: object
    ) -> aztecfilt.Result:
        noise = [self.noise(n + 1) for n in range(jackknives)] or None
        return aztecfilt.find_sources(
            self.signal + extra,
            coverage=self.weight,
            noise=noise,
            fwhm=FWHM,
            pixel_size=1,
            **{"min_coverage": 0.02, **options},
        )


def by_half(field: SkyField, jackknives: int, **options: object) -> Figures:
    """The S/N width is of every pixel. The scatter leaves out four beams around each half."""
    result, figures = field.analyse(jackknives, **options), {}
    inside, middle = slice(int(4 * FWHM), -int(4 * FWHM)), field.size // 2
    relative = (result.signal / field.best_error)[inside]
    for name, half, clear in (
        ("deep", slice(middle), slice(inside.start, middle - inside.start)),
        ("shallow", slice(middle, None), slice(middle + inside.start, inside.stop)),
    ):
        listed = result.catalog[(result.catalog["x"] < middle) == (name == "deep")]
        figures[f"{name}_width"] = float(np.nanstd(result.snr[:, half]))
        figures[f"{name}_scatter"] = float(np.std(relative[:, clear]))
        figures[f"{name}_false"] = int((listed["snr"] > 5).sum())
    return figures


def injected(field: SkyField, jackknives: int) -> Figures:
    """Pulls of sources from 8σ to 80σ, at every weight."""
    x, y = lattice(field.size, 10 * FWHM, field.seed)
    flux = (
        8 * field.best_error[x.astype(int)] * 10 ** np.random.default_rng(field.seed).random(len(x))
    )
    sky = sum(
        s * gaussian(field.weight.shape, *at, FWHM) for s, *at in zip(flux, x, y, strict=True)
    )
    distance, found = nearest(field.analyse(jackknives, sky).catalog, x, y)
    near = distance < FWHM / 2
    pulls = ((found["flux"] - flux) / found["flux_err"])[near]
    shifts = (np.array([found["x"] - x, found["y"] - y]) / found["pos_err"].data)[:, near]
    return {
        "found": near.mean(),
        "poor_fits": np.mean(found["flags"] & 8 > 0),
        "mean": pulls.mean(),
        "width": pulls.std(),
        "position_width": shifts.std(),
    }
