"""A fit's draws as the sampler's own states, rebuilt from what a saved result holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.mixture.model.coordinates import parts_of, population_of, scatter_of, with_clusters
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.membership import memberships
from groupbayes.mixture.model.state import Population, Prior

EACH = ("chain", "draw")
_DIMS = {
    "theta": ("subject", "parameter"),
    "position": ("coordinate",),
    "differs": ("clustered",),
    "labels": ("subject",),
}


def raw_draws(hierarchy: Hierarchy, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """What the chains kept, with the clusters numbered as each found them."""
    variables = {
        name: (EACH + _DIMS.get(name, tuple(f"{name}_{i}" for i in range(each.ndim - 2))), each)
        for name, each in arrays.items()
    }
    parameters, (chains, draws) = hierarchy.parameters, arrays["theta"].shape[:2]
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords |= {"subject": list(hierarchy.subjects.names), "parameter": list(parameters.names)}
    if not hierarchy.is_independent:
        coords["clustered"] = list(parameters.only(parameters.clustered).names)
    return xr.Dataset(variables, coords)


def unpadded(position: np.ndarray) -> np.ndarray:
    return position[~np.isnan(position)]


def first_clusters(population: Population, count: int) -> Population:
    return population._replace(
        weights=population.weights[:count] / population.weights[:count].sum(),
        means=population.means[:count],
        sds=population.sds[:count],
        precisions=population.precisions[:count],
        log_roots=population.log_roots[:count],
    )


def renumbered(
    prior: Prior, position: np.ndarray, labels: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The clusters in `order` come first, and any others follow them."""
    rest = [k for k in range(len(parts_of(prior, position).logits)) if k not in order]
    rows = np.array([*order, *rest], np.int64)
    return with_clusters(prior, position, rows), rows.argsort()[labels]


class Summaries:
    """What the fits of every format hold. Arrays lead with (chain, draw)."""

    def __init__(self, posterior: xr.Dataset, design: np.ndarray) -> None:
        self.posterior, self.theta = posterior, posterior["theta"].values
        self.design, self.shape = np.array(design, float, order="C"), self.theta.shape[:2]
        self.names = list(posterior["clustered"].values) if "clustered" in posterior.dims else []
        self.clustered = posterior.indexes["parameter"].get_indexer(self.names)
        self.weights = self.values("weights", np.ones(1))
        self.means = self.values("cluster_mean", np.zeros((1, 0)))
        self.covariances = self.values("cluster_covariance", np.zeros((1, 0, 0)))
        self.effects = self.values("effects", np.zeros((0, len(self.names))))
        self.differs = self.values("differs", np.ones(len(self.names))) > 0
        self.labels = self.posterior["labels"].values if "labels" in posterior else None

    def values(self, name: str, default: np.ndarray) -> np.ndarray:
        if name in self.posterior:
            return self.posterior[name].values
        return np.broadcast_to(default, self.shape + default.shape)

    def x(self, *at: int) -> np.ndarray:
        return np.array(self.theta[at][:, self.clustered], float, order="C")

    def population(self, *at: int) -> Population:
        """Gaussian clusters with the draw's moments. Raman's model has no more, nor formats 1-2."""
        covariances, zeros = self.covariances[at], np.zeros(len(self.names))
        sds = np.sqrt(covariances.diagonal(0, 1, 2))
        correlations = covariances / (sds[:, None] * sds[:, :, None])
        precisions, log_roots = np.linalg.inv(correlations), np.linalg.slogdet(correlations)[1] / 2
        arrays = (
            *(self.weights[at], self.means[at], sds, (precisions + precisions.mT) / 2, log_roots),
            *(self.effects[at], zeros, zeros, np.zeros((0, len(zeros)))),
            *(np.ones(len(self.design)), zeros),
        )
        return Population(*(np.array(each, float, order="C") for each in arrays))

    def scatter(self, *at: int) -> float:
        """Of the subjects' log spreads."""
        return 0.0

    def memberships(self) -> np.ndarray:
        """Label probabilities given each draw, as (chain, draw, subject, cluster).

        Where the posterior has labels they count, because a further term may have decided them.
        """
        if self.labels is not None:
            return np.eye(self.weights.shape[-1])[self.labels]
        if self.weights.shape[-1] == 1:
            return np.ones((*self.theta.shape[:3], 1))
        each = [
            memberships(self.population(*at), self.design, self.x(*at))
            for at in np.ndindex(self.shape)
        ]
        return np.reshape(each, (*self.theta.shape[:3], -1))

    def coefficients(self) -> np.ndarray:
        """The population's mean and then the effects, as (draw of any chain, row, parameter)."""
        mean = self.weights[..., None, :] @ self.means
        return np.concatenate(np.concatenate([mean, self.effects], axis=2))

    def spaced(self, most: int) -> np.ndarray:
        """Evenly spaced draws of one chain, which make about `most` over all chains."""
        count = int(np.clip(most // self.shape[0], 1, self.shape[1]))
        return np.linspace(self.shape[1] - 1, 0, count).astype(int)[::-1]

    def some_thetas(self, most: int) -> np.ndarray:
        """(draw of any chain, subject, parameter)."""
        return np.concatenate(self.theta[:, self.spaced(most)]).astype(float)


class Draws(Summaries):
    """With the sampler's `states`, in the posterior's numbering of the clusters.

    Where K is learned, a position may go on with empty clusters, which the posterior leaves out.
    """

    def __init__(self, posterior: xr.Dataset, states: xr.Dataset, prior: Prior) -> None:
        super().__init__(posterior, prior.design)
        self.prior, self._positions = prior, states["position"].values
        self._labels, self._differs = states["labels"].values, states["differs"].values

    def state(self, *at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The position, which parameters differ, and the labels."""
        return (
            unpadded(self._positions[at]),
            self._differs[at] > 0,
            self._labels[at].astype(np.int64),
        )

    def population(self, *at: int) -> Population:
        whole = population_of(self.prior, unpadded(self._positions[at]))
        return first_clusters(whole, self.weights.shape[-1])

    def scatter(self, *at: int) -> float:
        return scatter_of(self.prior, parts_of(self.prior, unpadded(self._positions[at])))
