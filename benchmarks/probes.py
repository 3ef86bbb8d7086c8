"""The parts of the benchmark that need numpy, run as processes of their own."""

import math
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import fft, ndimage

from aztecfilt.filtering.filter import Filter
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.products.filter_model import read_model
from aztecfilt.io.products.mock_files import mock_sky, write_field
from aztecfilt.io.products.product import Product
from aztecfilt.model.images import Floats
from aztecfilt.noise.model import INSTRUMENT_ALONE
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from benchmarks import literal_recipe
from tests.library import mosaics, seasons
from tests.library.confused import DeepField
from tests.library.tools import mock, periodic_filter
from tests.library.varying import FWHM, Dusty


def _model(filtered: str) -> Filter:
    return read_model(Product.open(Reader(), filtered, "filtered"))[1]


def _error(model: Filter, values: Floats) -> str:
    """The largest at 300 pixels above 5% coverage. One overall factor is forgiven: η takes it."""
    exposure = model.noise.exposure
    weight, region = read(exposure.weight), np.argwhere(read(exposure.fraction) > 0.05)
    pixels = np.random.default_rng(0).choice(region, 300, replace=False)

    def power(k: Floats) -> Floats:
        return model.noise.radial_power(INSTRUMENT_ALONE, k / model.grid.size)

    exact = periodic_filter(0 * weight, weight, model.psf.image, power, pixels, 2048)[1]
    ratio = values[tuple(pixels.T)] / exact
    return f"{np.abs(ratio / np.median(ratio) - 1).max():.0e}"


def error(filtered: str, other: str) -> str:
    return _error(_model(filtered), fits.getdata(other, "COVERAGE"))


def denominator(filtered: str, threads: str) -> str:
    model, times = _model(filtered), []
    assert model.kernels  # They are made here, outside the timing.
    for _ in range(3):
        with Workspace(int(threads)) as workspace:
            start = time.perf_counter()
            model.normalise(1e-3, workspace)
            times.append(time.perf_counter() - start)
    root = np.sqrt(read(model.noise.exposure.weight).astype(float))
    power = literal_recipe.power_on_grid(
        model.noise.k, model.noise.spectrum(INSTRUMENT_ALONE), root.shape, model.grid.size
    )
    with fft.set_workers(int(threads)):
        start = time.perf_counter()
        literal = literal_recipe.denominator(
            root, literal_recipe.on_grid(model.psf.image, root.shape), power
        )
        slow, fast = time.perf_counter() - start, np.median(times)
    errors = [_error(model, values) for values in (read(model.denominator), literal)]
    return f"{fast:.2f} s | {errors[0]} | {slow:.1f} s | {errors[1]} | {slow / fast:.0f}"


def repack(source: str, target: str) -> str:
    """A Herschel map in our own layout, which is all that the peers' scripts read."""
    with fits.open(source) as hdus:
        planes = (("SIGNAL", hdus["image"]), ("COVERAGE", hdus["coverage"]))
        images = [fits.ImageHDU(hdu.data, hdu.header, name) for name, hdu in planes]
        images[0].header["BMAJ"] = 6.8 / 3600
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(target)
    return ""


def crowd(target: str, side: str) -> str:
    """White noise, with 37,000 points of 10σ to 100σ in every 4096² pixels."""
    size = int(side)
    random = np.random.default_rng(1)
    image = np.zeros((size, size), np.float32)
    count = round(37_000 * (size / 4096) ** 2)
    image[tuple(random.integers(5, size - 5, (2, count)))] = random.uniform(4, 40, count)
    sigma = mosaics.FWHM / math.sqrt(8 * math.log(2))
    ndimage.gaussian_filter(image, sigma, output=image)
    image *= 2 * math.pi * sigma**2
    image += random.standard_normal(image.shape, np.float32)
    header = mosaics.sky_grid(image.shape, 2.0).to_header()
    header.update(BUNIT="mJy/beam", BMAJ=mosaics.FWHM * 2.0 / 3600)
    fits.writeto(target, image, header)
    return ""


def depth(catalog: str) -> str:
    header = fits.getheader(catalog)
    return f"{header['NSOURCES']:,} | {header['DEPTH']:.4f}"


def fields(folder: str, count: str) -> str:
    Path(folder).mkdir()
    for seed in range(int(count)):
        field = mock(size=128, fwhm=12, sources=8, min_flux=6, realizations=4, seed=seed)
        with Path(folder, f"field{seed}.fits").open("wb") as file:
            write_field(file.fileno(), field, Workspace(1))
    return ""


def deep(galaxies: str, folder: str, area: str) -> str:
    """field.fits and list.fits of EGG's sky at 250 µm, repeated to fill so many times its area."""
    sky = DeepField.from_egg(Path(galaxies), 250, 18.2, 6, 3.2)
    own, size = sky.within() & (sky.flux > 0.02), round(sky.size * float(area) ** 0.5)
    corners = sky.size * np.indices((math.ceil(size / sky.size),) * 2).reshape(2, -1, 1)
    x, y = (corners + np.array([sky.x, sky.y])[:, None, own]).reshape(2, -1)
    flux, hint = (np.resize(each[own], len(x)) for each in (sky.flux, sky.hint))
    sky = replace(sky, x=x, y=y, flux=flux, hint=hint, size=size)
    header = fits.Header(mock_sky(mock(size=size, pixel_size=6)).coordinates.cards)
    header.update(BUNIT="mJy/beam", BMAJ=sky.fwhm / 3600)
    signal, weight = (each.astype(np.float32) for each in sky.planes())
    hdus = [fits.PrimaryHDU(signal, header), fits.ImageHDU(weight, name="WEIGHT")]
    fits.HDUList(hdus).writeto(Path(folder, "field.fits"), overwrite=True)
    listed = sky.within() & (sky.hint > 0.05)
    Table({"x": x[listed], "y": y[listed]}).write(Path(folder, "list.fits"), overwrite=True)
    return f"{listed.sum():,}"


def varying(folder: str) -> str:
    """plain.fits, which needs one filter, and varying.fits, which needs every kind of blend."""
    for name, sky, pixel in (
        ("plain", Dusty("none", side=900), 0.001),
        ("varying", Dusty("half", side=900, angles=(0.5,)), 0.05),
    ):
        header = fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRPIX1": 450})
        header.update(CDELT1=-pixel, CDELT2=pixel, BMAJ=FWHM * pixel, BUNIT="mJy/beam")
        weight = fits.ImageHDU(np.ones(sky.image.shape, np.float32), name="WEIGHT")
        hdus = [fits.PrimaryHDU(sky.image.astype(np.float32), header), weight]
        fits.HDUList(hdus).writeto(Path(folder, f"{name}.fits"))
    return ""


def season(folder: str, count: str) -> str:
    """Nights of 450² pixels with 150 steady sources. The fourth has a flare."""
    nights = seasons.ordinary_nights(int(count), 1, size=450, red=0.5)
    nights[3] = replace(nights[3], added=[(50, 60, 12)])
    steady = seasons.steady_sources(1, 150, 850)
    for number, night in enumerate(nights):
        seasons.write_season(Path(folder), [seasons.draw(night, steady, number, 0)], number)
    return ""


if __name__ == "__main__":
    every = (error, denominator, repack, crowd, depth, fields, deep, varying, season)
    probes = {probe.__name__: probe for probe in every}
    print(probes[sys.argv[1]](*sys.argv[2:]))
