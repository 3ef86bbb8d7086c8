"""Whether the commands agree with each other, and with themselves on a map that barely differs."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import aztecfilt
from aztecfilt.io.products.mock_files import mock_sky
from tests.library.combining import multiband
from tests.library.real import positions, reduce
from tests.library.tools import Figures, gaussian, mock, nearest

# Nearer the threshold, an entry may fairly come or go.
_CLEAR_SNR = 5.3


def three_commands(seed: int, folder: Path) -> Figures:
    """`run`'s fluxes of 40 points above 5σ, less those of the other commands, over their errors."""
    random, shape, fwhm = np.random.default_rng(seed), (200, 200), 4
    header = fits.Header(mock_sky(mock(size=shape[0], fwhm=3 * fwhm)).coordinates.cards)
    header.update(BUNIT="mJy/beam", BMAJ=3 * fwhm / 3600)
    places, fluxes = random.uniform(8, shape[0] - 8, (40, 2)), np.geomspace(2, 60, 40)
    sky = sum(flux * gaussian(shape, *at, fwhm) for at, flux in zip(places, fluxes, strict=True))
    paths = [folder / "points.fits", folder / "empty.fits"]
    for path, image in zip(paths, (sky, 0), strict=True):
        fits.writeto(path, image + random.normal(size=shape), header, overwrite=True)
    alone = reduce(paths[0], folder / "run")
    joint = multiband(paths, folder / "joint")
    forced = aztecfilt.photometry(folder / "run", folder / "run/catalog.fits")
    clear = alone["snr"] > 5
    both = joint[positions(alone).match_to_catalog_sky(positions(joint))[0]]
    # A peak at the threshold may pass in one list alone, and then takes from its neighbour.
    extra = joint[positions(joint).match_to_catalog_sky(positions(alone))[1].arcsec > 1.5 * fwhm]
    alike = (
        positions(alone)[:, None].separation(positions(extra)).arcsec.min(axis=1, initial=1e3)
        > 6 * fwhm
    )
    apart = np.abs(
        (np.array([both["flux_1"], forced["flux"]]) - np.array(alone["flux"]))
        / np.array(alone["flux_err"])
    )
    return {
        "sources": clear.sum(),
        "multiband": apart[0, clear & alike].max(),
        "with_a_new_neighbour": (clear & ~alike).sum(),
        "multiband_of_all": apart[0, clear].max(),
        "photometry": apart[1, clear].max(),
    }


def barely_changed(source: Path, folder: Path, **settings: Any) -> Figures:
    """The clear entries that keep their place and total when each pixel changes by a millionth."""
    with fits.open(source) as hdus:
        image = next(each for each in hdus if each.is_image and each.data is not None)
        change = 1 + 1e-6 * np.random.default_rng(1).normal(size=image.data.shape)
        image.data = (image.data * change).astype(image.data.dtype)
        hdus.writeto(changed := folder / source.name, output_verify="ignore")
    first, second = (
        reduce(path, folder / name, **settings) for name, path in (("a", source), ("b", changed))
    )
    first = first[first["snr"] > _CLEAR_SNR]
    apart, match = nearest(second, first["x"], first["y"])
    same = np.abs(match["flux_total"] - first["flux_total"]) < first["flux_total_err"]
    return {"entries": len(first), "kept": int((same & (apart < 0.5)).sum())}
