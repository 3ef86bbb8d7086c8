"""The HDUs in which a calibration keeps its widths and its counts of noise peaks."""

import numpy as np
from astropy.table import Table

from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.products.product import damaged, needed_hdu
from aztecfilt.model.records import NoisePeaks, Verdict
from aztecfilt.runtime.planes import read


def write_checks(writer: FitsWriter, verdict: Verdict, peaks: NoisePeaks, suffix: str = "") -> None:
    columns = [
        column("COVERAGE_LO", verdict.edges[:-1]),
        column("COVERAGE_HI", verdict.edges[1:]),
        column("WIDTH", verdict.width, "", "of the S/N, before any rescaling"),
        column("WIDTH_ERR", verdict.width_error),
        column("WIDTH_FINAL", verdict.final[0], "", "after any rescaling"),
    ]
    writer.table(f"WIDTHS{suffix}", Table(columns), {})
    cards = {"NMAPS": (peaks.maps, "maps searched")}
    writer.image(f"PEAKS{suffix}", peaks.counts.astype(np.int32), cards)
    if peaks.negated is not None:
        writer.image(f"NEGPEAKS{suffix}", peaks.negated.astype(np.int32), {})


def verdict_in(
    file: FitsFile, agreement: float, scatter: float, rescaled: bool, suffix: str = ""
) -> Verdict:
    widths = needed_hdu(file, f"WIDTHS{suffix}").columns()
    edges = np.append(widths["coverage_lo"], widths["coverage_hi"][-1:])
    final = widths.get("width_final")
    return Verdict(edges, widths["width"], widths["width_err"], agreement, scatter, rescaled, final)


def peaks_in(file: FitsFile, suffix: str = "") -> NoisePeaks:
    counts = needed_hdu(file, f"PEAKS{suffix}")
    if (maps := counts.cards.number("NMAPS")) is None:
        raise damaged(file, "it has no NMAPS card")
    negated = (read(hdu.plane()).astype(int) for hdu in file.named(f"NEGPEAKS{suffix}"))
    return NoisePeaks(read(counts.plane()).astype(int), int(maps), next(negated, None))
