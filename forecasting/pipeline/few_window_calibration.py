"""The usual calibration, fed with the errors of the few windows that a costly model can afford."""

import numpy as np

from forecasting.features.panel import Panel
from forecasting.pipeline.few_windows import Sample, validation_windows, windows_of_day
from forecasting.probabilistic.calibration import Calibrator, Errors, Model, groups_of, summarise
from forecasting.probabilistic.quantiles import KNOTS, normal_scores
from gridcore.base.arrays import Floats

#: A forecast in a new process must first repeat those of so many days.
_RECENT_DAYS = 21
#: The errors of one window go together, so the validation period counts by its windows. This many weigh as much as
#: a model that needs no adjustment.
_PRIOR_WINDOWS = 5


def quantiles_of(model: Model, sample: Sample, stop: int) -> Floats:
    """Return the model's quantiles (windows, leads, knots). Those for rows from `stop` on mean nothing."""
    if not len(sample.issues):
        return np.zeros((*sample.leads.shape, len(KNOTS)), dtype=np.float32)
    return model(sample.issues, sample.sites, np.where(sample.rows < stop, sample.leads, 0))


def _errors(panel: Panel, model: Model, sample: Sample) -> Errors:
    """Return the windows' errors. A series that often rests has too few in them to go by, and stays unadjusted."""
    stop = len(panel.times)
    quantiles, actual = quantiles_of(model, sample, stop), sample.outcomes(panel, stop)
    # Where the forecast has no width, as in a PV plant's night, there is nothing to stretch.
    is_scored = ~np.isnan(actual) & (actual != 0) & (quantiles[..., -1] > quantiles[..., 0])
    is_scored &= ~np.array([target.often_rests for target in panel.layout.targets])[sample.sites, None]
    groups = groups_of(panel.layout, sample.sites[:, None], sample.leads)
    return Errors(groups[is_scored], normal_scores(quantiles[is_scored], actual[is_scored]), sample.rows[is_scored])


def summarise_few(panel: Panel, model: Model, first: int, stop: int) -> Floats:
    """Return what `calibration.summarise` does, from the windows of `validation_windows`."""
    sample = validation_windows(panel, first, stop)
    # A panel begins long before its readings, so this is the table of a model that needs no adjustment.
    sizes = summarise(panel, model, 2 * panel.day, 3 * panel.day)
    shares = (np.arange(sizes.shape[1]) + 0.5) / sizes.shape[1]
    errors = _errors(panel, model, sample)
    for group in np.unique(errors.groups):
        observed = np.abs(errors.scores[errors.groups == group])
        windows = min(len(observed), len(sample.issues))
        trust = windows / (windows + _PRIOR_WINDOWS)
        sizes[group] += trust * (np.quantile(observed, shares) - sizes[group])
    return sizes


class FewWindowCalibrator(Calibrator):
    """Calibrates from the windows of `windows_of_day`, over the last three weeks."""

    def __init__(self, panel: Panel, model: Model, validation: Floats, fitted_until: int) -> None:
        super().__init__(panel, model, validation, fitted_until)
        self._first_unseen_day = self._first_day

    def scores(self, day: int, levels: Floats) -> Floats:
        self._first_day = max(self._first_unseen_day, day - _RECENT_DAYS)
        for earlier in range(self._first_day, day):
            if earlier not in self._errors:
                self._errors[earlier] = _errors(self._panel, self._model, windows_of_day(self._panel, earlier))
        return super().scores(day, levels)
