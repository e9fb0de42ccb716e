"""`pm.sample`, as every sampler here calls it."""

import warnings
from typing import Any

import pymc as pm
import xarray as xr


def sample_or_stop(draws: int, *, progressbar: bool, **options: Any) -> xr.DataTree:
    """Without PyMC's own convergence checks: the results make theirs, after any relabelling."""
    try:
        with warnings.catch_warnings():
            # ArviZ suspects swapped axes when the draws are very few, which the diagnostics report.
            warnings.filterwarnings("ignore", "Found chain dimension to be longer")
            return pm.sample(
                draws,
                progressbar=progressbar,
                quiet=not progressbar,
                compute_convergence_checks=False,
                **options,
            )
    except ValueError as error:
        if "Not enough samples" in str(error):  # PyMC's answer to an interrupt during tuning
            raise KeyboardInterrupt from None
        raise
