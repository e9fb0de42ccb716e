"""`compare_models` for studies."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from groupbayes.attribution.packing import checks_of, pack
from groupbayes.attribution.sampling import sample
from groupbayes.attribution.studies import aligned, populations_of
from groupbayes.core.execution import local_processes
from groupbayes.mixture.runs.progress import JobBar
from groupbayes.mixture.sampler.options import Options
from groupbayes.selection.space import make_space


def compare_populations(
    given: Mapping[Any, Any], families: Any, prior: Any, cluster_prior: Any, options: Options
) -> xr.DataTree:
    studies = aligned(given)
    space = make_space(pd.Index(list(studies), name="model"), families, prior)
    with JobBar(1.0, options.progressbar) as bar:
        hierarchies = populations_of(studies, cluster_prior)
        check = partial(checks_of, hierarchies, space)
        with local_processes(options.cores) as pool, bar.waiting():
            found = sample(list(hierarchies.values()), space, options, check, pool, bar)
        return pack(hierarchies, space, options, *found)
