"""The conjugate model, and a fit's draws in its terms.

    Sigma ~ IW(nu, scale)    g (mean - centre) ~ Normal(0, Sigma)

In Raman's form the centre is the prior mean, and g is the root of kappa. Format 2 added a learned
centre with g = sqrt(diag(scale) / nu) / between_sd, parameters in which the means are all but
equal, common factors in the scale, and one Student t cluster as a mixture of Gaussian *shells*.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from groupbayes.mixture.model.membership import memberships
from groupbayes.mixture.model.prior import RAMAN
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.sampler.draws import Summaries

SPIKE = 1e-3  # the share of between_sd that is left where the clusters do not differ
_STUDENT_FREEDOM = 4


def is_conjugate(prior: dict[str, Any]) -> bool:
    """Of a fit's setting cluster_prior. Formats 1 and 2 name no shape."""
    return "shape" not in prior or prior["form"] == RAMAN


class Clusters(NamedTuple):
    """One draw. Shells count as clusters."""

    weights: np.ndarray
    means: np.ndarray
    precisions: np.ndarray
    scale: np.ndarray
    labels: np.ndarray
    x: np.ndarray  # less the effects of the covariates
    effects: np.ndarray
    centre: np.ndarray
    differs: np.ndarray


class ConjugateDraws(Summaries):
    """`prior` is the fit's setting cluster_prior. One that names no form is Raman's."""

    def __init__(self, posterior: xr.Dataset, design: np.ndarray, prior: dict[str, Any]) -> None:
        super().__init__(posterior, design)
        self.prior, self.learns_centre = prior, prior.get("form", RAMAN) != RAMAN
        self.shells = np.array(prior.get("shells", [1.0]))
        self.scale_shape = prior.get("scale_shape", 1.0) * np.ones(len(self.names))
        self._centres = self.values("grand_mean", np.array(prior["mean"], float))
        self._loadings = self.values("loadings", np.zeros((0, len(self.names))))

    def scale_rate(self, j: int) -> float:
        """Of the Gamma prior of the scale's diagonal."""
        if "scale" in self.prior:
            return 0.0
        return self.scale_shape[j] / (self.prior["nu"] * self.prior["within_sd"][j] ** 2)

    def _scale(self, *at: int) -> np.ndarray:
        if "scale" in self.prior:
            return np.array(self.prior["scale"])
        shared = np.eye(len(self.names)) + self._loadings[at].T @ self._loadings[at]
        sds = self.posterior["within_sd"].values[at] * np.sqrt(self.prior["nu"] / shared.diagonal())
        return shared * np.outer(sds, sds)

    def population(self, *at: int) -> Population:
        core, logs = super().population(*at), np.log(self.shells)
        if len(logs) == 1:
            return core
        widths = np.gradient(np.sort(logs))[logs.argsort().argsort()]
        return core._replace(
            weights=softmax(_STUDENT_FREEDOM / 2 * (logs - self.shells) + np.log(widths)),
            sds=core.sds / np.sqrt(self.shells)[:, None],
            **{
                name: getattr(core, name).repeat(len(logs), axis=0)
                for name in ("means", "precisions", "log_roots")
            },
        )

    def clusters(self, at: tuple[int, ...], rng: np.random.Generator) -> Clusters:
        """The labels are drawn, unless the fit kept them."""
        population, x = self.population(*at), self.x(*at)
        if self.labels is None:
            below = memberships(population, self.design, x).cumsum(axis=1)[:, :-1]
            labels = np.sum(below < rng.random((len(x), 1)), axis=1)
        else:
            labels = self.labels[at].astype(int)
        precisions = population.precisions / (population.sds[:, None] * population.sds[:, :, None])
        return Clusters(
            *(population.weights, population.means, precisions, self._scale(*at), labels),
            *(x - self.design @ population.effects, population.effects),
            *(self._centres[at], self.differs[at]),
        )

    def each(self, rng: np.random.Generator) -> Iterator[Clusters]:
        return (self.clusters(at, rng) for at in np.ndindex(self.shape))

    def mean_units(self, draw: Clusters) -> np.ndarray:
        """g."""
        if not self.learns_centre:
            return np.full(len(self.names), self.prior["kappa"] ** 0.5)
        between_sd = self.prior["between_sd"] * np.where(draw.differs, 1.0, SPIKE)
        return np.sqrt(draw.scale.diagonal() / self.prior["nu"]) / between_sd

    def centre_sd(self, differs: np.ndarray | bool) -> np.ndarray:
        """What the clusters do not use goes to the centre, so a cluster's mean keeps its prior."""
        grand_sd = self.prior["grand_sd"]
        return np.where(differs, grand_sd, np.hypot(grand_sd, self.prior["between_sd"]))
