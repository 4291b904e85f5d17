"""What a fit tells its user: notes, and the warnings that its number may be wrong."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from tsexposure.core.results import fit_notes
from tsexposure.core.solver import Fit
from tsexposure.errors import AccuracyWarning, TsExposureWarning, listing, plural
from tsexposure.series.error.cautions import check_imputation
from tsexposure.series.error.exposure_model import ExposureFit
from tsexposure.series.error.monitor import MonitorError
from tsexposure.series.rows import Layout
from tsexposure.series.terms.exposure import Exposure


@dataclass
class Remarks:
    notes: list[str]
    warnings: list[TsExposureWarning] = field(default_factory=list)

    def add(self, text: str | None, *, warn: bool = False) -> None:
        if text and warn:
            self.warnings.append(TsExposureWarning(text))
        elif text:
            self.notes.append(text)

    def on_exposure_model(
        self, layout: Layout, error: MonitorError, model: ExposureFit, exposure: Exposure
    ) -> None:
        term = exposure.term
        if layout.count_terms and error.formula is None:
            terms = listing(layout.count_terms)
            self.add(f"Left out of the exposure model, as made from the counts: {terms}.")
        self.notes += model.notes
        self.warnings += map(TsExposureWarning, model.warnings)

        read = model.split.observed[term.sources(exposure.days)]
        if imputed := int(np.sum(~read.all(axis=1))):
            self.add(f"{term.pollutant} was imputed for {plural(imputed, 'day')} in the fit.")
        if imputed and term.reach and not layout.as_format_1:
            doubt = check_imputation(
                term.pollutant, model.split.observed, term.reach, 1 - read.mean()
            )
            self.add(doubt, warn=True)

    def on_fit(self, layout: Layout, fit: Fit, exposure: Exposure) -> None:
        self.notes += fit_notes(fit, layout.terms, layout.names, "day")
        if inaccuracy := exposure.inaccuracy(fit.beta):
            self.warnings.append(AccuracyWarning(inaccuracy))
