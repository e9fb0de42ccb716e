"""What an extended model adds to a fit, and which questions it leaves without an answer."""

import json

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError

EXTENDED = "extended"  # an attribute of the fit, in JSON: the names of what was added


def changes_prior(tree: xr.DataTree) -> bool:
    """Bayes factors and new subjects need the plain prior. Further data on theta leave it alone."""
    return EXTENDED in tree.attrs and json.loads(tree.attrs[EXTENDED])["changes_prior"]


def need_plain_prior(tree: xr.DataTree, what: str) -> None:
    if changes_prior(tree):
        raise InputError(
            f"{what} assumes the plain prior, which this extended model may have changed: it has a "
            "Potential, or a term that reads more than theta. Use the draws in fit.idata."
        )


def add_variables(groups: dict[str, xr.Dataset], raw: xr.DataTree) -> None:
    """The new variables and their data, from `extension.numbering.finished`."""
    for group, source in (("posterior", "added"), ("observed_data", "added_data")):
        if source in raw.children and (added := raw[source].to_dataset()).data_vars:
            own = groups.get(group, xr.Dataset())
            # The subjects' report may use a name that the model does not know of.
            clashes = {
                dim for dim in added.dims if dim in own.dims and _differ(own[dim], added[dim])
            }
            clashes |= set(added.data_vars) & set(own.variables)
            groups[group] = own.assign(added.rename({name: f"{name}_added" for name in clashes}))


def _differ(first: xr.DataArray, second: xr.DataArray) -> bool:
    return not np.array_equal(first.values, second.values)


def mark_extended(tree: xr.DataTree, raw: xr.DataTree) -> None:
    if EXTENDED in raw.attrs:
        tree.attrs[EXTENDED] = raw.attrs[EXTENDED]


def without_factors(table: xr.Dataset) -> xr.Dataset:
    """A table of effects or of differences, with NaN where it rests on a Bayes factor."""
    columns = ("log_bayes_factor", "log_bayes_factor_se", "probability", "se")
    blank = {name: table[name] * np.nan for name in columns if name in table}
    if "beyond_draws" in table:
        blank["beyond_draws"] = xr.zeros_like(table["beyond_draws"])
    return table.assign(blank)
