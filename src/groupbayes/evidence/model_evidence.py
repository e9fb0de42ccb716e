"""The log evidence of any PyMC model."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.calls import public_call
from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.errors import InputError, listing, positive_number, warn_doubtful, whole_number
from groupbayes.core.execution import progress_bars
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.core.seeds import root_seed, stream
from groupbayes.evidence.bridge import Estimate
from groupbayes.evidence.integration import disagreement, integrate_path, missed_target, worst_rhat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_BUDGET = 30.0  # nominal seconds a chain
_PRIOR_DRAWS, _MOST_BATCHES = 2000, 100


class LogEvidence(Result):
    """The log marginal likelihood of one model."""

    @property
    def value(self) -> float:
        """By thermodynamic integration."""
        return float(self._tree.attrs["value"])

    @property
    def se(self) -> float:
        """The standard error of `value`: Monte Carlo and discretisation together."""
        return float(self._tree.attrs["se"])

    @property
    def bridge(self) -> float:
        """Bennett's estimate from the same draws, as a check."""
        return float(self._tree.attrs["bridge"])

    @property
    def ladder(self) -> xr.Dataset:
        """Each temperature's draws of the integrand, with its ESS, MCSE, R-hat and swap rate."""
        return self._tree["ladder"].to_dataset()

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """The integrand, the temperatures and the swap rates along the path."""
        from groupbayes.plots.evidence_plots import plot_ladder

        title = f"Log evidence {self.value:.2f} ± {self.se:.2f}"
        return plot_ladder(self.ladder, title, self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        return [
            f"Log evidence {self.value:.3f} ± {self.se:.3f}, from "
            f"{self.ladder.sizes['temperature']} temperatures. Bennett's estimate from the same "
            f"draws is {self.bridge:.3f}.",
            str(self.diagnostics),
        ]


def _possible_share(density: Any, target_se: float) -> tuple[Estimate, Any]:
    """The log prior mass where the likelihood is not zero, and some draws from there."""
    kept, possible, drawn = [], 0, 0
    for _ in range(_MOST_BATCHES):
        points = [density.draw() for _ in range(_PRIOR_DRAWS)]
        values = np.array([each.terms[:, 0] for each in points])
        if (lost := np.mean(~np.isfinite(values[:, 0]))) > 0.01:
            raise InputError(
                f"{lost:.0%} of the prior's own draws have no finite density. Either a transform "
                "such as ordered changes the prior, or it is too vague for floating point. Build "
                "any order from positive differences, and narrow vague priors."
            )
        fine = np.flatnonzero(np.isfinite(values).all(axis=1))
        kept += [points[index] for index in fine[: max(_PRIOR_DRAWS - possible, 0)]]
        possible, drawn = possible + len(fine), drawn + len(points)
        if possible < drawn / 400:
            raise InputError(
                f"The data are impossible under {1 - possible / drawn:.1%} of the prior's draws. "
                "Check the data, or bound the prior to where they are possible."
            )
        if (se := math.hypot(math.sqrt(1 / possible - 1 / drawn), lost)) < target_se / 3:
            break
    return Estimate(math.log(possible / drawn), se), kept


def _checks(ladder: xr.Dataset, se: float, target_se: float) -> Diagnostics:
    problems = disagreement(ladder, "the path", "Raise effort, or reparameterise.")
    problems += missed_target(se, target_se)
    return Diagnostics(not problems, worst_rhat(ladder), float(ladder["ess"].min()), problems)


@public_call
def log_evidence(
    model: Any,
    *,
    target_se: float = 0.1,
    chains: int = 4,
    effort: float = 1.0,
    random_seed: Any = None,
    progressbar: bool = True,
) -> LogEvidence:
    """The log marginal likelihood of a PyMC model, by thermodynamic integration.

    Parameters
    ----------
    model : pm.Model
        Its priors must be proper, and PyMC must be able to draw from them. Variables may be
        discrete. A `pm.Potential` counts as likelihood.
    target_se : float
        Sampling stops at this standard error.
    chains : int
        Independent ladders.
    effort : float
        Multiplies the limit on the work.
    random_seed, progressbar
        As in `pm.sample`.

    Returns
    -------
    LogEvidence

    Warns
    -----
    ConvergenceWarning
        For anything in `diagnostics.problems`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mean"), observed=[0.5, 1.5])
    >>> round(log_evidence(model, random_seed=1, progressbar=False).value)
    -3
    """
    from groupbayes.evidence.power_path import PowerPath
    from groupbayes.evidence.pymc_density import ModelDensity

    target_se, effort = positive_number("target_se", target_se), positive_number("effort", effort)
    chains, seed = whole_number("chains", chains, 2), root_seed(random_seed)
    density = ModelDensity(model, seed)
    with progress_bars(progressbar) as bars, threadpool_limits(1):
        task = bars.add_task("Log evidence", total=1.0)
        with np.errstate(all="ignore"):
            share, sample = _possible_share(density, target_se)
        ladder, _ = integrate_path(
            PowerPath(density, sample),
            [stream(seed, 1, chain) for chain in range(chains)],
            math.sqrt(max(target_se**2 - share.se**2, target_se**2 / 2)),
            _BUDGET * effort,
            None,
            lambda done: bars.update(task, completed=done),
        )
        bars.update(task, completed=1.0)
    se = math.hypot(ladder.attrs["se"], share.se)
    checks = _checks(ladder, se, target_se)
    if model.potentials and model.observed_RVs:
        checks.problems.append(
            f"The potential {listing(each.name for each in model.potentials)} counts as "
            "likelihood. If it shapes the prior, subtract the log of its mean factor under the "
            "prior."
        )
    tree = xr.DataTree.from_dict({"ladder": ladder})
    settings = {"target_se": target_se, "chains": chains, "effort": effort, "random_seed": seed}
    variables = {"variables": [each.name for each in model.free_RVs]}
    tree.attrs = provenance("LogEvidence", settings | variables) | {
        "value": ladder.attrs["value"] + share.value,
        "bridge": ladder.attrs["bridge"] + share.value,
        "se": se,
        "diagnostics": as_json(checks),
    }
    warn_doubtful(checks.problems)
    return LogEvidence(tree)
