"""Results in the user's own units, where some parameters were sampled as normal scores.

A population's mean becomes the value at the mean score, which is that of its typical subject.
"""

from typing import Any

import numpy as np
import xarray as xr

from groupbayes.subjects.units import Units

SCORES = "{}_scores"  # the group that keeps what a group had before
_POINTS = ("cluster_mean", "grand_mean", "population_mean")


def own_coefficients(units: Units, coefficients: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Of (..., row, parameter): the mean, and then the effects.

    An effect is the slope of the typical subject's value, over the covariate's values in the study.
    For two groups that is just their difference.
    """
    if not units:
        return coefficients
    mean, found = coefficients[..., :1, :], units.values(coefficients)
    for c, column in enumerate(design.T, 1):
        levels, counts = np.unique(column, return_counts=True)
        values = units.values(mean + levels[:, None] * coefficients[..., [c], :])
        found[..., c, :] = (counts * levels) @ values / (counts @ levels**2)
    return found


def own_sds(units: Units, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Half the range that one SD to either side spans."""
    steps = sds[..., None] * np.eye(sds.shape[-1])
    above, below = (units.values(means[..., None, :] + sign * steps) for sign in (1, -1))
    return np.diagonal(above - below, 0, -2, -1) / 2


def _converted(
    group: xr.Dataset, settings: dict[str, Any], design: np.ndarray
) -> dict[str, np.ndarray]:
    units = Units.of_fit(settings, settings["clustered"])
    found = {name: units.values(group[name].values) for name in _POINTS if name in group}
    if "theta" in group:
        found["theta"] = Units.of_fit(settings, settings["priors"]).values(group["theta"].values)
    if "cluster_sd" in group:
        sds = group["cluster_sd"].values
        found["cluster_sd"] = own_sds(units, group["cluster_mean"].values, sds)
        factors = found["cluster_sd"] / sds
        covariances = group["cluster_covariance"].values
        found["cluster_covariance"] = covariances * factors[..., None] * factors[..., None, :]
    if "population_mean" in group:
        centre = group["population_mean"].values
    elif "cluster_mean" in group:
        centre = (group.get("weights", 1) * group["cluster_mean"]).sum("cluster").values
    if "within_sd" in group:
        found["within_sd"] = own_sds(units, centre, group["within_sd"].values)
    if "effects" in group:
        rows = np.concatenate([centre[..., None, :], group["effects"].values], axis=-2)
        found["effects"] = own_coefficients(units, rows, design)[..., 1:, :]
    return found


def in_own_units(
    groups: dict[str, xr.Dataset], settings: dict[str, Any], design: np.ndarray
) -> dict[str, xr.Dataset]:
    found = dict(groups)
    for name in {"posterior", "clusters", "prior"} & set(groups) if "scales" in settings else ():
        group, own = groups[name], _converted(groups[name], settings, design)
        found[name] = group.assign({key: group[key].copy(data=each) for key, each in own.items()})
        if name != "prior":
            found[SCORES.format(name)] = group[list(own)]
    return found


def as_sampled(tree: xr.DataTree, name: str) -> xr.Dataset:
    """A group, with normal scores where the sampler had those."""
    group = tree[name].to_dataset()
    if (key := SCORES.format(name)) in tree.children:
        return group.assign(tree[key].to_dataset().data_vars)
    return group
