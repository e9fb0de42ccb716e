"""Subjects who were recorded several times. Each recording reads a linear map of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.errors import introduced
from groupbayes.subjects.protocol import (
    Expansion,
    HasEstimates,
    HasNoiseChoice,
    HasScaling,
    Parameters,
    Report,
    Subjects,
    for_sampling,
)
from groupbayes.subjects.units import scales_of


def by_subject(values: xr.DataArray, subjects: Sequence[str]) -> pd.Series:
    """From a report's value for each subject, or for each of their recordings."""
    if "recording" not in values.dims:
        return values.to_pandas()
    means = values.to_series().groupby(values["subject_of"].values).mean()
    return means.reindex(pd.Index(subjects, name="subject"))


class Part(NamedTuple):
    """One run or session of those subjects who have it."""

    label: str
    subjects: Subjects
    owners: np.ndarray  # the place of each of these among all subjects
    matrix: np.ndarray  # (its parameter, parameter)

    def theta(self, theta: np.ndarray) -> np.ndarray:
        return theta[..., self.owners, :] @ self.matrix.T


class LinkedSubjects:
    """A subject's likelihood is the product over its parts. Implements `Subjects`."""

    def __init__(
        self,
        names: Sequence[str],
        parameters: Parameters,
        parts: Sequence[Part],
        sessions: Sequence[str] = (),
    ) -> None:
        self.names, self.parameters = tuple(names), parameters
        self.parts, self._sessions = tuple(parts), list(sessions)
        self.scales = scales_of(parts[0].subjects)
        self.is_gaussian = all(part.subjects.is_gaussian for part in parts)
        self.cost = sum(part.subjects.cost * len(part.owners) for part in parts) / len(names)

    def _each(self, change: Callable[[Part], Subjects]) -> "LinkedSubjects":
        parts = [part._replace(subjects=change(part)) for part in self.parts]
        return LinkedSubjects(self.names, self.parameters, parts, self._sessions)

    def take(self, indices: np.ndarray) -> "LinkedSubjects":
        parts = []
        for part in self.parts:
            rows = np.full(len(self.names), -1)
            rows[part.owners] = np.arange(len(part.owners))
            if len(owners := np.flatnonzero(rows[indices] >= 0)):
                subjects = part.subjects.take(rows[indices][owners])
                parts.append(part._replace(subjects=subjects, owners=owners))
        names = [self.names[n] for n in indices]
        return LinkedSubjects(names, self.parameters, parts, self._sessions)

    def for_sampling(self, peaks: np.ndarray) -> "LinkedSubjects":
        return self._each(lambda part: for_sampling(part.subjects, part.theta(peaks)))

    def single_recordings(self) -> Iterator[Subjects]:
        for part in self.parts:
            own = part.subjects
            yield from own.single_recordings() if isinstance(own, LinkedSubjects) else [own]

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        total = np.zeros(len(theta))
        for part in self.parts:
            total[part.owners] += part.subjects.log_likelihood(part.theta(theta))
        return total

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, gradient = np.zeros(len(theta)), np.zeros(theta.shape)
        for part in self.parts:
            value, own = part.subjects.rough_gradient(part.theta(theta))
            total[part.owners] += value
            gradient[part.owners] += own @ part.matrix
        return total, gradient

    def expand(self, theta: np.ndarray) -> Expansion:
        count, size = theta.shape
        total = Expansion(
            theta.copy(), np.zeros(count), np.zeros((count, size)), np.zeros((count, size, size))
        )
        for part in self.parts:
            anchor, value, gradient, precision = part.subjects.expand(own := part.theta(theta))
            pull = (precision @ (own - anchor)[..., None])[..., 0]
            total.value[part.owners] += value + np.sum((own - anchor) * (gradient - pull / 2), 1)
            total.gradient[part.owners] += (gradient - pull) @ part.matrix
            total.precision[part.owners] += part.matrix.T @ precision @ part.matrix
        return total

    def observe(self, theta: Any) -> None:
        """As a potential, because the parts' variables would have one name and many shapes."""
        import pymc as pm
        import pytensor.tensor as pt

        total = pt.zeros(())
        for part in self.parts:
            coords = {"subject": part.subjects.names, "parameter": part.subjects.parameters.names}
            with pm.Model(coords=coords, model=None) as own:
                part.subjects.observe(theta[part.owners] @ part.matrix.T)
            terms = [
                pm.logp(each, own.rvs_to_values[each], warn_rvs=False) for each in own.observed_RVs
            ]
            total += sum(term.sum() for term in terms + own.potentials)
        pm.Potential("likelihood", total)

    def _by_recording(self, part: Part, group: xr.Dataset) -> xr.Dataset:
        owners = [self.names[n] for n in part.owners]
        if "recording" in group.dims:  # a session of several runs
            place = dict(zip(part.subjects.names, owners, strict=True))
            owners = [place[name] for name in group["subject_of"].values]
            labels = [f"{part.label}/{name.rsplit('/')[-1]}" for name in group["recording"].values]
        else:
            group, labels = group.rename(subject="recording"), [part.label] * len(owners)
        names = [f"{owner}/{label}" for owner, label in zip(owners, labels, strict=True)]
        return group.assign_coords(recording=names, subject_of=("recording", owners))

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        """The groups have the dimension recording, and a subject has its recordings' mean fit."""
        reports = [part.subjects.report(part.theta(draws), rng) for part in self.parts]
        explained, problems = np.full((len(self.parts), len(self.names)), np.nan), []
        for part, report, row in zip(self.parts, reports, explained, strict=True):
            row[part.owners] = report.explained_variance
            problems += [introduced(f"{part.label}:", each) for each in report.problems]
        groups = {}
        for name in reports[0].groups:
            pairs = zip(self.parts, reports, strict=True)
            each = [self._by_recording(part, report.groups[name]) for part, report in pairs]
            groups[name] = xr.concat(each, "recording", join="outer")
        return Report(groups, pd.DataFrame(explained).mean().to_numpy(), problems)

    def describe(self) -> dict[str, Any]:
        about = self.parts[0].subjects.describe()
        return about | ({"sessions": self._sessions} if self._sessions else {})

    def predicted_tables(self, theta: np.ndarray) -> list[pd.DataFrame]:
        tables: list[dict[str, pd.DataFrame]] = [{} for _ in self.names]
        has_runs = any(isinstance(part.subjects, LinkedSubjects) for part in self.parts)
        for part in self.parts:
            own: Any = part.subjects
            for n, table in zip(part.owners, own.predicted_tables(part.theta(theta)), strict=True):
                if has_runs and not isinstance(own, LinkedSubjects):
                    table = pd.concat({"run-1": table}, names=["run"])
                tables[n][part.label] = table
        return [pd.concat(own, names=["session" if self._sessions else "run"]) for own in tables]

    def known_starts(self) -> np.ndarray:
        """Those of a subject's first recording that has any, with no change between sessions."""
        starts = np.full((len(self.names), len(self.parameters.names)), np.nan)
        for part in reversed(self.parts):
            if isinstance(part.subjects, HasEstimates):
                own, shared = part.subjects.known_starts(), len(part.matrix)
                known = np.isfinite(own).all(axis=1)
                starts[part.owners[known]] = self.parameters.mean
                starts[part.owners[known], :shared] = own[known] @ part.matrix[:, :shared]
        return starts

    def like(self, description: dict[str, Any]) -> "LinkedSubjects":
        found = self._each(
            lambda part: (
                part.subjects.like(description)
                if isinstance(part.subjects, HasNoiseChoice)
                else part.subjects
            )
        )
        return found.rescaled(found.scalings())

    def with_noise(self, prior: Any) -> "LinkedSubjects":
        return self._each(lambda part: part.subjects.with_noise(prior))  # type: ignore[attr-defined]

    def scalings(self) -> np.ndarray:
        """The smallest factor among each subject's recordings, which suits the widest."""
        least = np.full(len(self.names), np.inf)
        for part in self.parts:
            own = part.subjects.scalings() if isinstance(part.subjects, HasScaling) else 1.0
            least[part.owners] = np.minimum(least[part.owners], own)
        return least

    def rescaled(self, scalings: np.ndarray) -> "LinkedSubjects":
        return self._each(
            lambda part: (
                part.subjects.rescaled(scalings[part.owners])
                if isinstance(part.subjects, HasScaling)
                else part.subjects
            )
        )
