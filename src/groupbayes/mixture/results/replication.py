"""Whether two samples have the same subgroups.

Each sample's subjects are grouped twice: by their own fit, and by the other sample's clusters
(as in Tibshirani and Walther 2005). The adjusted Rand index compares the two groupings.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.errors import InputError, listing, warn_doubtful
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.surrogate.gaussian import times
from groupbayes.numerics.streams import Stream

SAME, PERMUTATIONS = 0.7, 1999  # an agreement
_DRAWS, _BY_CHANCE = 100, 0.05
_SAMPLES = ("this sample", "the other sample")


class Replication(Result):
    """Of two fits' subgroups. See `Fit.replicate`."""

    @property
    def agreement(self) -> float:
        """1 for the same subgroups, and about 0 by chance. It is NaN if either has one cluster."""
        return float(self._tree["summary"]["agreement"])

    @property
    def p_value(self) -> float:
        """The share of shuffled labels that agree at least as well."""
        return float(self._tree["summary"]["p_value"])

    @property
    def table(self) -> pd.DataFrame:
        """By this fit's cluster: its match in the other, and each one's share of its sample.

        overlap is the share of the subjects in either who are in both, as the two fits see them.
        distance is that of the two means, in SDs within the clusters.
        """
        return self._tree["table"].to_dataset().to_dataframe()

    def plot(self, *, ax: Any = None) -> Any:
        """Each sample's subjects, by their own cluster and by the other fit's."""
        from groupbayes.plots.table_plots import plot_replication

        counts = [self._tree[f"counts_{n}"]["counts"].to_pandas() for n in range(2)]
        return plot_replication(self, dict(zip(_SAMPLES, counts, strict=True)), ax)

    def _findings(self) -> list[str]:
        own, other = counts = self.settings["clusters"]
        if max(counts) == 1:
            return ["Both samples have one cluster, so there are no subgroups to replicate."]
        if min(counts) == 1:
            return [
                f"The subgroups do not replicate: {_SAMPLES[own == 1]} has {max(counts)} clusters, "
                f"and {_SAMPLES[other == 1]} has only one."
            ]
        verdict = "The subgroups agree in part, beyond chance"
        if self.p_value > _BY_CHANCE:
            verdict = "The subgroups agree no better than chance"
        elif self.agreement >= SAME and own == other:
            verdict = "The two samples have the same subgroups"
        return [
            f"{verdict}: with {own} and {other} clusters, the agreement is {self.agreement:.2f}, "
            f"where 1 is perfect and 0 is chance (permutation p = {self.p_value:.2g})."
        ]

    def _summary(self) -> list[str | pd.DataFrame]:
        return [*self._findings(), self.table.round(3), str(self.diagnostics)]


def _placed(subjects: Group, clusters: Group) -> np.ndarray:
    """Each subject's likeliest cluster, from its site. Its own sample's effects are taken out."""
    sites, draws, logs = subjects.sites, clusters.draws, []
    anchors = sites.anchor - subjects.draws.design @ subjects.draws.effects.mean(axis=(0, 1))
    for at in ((c, at) for c in range(draws.shape[0]) for at in draws.spaced(_DRAWS)):
        offsets, prior = (
            draws.means[at][:, None] - anchors,
            np.linalg.inv(draws.covariances[at])[:, None],
        )
        precision, pull = sites.precision + prior, sites.gradient + times(prior, offsets)
        fits = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=-1)
        fits += np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        logs.append(
            (fits - np.sum(offsets * times(prior, offsets), -1)) / 2
            + np.log(draws.weights[at])[:, None]
        )
    return logsumexp(logs, axis=0).argmax(axis=0)


def adjusted_rand(counts: np.ndarray) -> np.ndarray:
    """Of tables (..., one grouping, another) (Hubert and Arabie 1985)."""

    def pairs(*summed: int) -> np.ndarray:
        sizes = counts.sum(axis=summed, keepdims=True)
        return np.sum(sizes * (sizes - 1) / 2, axis=(-2, -1))

    expected = pairs(-1) * pairs(-2) / pairs(-2, -1)
    return (pairs() - expected) / np.maximum((pairs(-1) + pairs(-2)) / 2 - expected, 1e-9)


def _matches(first: Group, second: Group, counts: list[np.ndarray]) -> xr.Dataset:
    both = counts[0] + counts[1].T
    overlaps = both / np.maximum(both.sum(axis=0) + both.sum(axis=1)[:, None] - both, 1)
    means, covariances, shares = (
        [getattr(each.draws, name).mean(axis=(0, 1)) for each in (first, second)]
        for name in ("means", "covariances", "weights")
    )
    table = pd.DataFrame({"match": np.nan, "share": shares[0]}, 1 + np.arange(len(both)))
    for k, other in zip(*linear_sum_assignment(-overlaps), strict=True):
        step, pooled = (
            means[0][k] - means[1][other],
            (covariances[0][k] + covariances[1][other]) / 2,
        )
        found = (
            other + 1,
            shares[1][other],
            overlaps[k, other],
            np.sqrt(step @ np.linalg.solve(pooled, step)),
        )
        table.loc[k + 1, ["match", "other_share", "overlap", "distance"]] = found
    return xr.Dataset.from_dataframe(table.rename_axis("cluster"))


def _check_comparable(first: Group, second: Group) -> None:
    if first.draws.names != second.draws.names:
        raise InputError(
            f"One fit clusters {listing(first.draws.names, 40)}, and the other "
            f"{listing(second.draws.names, 40)}. Fit both with the same model and clustered=."
        )
    for key in ("convention", "distributions", "sessions"):
        own, other = (each.settings["subject_model"].get(key) for each in (first, second))
        if (own and other and own != other) or (key == "distributions" and own != other):
            raise InputError(f"The fits have the {key} {own} and {other}. Give both the same.")


def shared_subjects(first: xr.DataTree, second: xr.DataTree) -> list[str]:
    """Those who have the same name and the same data in both fits."""
    if "observed_data" not in set(first.children) & set(second.children):
        return []
    one, two = (each["observed_data"].to_dataset() for each in (first, second))
    unit = "recording" if "recording" in one.dims else "subject"
    common = np.intersect1d(one[unit], two.get(unit, []))
    return [name for name in common if one.sel({unit: name}).equals(two.sel({unit: name}))]


def replication_of(
    groups: tuple[Group, Group], labels: list[np.ndarray], shared: list[str], rng: Stream
) -> Replication:
    """`labels` are each sample's own most probable clusters, from 0."""
    _check_comparable(*groups)
    sizes, tables = [each.draws.weights.shape[-1] for each in groups], []
    for own, other in ((0, 1), (1, 0)):
        shuffled = rng.permuted(np.tile(labels[own], (PERMUTATIONS, 1)), axis=1)
        members = np.eye(sizes[own], dtype=np.int32)[np.vstack([labels[own], shuffled])]
        tables.append(
            members.mT @ np.eye(sizes[other], dtype=int)[_placed(groups[own], groups[other])]
        )
    scores = np.mean(list(map(adjusted_rand, tables)), axis=0)
    summary = {"agreement": scores[0], "p_value": np.mean(scores >= scores[0] - 1e-12)}
    found = {
        "summary": xr.Dataset(summary if min(sizes) > 1 else dict.fromkeys(summary, np.nan)),
        "table": _matches(*groups, [each[0] for each in tables]),
    }
    for n, counts in enumerate(each[0] for each in tables):
        coords = {
            name: 1 + np.arange(size)
            for name, size in zip(("own", "other"), counts.shape, strict=True)
        }
        found[f"counts_{n}"] = xr.Dataset({"counts": (list(coords), counts)}, coords)
    problems = [
        f"The fit of {name} has not converged; see its diagnostics."
        for name, each in zip(_SAMPLES, groups, strict=True)
        if not each.checks.converged
    ]
    converged = not problems
    if shared:
        problems.append(f"{listing(shared)} are in both samples, which flatters the agreement.")
    tree = xr.DataTree.from_dict(found)
    settings = {"clusters": sizes, "subjects": list(map(len, labels))}
    checks = Diagnostics(converged, np.nan, np.nan, problems)
    tree.attrs = provenance("Replication", settings) | {"diagnostics": as_json(checks)}
    warn_doubtful(problems)
    return Replication(tree)
