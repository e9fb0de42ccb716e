"""A fit's draws as the sampler's own states, rebuilt from what a saved result holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from groupbayes.mixture.model.factors import scale_matrix
from groupbayes.mixture.model.heavy_tails import with_shells
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.sampler.relabel import memberships


class Draws:
    """Arrays lead with (chain, draw). `prior` is the fit's setting cluster_prior."""

    def __init__(
        self, posterior: xr.Dataset, design: np.ndarray, prior: dict[str, Any] | None
    ) -> None:
        self.design, self.theta = design, posterior["theta"].values
        self.shape = shape = self.theta.shape[:2]
        self.names = list(posterior["clustered"].values) if prior else []
        size = len(self.names)

        def values(name: str, default: np.ndarray) -> np.ndarray:
            if name in posterior:
                return posterior[name].values
            return np.broadcast_to(default, shape + default.shape)

        self.clustered = posterior.indexes["parameter"].get_indexer(self.names)
        self.weights = values("weights", np.ones(1))
        self.means = values("cluster_mean", np.zeros((1, 0)))
        self.covariances = values("cluster_covariance", np.zeros((1, 0, 0)))
        self.effects = values("effects", np.zeros((0, size)))
        self.centres = values("grand_mean", np.array(prior["mean"] if prior else [], float))
        self.differs = values("differs", np.ones(size)) > 0
        self.nus = values("nu", np.array(prior["nu"] if prior else 0)).astype(float)
        self.loadings = values("loadings", np.zeros((0, size)))
        self.labels = posterior["labels"].values if "labels" in posterior else None
        self.shells = np.array((prior or {}).get("shells", []), float)
        if prior and "scale" not in prior:
            self._scales = prior["nu"] * posterior["within_sd"].values ** 2
        else:
            self._scales = values("", np.array(prior["scale"]) if prior else np.zeros((0, 0)))

    def population(self, chain: int, draw: int) -> Population:
        """Its labels are not drawn yet, unless the fit kept them."""
        at = chain, draw
        precisions, scale = np.linalg.inv(self.covariances[at]), self._scales[at]
        arrays = (
            self.weights[at],
            self.means[at],
            (precisions + precisions.mT) / 2,
            scale_matrix(scale, self.loadings[at]) if scale.ndim == 1 else scale,
            (np.zeros(len(self.design)) if self.labels is None else self.labels[at]).astype(
                np.int64
            ),
            self.theta[at][:, self.clustered] - self.design @ self.effects[at],
            self.effects[at],
            self.centres[at],
            self.differs[at],
            [self.nus[at]],
            self.loadings[at],
        )
        population = Population(*(np.array(each, order="C") for each in arrays))
        return with_shells(self.shells, population) if len(self.shells) else population

    def memberships(self) -> np.ndarray:
        """Label probabilities given each draw, as (chain, draw, subject, cluster).

        Where the fit kept its labels they count, because a further term may have decided them.
        """
        if self.labels is not None:
            return np.eye(self.weights.shape[-1])[self.labels]
        precisions = np.linalg.inv(self.covariances)
        chains = zip(self.effects, self.weights, self.means, precisions, strict=True)
        return np.array(
            [
                memberships(theta, self.clustered, self.design, population)
                for theta, population in zip(self.theta, chains, strict=True)
            ]
        )

    def coefficients(self) -> np.ndarray:
        """The population's mean and then the effects, as (draw of any chain, row, parameter)."""
        mean = self.weights[..., None, :] @ self.means
        return np.concatenate(np.concatenate([mean, self.effects], axis=2))

    @property
    def pooled_thetas(self) -> np.ndarray:
        """The chains one after another, without a copy: a large study's take gigabytes."""
        return self.theta.reshape(-1, *self.theta.shape[2:])

    def thinned_thetas(self) -> np.ndarray:
        """About a thousand of those."""
        thetas = self.pooled_thetas
        return thetas[:: max(len(thetas) // 1000, 1)]

    def __iter__(self) -> Iterator[tuple[tuple[int, ...], Population]]:
        return ((at, self.population(*at)) for at in np.ndindex(self.shape))
