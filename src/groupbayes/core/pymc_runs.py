"""`pm.sample`, as every sampler here calls it."""

import multiprocessing
import sys
import warnings
from typing import Any

import pymc as pm
import xarray as xr

from groupbayes.core.errors import InputError

_UNGUARDED = (
    "Workers on this system start by running your script again. Put its calls under "
    '`if __name__ == "__main__":`, or pass cores=1.'
)


def sample_or_stop(draws: int, *, progressbar: bool, **options: Any) -> xr.DataTree:
    """Without PyMC's own convergence checks: the results make theirs, after any relabelling."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(_UNGUARDED)  # this is such a worker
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
    except (EOFError, ConnectionError) as error:
        if multiprocessing.get_start_method() == "fork" and sys.platform != "darwin":
            raise
        raise InputError(f"A worker stopped without an answer. {_UNGUARDED}") from error
    except ValueError as error:
        if "Not enough samples" in str(error):  # PyMC's answer to an interrupt during tuning
            raise KeyboardInterrupt from None
        raise
