"""`coadd`, from files to a file."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
from astropy.table import Table

from aztecfilt.coadding.screening import Status
from aztecfilt.io.products import table_formats
from aztecfilt.io.products.coadd_file import inputs_table, write_coadd
from aztecfilt.io.products.provenance import observed_in_all
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.coadd_inputs import unread_rows
from aztecfilt.pipeline.coaddition import Coaddition
from aztecfilt.pipeline.job import Job, figure_of
from aztecfilt.pipeline.members import read_members
from aztecfilt.report import coadd_figures

log = logging.getLogger(__name__)


class CoaddJob(Job):
    def coadd(
        self,
        sources: Sequence[str],
        each: Sequence[Settings],
        target: Path,
        unattended: bool = False,
    ) -> Table:
        """`each` has the settings that a map is read with. Returns the table of the inputs.

        An `unattended` coadd makes its folder, and goes on without a map that it cannot read.
        """
        table_formats.check_suffix(target, table_formats.FITS_SUFFIXES)
        # Here the pixel size is the result's.
        members = read_members(sources, [replace(own, pixel_size=None) for own in each], unattended)
        for path in (path for member in members for path in member.paths):
            self.reader.note(path)
        work = Coaddition(members, self.settings, self.workspace, unattended)
        self.record("coadd", "align", "pixel_size")
        self.history |= observed_in_all([member.observed for member in members])
        figures = [figure_of(target)] * (self.settings.plots is not False)
        with self.claim(*figures, target, make_folder=unattended) as outputs:
            coadd = work.run()
            if len(coadd.stack) and not coadd.jackknives.are_measurable:
                log.warning(
                    "the maps overlap too little to give jackknives, so %s has none, and its noise "
                    "will be measured on the map itself",
                    target,
                )
            rows = unread_rows(len(sources))
            rows[np.isin(sources, [member.source for member in members])] = coadd.inputs
            table, used = (
                inputs_table(rows, sources, work.sky),
                coadd.inputs["status"] == Status.USED,
            )
            fingerprints = [
                fingerprint
                for member in compress(members, used)
                for fingerprint in member.fingerprints
            ]
            write_coadd(
                outputs.descriptor(target), coadd, table, fingerprints, work.sky, self.history
            )
            self.draw(outputs, figure_of(target), lambda: coadd_figures.inputs(rows))
        return table
