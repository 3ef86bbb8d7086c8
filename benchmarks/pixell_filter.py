"""The fastest peer: pixell's constant-correlation matched filter, in single precision."""

import os

import click
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from pixell import analysis, enmap, uharm


@click.command(help=__doc__)
@click.argument("field")
@click.option("--psd", required=True)
@click.option("--psf", required=True)
@click.option("--threads", default=1)
@click.option("-o", "--output", required=True)
def main(field: str, psd: str, psf: str, threads: int, output: str) -> None:
    if os.environ.get("OMP_NUM_THREADS") != str(threads):
        raise click.UsageError("pixell takes its threads from OMP_NUM_THREADS; set that to match")
    with fits.open(field) as hdus:
        header = hdus["SIGNAL"].header
        wcs, cubes = WCS(header), [hdus["SIGNAL"].data[None]]
        cubes += [hdus["NOISE"].data] if "NOISE" in hdus else []
        stack = enmap.ndmap(np.nan_to_num(np.concatenate(cubes, dtype="f4"), copy=False), wcs)
        weight = enmap.ndmap(hdus["COVERAGE"].data.astype("f4"), wcs)
    shape, arcsec = weight.shape, 3600 * abs(header["CDELT2"])
    table, stamp = fits.getdata(psd, "PSD"), fits.getdata(psf, "PSF")
    k = np.hypot(np.fft.fftfreq(shape[0], arcsec)[:, None], np.fft.fftfreq(shape[1], arcsec))
    power = np.exp(np.interp(k, table["K"], np.log(table["POWER"])))
    template = np.zeros(shape)
    template[np.ix_(*(np.arange(n) - n // 2 for n in stamp.shape))] = stamp
    beam, inverse_power = (
        enmap.ndmap(plane.astype("f4"), wcs)
        for plane in (np.fft.fft2(template).real, power.mean() / power)
    )
    rho, kappa = analysis.matched_filter_constcorr_lowcorr(
        stack, beam, weight, inverse_power, uht=uharm.UHT(shape, wcs, mode="flat")
    )
    # pixell counts flux per steradian.
    area = np.float32(weight.pixsize())
    kappa = np.where(weight > 0, kappa, np.nan).astype("f4")
    rho /= kappa * area
    planes = {"SIGNAL": rho[0], "COVERAGE": kappa * area**2, "NOISE": rho[1:]}
    images = [fits.ImageHDU(np.asarray(v, "f4"), name=name) for name, v in planes.items() if v.size]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(output, overwrite=True)


if __name__ == "__main__":
    main()
