"""Whether clusters have enough members to be called subgroups, and who fits none."""

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.errors import PriorWarning, Problem, listing

_FEW_SHARE, _FEW_RANGE = 0.1, (2.5, 10)  # of the subjects; in subjects


def subgroup_doubt(assignments: pd.DataFrame) -> str:
    """Who is in the clusters that are too small; or nothing."""
    shares = assignments.to_numpy()
    is_large = shares.sum(axis=0) >= np.clip(_FEW_SHARE * len(shares), *_FEW_RANGE)
    if len(is_large) < 2 or is_large.all():
        return ""
    few = assignments.index[shares[:, ~is_large].sum(axis=1) > 0.5]
    named = f"a few subjects ({listing(few, 10)})" if len(few) else "a few subjects"
    if is_large.sum() > 1:
        return Problem(
            f"Some of the clusters are too small to be subgroups: they hold {named}.", PriorWarning
        )
    return Problem(
        f"This is no evidence of subgroups: it rests on {named}. Check their data.", PriorWarning
    )


def named_outliers(subjects: xr.Dataset) -> str:
    """Those who probably are; or nothing."""
    if "outlier_probability" not in subjects:
        return ""
    chances = subjects["outlier_probability"].to_series().sort_values(ascending=False)
    named = [f"{name} ({chance:.2f})" for name, chance in chances[chances > 0.5].items()]
    return f"Probable outliers, who hardly inform the group: {listing(named, 10)}." if named else ""
