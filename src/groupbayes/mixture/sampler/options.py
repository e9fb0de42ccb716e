"""The sampling options that `fit` and `compare_clusters` share, checked."""

from dataclasses import dataclass
from typing import Any

from joblib import cpu_count

from groupbayes.errors import InputError, positive_number, whole_number
from groupbayes.seeds import root_seed

# Without `draws`, chains keep few, and work that is added goes between them. With fewer than these,
# even independent draws of a large study's variables would fail R-hat somewhere.
_ALL_DRAWS, _FEWEST_DRAWS, _SPACING = 2000, 500, 2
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
    is_open_ended: bool = False  # whether `draws` was left out

    @property
    def spacing(self) -> int:
        """Multiplies the work of a draw, and its limit."""
        return _SPACING if self.is_open_ended else 1

    @property
    def length(self) -> int:
        """Of a chain, in draws of the usual work."""
        return self.draws * self.spacing

    def settings(self) -> dict[str, Any]:
        """Those that decide the draws."""
        names = ("sampler", "draws", "tune", "chains", "effort")
        found = {name: getattr(self, name) for name in names} | {"random_seed": self.seed}
        return found | ({"open_ended": True} if self.is_open_ended else {})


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
    is_open_ended = draws is None and sampler != "nuts"
    if draws is None:
        draws = max(-(-_ALL_DRAWS // chains), _FEWEST_DRAWS) if is_open_ended else _NUTS_DRAWS
    return Options(
        draws=whole_number("draws", draws, 1),
        tune=whole_number("tune", tune, 0),
        chains=chains,
        cores=min(chains, cpu_count() if cores is None else whole_number("cores", cores, 1)),
        seed=root_seed(random_seed),
        progressbar=bool(progressbar),
        sampler=sampler,
        effort=positive_number("effort", effort),
        is_open_ended=is_open_ended,
    )
