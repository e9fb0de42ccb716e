"""The sampling options that `fit` and `compare_clusters` share, checked."""

from dataclasses import dataclass
from typing import Any

from joblib import cpu_count

from groupbayes.core.errors import InputError, positive_number, whole_number
from groupbayes.core.seeds import root_seed

# With fewer than these, even independent draws of a large study would fail R-hat somewhere.
ENOUGH_DRAWS, _FEWEST_DRAWS = 2000, 500
_NUTS_DRAWS = 1000


@dataclass(frozen=True)
class Options:
    draws: int
    tune: int
    chains: int
    cores: int
    seed: int
    progressbar: bool
    sampler: str
    effort: float

    def settings(self) -> dict[str, Any]:
        """Those that decide the draws."""
        names = ("sampler", "draws", "tune", "chains", "effort")
        return {name: getattr(self, name) for name in names} | {"random_seed": self.seed}


def make_options(
    draws: Any,
    tune: Any,
    chains: Any,
    cores: Any,
    random_seed: Any,
    progressbar: Any,
    sampler: Any,
    effort: Any,
) -> Options:
    if sampler not in ("mixture", "nuts"):
        raise InputError(f'sampler must be "mixture" or "nuts"; got {sampler!r}.')
    chains = whole_number("chains", chains, 1)
    if draws is None:
        draws = _NUTS_DRAWS if sampler == "nuts" else max(-(-ENOUGH_DRAWS // chains), _FEWEST_DRAWS)
    return Options(
        draws=whole_number("draws", draws, 1),
        tune=whole_number("tune", tune, 0),
        chains=chains,
        cores=min(chains, cpu_count() if cores is None else whole_number("cores", cores, 1)),
        seed=root_seed(random_seed),
        progressbar=bool(progressbar),
        sampler=sampler,
        effort=positive_number("effort", effort),
    )
