"""AzTEC's netCDF maps, turned into the FITS that the rest of the package reads.

The layout is from the source of macana (github.com/GrantWWilson/macana).
"""

import io
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy import units as u
from astropy.io import fits

from aztecfilt.io.fitsfiles.hdus import truncated
from aztecfilt.io.fitsfiles.writer import ascii_text
from aztecfilt.model.errors import AztecfiltError

NETCDF_ORIGIN = "macana netCDF"


def netcdf_as_fits(path: Path, stream: IO[bytes]) -> IO[bytes]:
    """Each 2-D variable becomes an HDU of its name. DATAFILE names a realization's map."""
    from scipy.io import netcdf_file

    try:
        file = netcdf_file(stream, mmap=False)
    except (ValueError, IndexError):
        raise truncated(path) from None
    with file:
        maps = {n: v.data for n, v in file.variables.items() if v.dimensions == ("nrows", "ncols")}
        if not maps or not hasattr(file, "pixelSize"):
            raise AztecfiltError(
                f"{path} is netCDF, but not a map of AzTEC's macana; convert it to FITS"
            )
        primary = fits.PrimaryHDU()
        primary.header.update(ORIGIN=NETCDF_ORIGIN, INSTRUME="AzTEC")
        for keyword, attribute in (("DATAFILE", "dataFile"), ("OBJECT", "source")):
            if isinstance(text := getattr(file, attribute, None), bytes):
                primary.header[keyword] = ascii_text(text.decode(errors="replace"))
        wcs = _wcs(file)
    # Rows run east and columns north, where FITS has x running west and y north.
    images = [fits.ImageHDU(data[::-1].T.copy(), wcs, name) for name, data in maps.items()]
    converted = io.BytesIO()
    fits.HDUList([primary, *images]).writeto(converted)
    converted.seek(0)
    return converted


def _wcs(file: Any) -> fits.Header:
    pixel = float(file.pixelSize)
    rows = file.dimensions["nrows"]
    columns = file.dimensions["ncols"]
    reference = [rows / 2, columns / 2 + 1]
    if {"rowCoordsPhys", "colCoordsPhys"} <= file.variables.keys():
        # These are the offsets of the pixels' lower edges, in radians.
        last_row = file.variables["rowCoordsPhys"].data[-1]
        first_column = file.variables["colCoordsPhys"].data[0]
        east = u.rad.to(u.arcsec, last_row) / pixel + 0.5
        north = u.rad.to(u.arcsec, first_column) / pixel + 0.5
        reference = np.round([1 + east, 1 - north], 4).tolist()
    if np.any(getattr(file, "azelMap", 0)):
        kinds = ("AZOFFSET", "ELOFFSET")
        unit = u.arcsec
        centre = [0.0, 0.0]
        header = fits.Header()
    else:
        kinds = ("RA---TAN", "DEC--TAN")
        unit = u.deg
        centre = [float(np.degrees(getattr(file, f"MasterGrid[{n}]"))) for n in (0, 1)]
        header = fits.Header({"RADESYS": "FK5", "EQUINOX": 2000.0})
    for n, sign in ((0, -1), (1, 1)):
        values = {"CTYPE": kinds[n], "CUNIT": str(unit), "CRVAL": centre[n], "CRPIX": reference[n]}
        values["CDELT"] = sign * u.arcsec.to(unit, pixel)
        header.update({f"{keyword}{n + 1}": value for keyword, value in values.items()})
    return header
