"""Measures of each subject's data that need no fit, and the flags that they raise."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats
from scipy.linalg import orth
from scipy.ndimage import median_filter

from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.linked import LinkedSubjects
from groupbayes.subjects.protocol import Parameters, Subjects
from groupbayes.subjects.rest.model import RestSubjects
from groupbayes.subjects.rest.recording import RestRecording

WHOLE = "all"  # in place of a region, for a subject without series
_HRF_SECONDS = 32
_LIKENESS_POINTS = 2000


class Limit(NamedTuple):
    value: float
    is_most: bool
    flag: str
    label: str

    def broken(self, values: Any) -> Any:
        return values > self.value if self.is_most else values < self.value


LIMITS = {
    "relative_sd": Limit(0.05, False, "nearly flat", "SD over the widest region's"),
    "repeats": Limit(0.2, True, "repeats its values", "Share of repeated values"),
    "spike": Limit(10.0, True, "has a spike", "Largest spike (SDs)"),
    "likeness": Limit(0.999, True, "duplicates another series", "Correlation with the most alike"),
    "response_p": Limit(0.05, True, "no response to the task", "p value of a response"),
    "motion": Limit(0.5, True, "much motion", "Mean displacement (mm)"),
    "explained": Limit(
        0.02, False, "SPM's estimate explains almost nothing", "Share that SPM explains"
    ),
    "drive": Limit(2.0, False, "no input drives the estimate", "Largest input (SDs)"),
    "information": Limit(0.05, False, "the data say almost nothing", "Prior variance removed"),
}


def _series_measures(series: np.ndarray, adjusted: np.ndarray) -> dict[str, np.ndarray]:
    """The spike's unit is the noise, so it is the same under a strong response."""
    spikes = np.abs(adjusted - median_filter(adjusted, (5, 1), mode="mirror")).max(axis=0)
    steps = np.diff(adjusted, axis=0)
    noise = np.maximum(stats.median_abs_deviation(steps, scale="normal"), 0.2 * steps.std(axis=0))
    return {
        "relative_sd": adjusted.std(axis=0) / adjusted.std(axis=0).max(),
        "repeats": np.mean(np.diff(series, axis=0) == 0, axis=0),
        "spike": spikes / noise * np.sqrt(2),
    }


def _residuals(columns: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, int]:
    basis = orth(columns[:, columns.any(axis=0)])
    return series - basis @ (basis.T @ series), len(series) - basis.shape[1]


def _response_p(recording: Recording) -> list[float]:
    """An F test of the inputs, under the usual response and its slope, with AR(1) noise."""
    seconds = np.arange(0, _HRF_SECONDS, recording.dt)
    response = stats.gamma.pdf(seconds, 6) - stats.gamma.pdf(seconds, 16) / 6
    fine = signal.fftconvolve(recording.inputs, response[:, None], axes=0)
    fine, found = np.hstack([fine, np.gradient(fine, axis=0)]), []
    for series, times in zip(recording.bold.T, recording.times.T, strict=True):
        shown = fine[(times / recording.dt).round().astype(int)]
        shown = shown * (np.abs(shown).max(axis=0) > 1e-9)
        design = np.hstack([recording.confounds, shown / (np.linalg.norm(shown, axis=0) + 1e-300)])
        left = _residuals(design, series)[0]
        rho = left[1:] @ left[:-1] / (left @ left)
        design, series = design[1:] - rho * design[:-1], series[1:] - rho * series[:-1]
        null, more = _residuals(design[:, : recording.confounds.shape[1]], series)
        left, freedom = _residuals(design, series)
        ratio = (null @ null / (left @ left) - 1) * freedom / max(more - freedom, 1)
        found.append(stats.f.sf(ratio, more - freedom, freedom))
    return found


def _explained_by_spm(subjects: DcmSubjects) -> np.ndarray:
    """Each series may take its own size, because SPM may have scaled them otherwise."""
    starts, found = subjects.known_starts(), np.full(len(subjects.names), np.nan)
    predicted = subjects.predict(np.nan_to_num(starts))
    for n in np.flatnonzero(np.isfinite(starts).all(axis=1)):
        own = subjects.recordings[n]
        seen, made = own.adjusted(own.bold), own.adjusted(predicted[n, : len(own.bold)])
        found[n] = max(np.sum(seen * made), 0) ** 2 / (np.sum(seen**2) * np.sum(made**2) + 1e-300)
    return found


def _of_series(subjects: DcmSubjects | RestSubjects) -> Iterator[pd.DataFrame]:
    explained = _explained_by_spm(subjects) if isinstance(subjects, DcmSubjects) else np.zeros(0)
    recordings: Sequence[Recording | RestRecording] = subjects.recordings
    for n, own in enumerate(recordings):
        columns: dict[str, Any] = {}
        if isinstance(own, Recording):
            series, adjusted = own.bold, own.adjusted(own.bold)
            columns = {"response_p": _response_p(own), "explained": explained[n]}
        else:
            series = own.series[np.isfinite(own.series).all(axis=1)]
            adjusted = signal.detrend(series, axis=0)
        yield pd.DataFrame(
            _series_measures(series, adjusted)
            | columns
            | {"motion": own.motion, "series": list(adjusted.T), "region": subjects.network.regions}
        ).assign(subject=subjects.names[n])


def _of_likelihoods(subjects: Subjects, priors: Parameters) -> pd.DataFrame:
    middle = np.tile(priors.mean, (len(subjects.names), 1))
    anchor, _, gradient, precision = subjects.expand(middle)
    covariance = np.linalg.inv(precision + np.diag(1 / priors.variance))
    means = (
        anchor
        + (covariance @ (gradient - (anchor - priors.mean) / priors.variance)[..., None])[..., 0]
    )
    variances = covariance.diagonal(0, 1, 2)
    columns = {"information": np.max(1 - variances / priors.variance, axis=1)}
    drives = [name.startswith("C:") for name in priors.names]
    if any(drives) and subjects.describe()["kind"] == "SPM's estimates":
        columns["drive"] = np.max(np.abs(means[:, drives]) / np.sqrt(variances[:, drives]), axis=1)
    return pd.DataFrame(columns).assign(subject=subjects.names, region=WHOLE)


def _recordings(subjects: Subjects, priors: Parameters, label: str = "") -> Iterator[pd.DataFrame]:
    if isinstance(subjects, LinkedSubjects):
        for part in subjects.parts:
            names = dict(
                zip(part.subjects.names, np.array(subjects.names)[part.owners], strict=True)
            )
            for each in _recordings(
                part.subjects, part.subjects.parameters, f"{label}{part.label}: "
            ):
                yield each.assign(subject=each["subject"].map(names))
    elif isinstance(subjects, DcmSubjects | RestSubjects):
        yield from (each.assign(label=label) for each in _of_series(subjects))
    else:
        yield _of_likelihoods(subjects, priors).assign(label=label)


def _add_likeness(rows: pd.DataFrame) -> None:
    """Among all series of one length, of any subject and region."""
    rows["likeness"], rows["twin"] = 0.0, ""
    for _, own in rows.groupby(rows["series"].map(len)):
        unit = stats.zscore(np.array(list(own["series"]))[:, :_LIKENESS_POINTS], axis=1)
        names = (own["subject"] + ", " + own["label"] + own["region"]).to_numpy()
        for place, row in enumerate(own.index):
            alike = np.abs(unit @ unit[place]) / unit.shape[1] * (np.arange(len(own)) != place)
            rows.loc[row, ["likeness", "twin"]] = [alike.max(), names[alike.argmax()]]


def _flags(row: Any) -> list[str]:
    broken = [name for name, limit in LIMITS.items() if name in row and limit.broken(row[name])]
    return [
        row["label"] + (f"duplicates {row['twin']}" if name == "likeness" else LIMITS[name].flag)
        for name in broken
    ]


def quality_table(subjects: Subjects, priors: Parameters) -> pd.DataFrame:
    """By (subject, region). Of several recordings, the worst value of each measure counts."""
    rows = pd.concat(list(_recordings(subjects, priors)), ignore_index=True)
    if "series" in rows:
        _add_likeness(rows)
    rows = rows.dropna(axis=1, how="all").assign(flag=[_flags(row) for _, row in rows.iterrows()])
    worst = {
        name: "max" if each.is_most else "min" for name, each in LIMITS.items() if name in rows
    }
    table = rows.groupby(["subject", "region"], sort=False).agg(
        worst | {"flag": lambda own: "; ".join(chain(*own))}
    )
    return table.loc[list(subjects.names)]
