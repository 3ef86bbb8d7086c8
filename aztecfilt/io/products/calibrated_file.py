"""calibrated.fits."""

import numpy as np

from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.io.fitsfiles.writer import FitsWriter, Postponed
from aztecfilt.io.maps.sky import Sky, flux_factor
from aztecfilt.io.products.bright_table import bright_in, write_bright
from aztecfilt.io.products.filter_model import read_model, write_maps, write_model
from aztecfilt.io.products.noise_checks import peaks_in, verdict_in, write_checks
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.io.products.sector_tables import read_sectors, write_sectors
from aztecfilt.runtime.planes import read


def limited_by(sky_share: float | None) -> str:
    if sky_share is None:
        return "unknown"
    return "sky" if sky_share > 0.5 else "depth"


def calibrated_cards(calibrated: Calibrated, sky: Sky) -> History:
    verdict = calibrated.verdict
    observation = calibrated.observation
    coverage = read(calibrated.coverage, observation.sample)
    fraction = read(observation.fraction, observation.sample)
    depth = float(np.median(coverage[(fraction >= 0.7 * fraction.max()) & (coverage > 0)])) ** -0.5
    share = calibrated.sky_share
    return {
        "DEPTH": (
            depth * flux_factor(calibrated.filter, sky),
            "median flux error above 70% coverage",
        ),
        "SKYSHARE": (share, "sky's share of a flux's variance, where deepest"),
        "LIMITED": (limited_by(share), "what limits the field: depth, sky or unknown"),
        "ETA": (calibrated.eta, "true 1/variance over D, where best covered"),
        "GAPSCALE": (calibrated.gap_scale, "variance added by gaps, over the prediction"),
        "TRATIO": (verdict.agreement, "mean of T / (ETA D) above 5% coverage"),
        "TSCATTER": (verdict.scatter, "its rms between patches, over that of chance"),
        "RESCALED": (verdict.rescaled, "errors follow a smooth local S/N width"),
    }


def write_calibrated(
    descriptor: int,
    calibrated: Calibrated,
    sky: Sky,
    history: History,
    later: Postponed | None = None,
) -> None:
    writer = FitsWriter(descriptor, identity("calibrated") | history, later)
    write_maps(writer, calibrated, sky)
    if calibrated.empirical is not None:
        header = {**sky.coordinates.cards, "BUNIT": sky.unit.inverse_square or None}
        writer.image("EMPIRICAL", calibrated.empirical, header)
    write_model(writer, calibrated, sky)
    write_checks(writer, calibrated.verdict, calibrated.noise_peaks)
    write_bright(writer, calibrated.bright)
    write_sectors(writer, calibrated.sectors, sky.coordinates)


def read_calibrated(product: Product) -> Calibrated:
    primary = product.file.primary
    verdict = verdict_in(
        product.file,
        primary.number("TRATIO") or np.nan,
        primary.number("TSCATTER") or np.nan,
        primary.card("RESCALED")[0] is True,
    )
    return Calibrated(
        *read_model(product),
        product.plane("SIGNAL"),
        product.plane("COVERAGE"),
        product.plane("EMPIRICAL") if product.file.named("EMPIRICAL") else None,
        product.number("ETA"),
        product.number("GAPSCALE"),
        int(product.number("NREAL")),
        verdict,
        peaks_in(product.file),
        primary.number("SKYSHARE"),
        bright_in(product.file),
        read_sectors(product.file, product.plane("DENOM"), product.plane("COVERAGE")),
    )
