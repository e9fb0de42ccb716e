"""One Markov chain on the posterior: its start, its warm-up and its draws.

A draw is the state after some sweeps. Between the stages of a run, a chain is a *snapshot* of plain
arrays, so it goes on alike in any process and after a checkpoint.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from groupbayes.mixture.kernels.labels import draw_choices
from groupbayes.mixture.kernels.protocol import Info, Kernel, Tally, Tuning, merged
from groupbayes.mixture.model.coordinates import blank_position, parts_of
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.moments import gaussian_cores
from groupbayes.mixture.model.state import State
from groupbayes.mixture.sampler.plan import KERNELS, SWEEP_COST, plan
from groupbayes.mixture.sampler.survey import Survey
from groupbayes.mixture.sampler.warmup import FROM_NEAR, warm_up
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream
from groupbayes.subjects.protocol import Expansion

type Arrays = dict[str, np.ndarray]
_RIVAL_STARTS = 6.0  # nats; chains start in different basins within this, so that R-hat tests jumps
_STATE = [each.name for each in fields(State)]


def _dispersed(survey: Survey, number: int, target: Target, rng: Stream) -> State:
    """In one of the leading basins, with the population and the subjects scattered anew."""
    close = [e for e in survey.rivals if e.log_mass > survey.rivals[0].log_mass - _RIVAL_STARTS]
    state = (close or survey.rivals)[number % max(len(close), 1)].state.copy()
    anchor = target.state_at(state.position, state.differs, state.labels, survey.thetas[0])
    cores = gaussian_cores(target.population(state), target.prior.design, state.labels)[1]
    root = np.linalg.cholesky(cores.sum(axis=0))  # twice the mean's error, given the subjects
    shift = 2 * np.linalg.solve(root.T, rng.standard_normal(len(root)))
    parts_of(target.prior, state.position).means[:] += shift
    state.white, state.others = map(rng.standard_normal, (state.white.shape, state.others.shape))
    draw_choices(state, target, rng)
    # Where a likelihood bends, a Gaussian draw can land far below what its size would suggest.
    for _ in range(8):
        target.refresh(state)
        if (fine := state.excess >= anchor.excess - state.white.shape[1] - 5).all():
            return state
        state.white[~fine] /= 2
        state.others[~fine] /= 2
    theta = np.where(fine[:, None], target.theta(state), survey.thetas[0])
    return target.state_at(state.position, state.differs, state.labels, theta)


class Chain:
    """Subclasses add a user's variables and terms."""

    state: State
    target: Target

    def __init__(self, hierarchy: Hierarchy, survey: Survey, rng: Stream) -> None:
        self.hierarchy, self.survey, self.rng = hierarchy, survey, rng
        self.tuning: Tuning = {
            name.replace("_0", f"_{region}"): values.copy()
            for region, rival in enumerate(survey.rivals)
            for name, values in rival.tuning.items()
        }
        self.kernel: Kernel = plan(self.tuning, survey.basins, survey.guides, survey.region_of)

    def _target(self, terms: Expansion, present: np.ndarray) -> Target:
        subjects, parameters = self.hierarchy.subjects, self.hierarchy.parameters
        return Target(self.hierarchy.prior, Likelihoods(subjects, parameters, terms, present))

    def start(self, number: int) -> None:
        plain = Target(self.hierarchy.prior, self.survey.likelihoods)
        self.state = _dispersed(self.survey, number, plain, self.rng)
        self.target = self._target(plain.likelihoods.terms, plain.likelihoods.present)

    def warm_up(self, sweeps: int) -> None:
        held = self.hierarchy, self.kernel, self.state, self.target
        self.target = warm_up(*held, sweeps, FROM_NEAR, self.rng, self.survey.thetas)[0]

    def snapshot(self) -> Arrays:
        likelihoods = self.target.likelihoods
        return {
            **{f"state.{name}": getattr(self.state, name) for name in _STATE},
            **{f"tuning.{name}": np.asarray(each) for name, each in self.tuning.items()},
            **{f"terms.{name}": each for name, each in likelihoods.terms._asdict().items()},
            "terms.present": likelihoods.present,
        }

    def resume(self, snapshot: Arrays) -> None:
        def group(prefix: str) -> Arrays:
            own = {key: each for key, each in snapshot.items() if key.startswith(prefix)}
            return {
                key.removeprefix(prefix): np.array(each, order="C") for key, each in own.items()
            }

        terms, self.state = group("terms."), State(**group("state."))
        present = terms.pop("present")
        self.target = self._target(Expansion(**terms), present)
        self.tuning |= group("tuning.")

    def draw(self, sweeps: int) -> dict[str, Any]:
        """Advance by one draw, and return its `sample_stats`."""
        info: Info = dict.fromkeys(KERNELS, Tally())
        for _ in range(sweeps):
            info = merged(info, self.kernel.step(self.state, self.target, self.rng))
        stats = {
            "sweeps": sweeps,
            "work": sweeps * SWEEP_COST + sum(each.cost for each in info.values()),
        }
        for name, (accepted, tried, divergences, _) in info.items():
            stats[f"{name}_acceptance"] = accepted / tried if tried else np.nan
            stats[f"{name}_divergences"] = float(divergences)
        stats["acceptance_rate"] = stats["hamiltonian_acceptance"]
        return stats | {"largest_cluster": np.bincount(self.state.labels).max()}

    def values(self) -> Arrays:
        """What a draw keeps."""
        state, theta = self.state, self.target.theta(self.state)
        return kept_values(self.hierarchy, theta, state.position, state.differs, state.labels)


def kept_values(
    hierarchy: Hierarchy,
    theta: np.ndarray,
    position: np.ndarray,
    differs: np.ndarray,
    labels: np.ndarray,
) -> Arrays:
    """Where K is learned, NaN pads the position to one length."""
    if hierarchy.is_independent:
        return {"theta": theta}
    padded = np.nan * blank_position(hierarchy.prior, hierarchy.clusters)
    padded[: len(position)] = position
    differs, labels = differs.astype(np.int8), labels.astype(np.int16)
    return {"theta": theta, "position": padded, "differs": differs, "labels": labels}
