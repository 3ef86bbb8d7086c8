"""The files in a folder of light curves."""

CURVES = "lightcurves.fits"
CURVES_PAGE = "lightcurves.html"
# A folder with the work on each epoch that the next run need not repeat.
EPOCH_CACHE = ".lightcurves.fits.aztecfilt-epochs"
