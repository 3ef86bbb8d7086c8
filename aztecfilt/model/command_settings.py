"""The settings that each command takes, as groups or single ones. Its function takes the same."""

from aztecfilt.model.settings import settings_in

STAGES = ("psd", "psf", "filter", "calibrate", "findsources", "deboost")
RUN = ("input", "products", *STAGES, "cluster")
FOLDER = ("coadd", "align")  # beside those of RUN, wherever maps are coadded or joined
COADD = (
    *("coadd", "align", "symmetrize", "coverage", "variance", "sigma", "kernel", "kernel_flux"),
    *("beam", "fwhm", "beam_area", "band", "layout", "unit", "frequency", "mask", "within"),
)
PHOTOMETRY = ("photometry", "min_coverage", "random", "cluster")
COMPLETENESS = ("findsources", "completeness", "random", "cluster")
COUNTS = ("counts", "min_coverage", "random", "cluster")
LIGHTCURVES = (
    *("lightcurves", "columns", "pixel_size", "threshold", "min_coverage"),
    *(name for name in COADD if name != "coadd"),
)
EXPORT = ("export",)
# Where there are several maps, these may be given once for each.
PER_MAP = {*settings_in(["input", "products"]), "confusion", "zero_level", "eta"}
