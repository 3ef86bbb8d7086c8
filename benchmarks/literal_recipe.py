"""The filter exactly as sections 4.1 and 4.2 of Perera et al. 2013 give it: a baseline to time.

It uses complex transforms in double precision on the map's own periodic grid, five for each N and
three for each of D's lags. The only changes are the signs of two shifts, which the paper misprints.
"""

import click
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from scipy import fft

Image = NDArray[np.float64]


def on_grid(stamp: Image, shape: tuple[int, ...]) -> Image:
    """A centred stamp, moved to the origin of a periodic grid."""
    grid = np.zeros(shape)
    rows, columns = (np.arange(length) - length // 2 for length in stamp.shape)
    grid[np.ix_(rows, columns)] = stamp
    return grid


def power_on_grid(k: Image, power: Image, shape: tuple[int, ...], arcsec: float) -> Image:
    radius = np.hypot(fft.fftfreq(shape[0], arcsec)[:, None], fft.fftfreq(shape[1], arcsec))
    grid = np.exp(np.interp(radius, k, np.log(power)))
    return grid / grid.mean()


def numerator(data: Image, root: Image, template: Image, power: Image) -> Image:
    whitened = fft.ifft2(fft.fft2(np.nan_to_num(data) * root) / power).real
    return fft.ifft2(fft.fft2(template).conj() * fft.fft2(whitened * root)).real


def denominator(root: Image, template: Image, power: Image, lags: int = 1000) -> Image:
    inverse_correlation = fft.ifft2(1 / power).real
    total = np.zeros(root.shape)
    for index in np.argsort(-np.abs(inverse_correlation), axis=None)[:lags]:
        lag = np.unravel_index(index, root.shape)
        products = [image * np.roll(image, lag, (0, 1)) for image in (template, root)]
        term = fft.ifft2(fft.fft2(products[0]).conj() * fft.fft2(products[1])).real
        total += inverse_correlation[lag] * term
    return total


@click.command(help=__doc__)
@click.argument("field")
@click.option("--psd", required=True)
@click.option("--psf", required=True)
@click.option("--threads", default=1)
@click.option("-o", "--output", required=True)
def main(field: str, psd: str, psf: str, threads: int, output: str) -> None:
    with fits.open(field) as hdus, fft.set_workers(threads):
        root = np.sqrt(hdus["COVERAGE"].data.astype(float))
        table, arcsec = fits.getdata(psd, "PSD"), 3600 * abs(hdus["SIGNAL"].header["CDELT2"])
        power = power_on_grid(table["K"], table["POWER"], root.shape, arcsec)
        template = on_grid(fits.getdata(psf, "PSF"), root.shape)
        depth = np.where(root > 0, denominator(root, template, power), np.nan)
        maps = [hdus["SIGNAL"].data, *(hdus["NOISE"].data if "NOISE" in hdus else ())]
        cube = np.array([(numerator(m, root, template, power) / depth).astype("f4") for m in maps])
    planes = {"SIGNAL": cube[0], "COVERAGE": depth.astype("f4"), "NOISE": cube[1:]}
    images = [fits.ImageHDU(data, name=name) for name, data in planes.items() if data.size]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(output, overwrite=True)


if __name__ == "__main__":
    main()
