"""The options that the comparisons of models share, checked."""

from dataclasses import dataclass, replace
from typing import Any

from groupbayes.core.errors import InputError, whole_number
from groupbayes.core.seeds import root_seed, stream

METHODS = ("sampled", "exact", "variational")


@dataclass(frozen=True)
class Options:
    method: str
    draws: int
    tune: int
    chains: int
    cores: int | None
    seed: int
    progressbar: bool

    def for_part(self, part: int) -> "Options":
        """With a seed of its own."""
        return replace(self, seed=root_seed(stream(self.seed, 100 + part)))

    def settings(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("method", "draws", "tune", "chains")}
        return kept | {"random_seed": self.seed}


def make_options(
    method: Any, draws: Any, tune: Any, chains: Any, cores: Any, random_seed: Any, progressbar: Any
) -> Options:
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; got {method!r}.")
    return Options(
        method=method,
        draws=whole_number("draws", draws, 1),
        tune=whole_number("tune", tune, 0),
        chains=whole_number("chains", chains, 1),
        cores=None if cores is None else whole_number("cores", cores, 1),
        seed=root_seed(random_seed),
        progressbar=bool(progressbar),
    )
