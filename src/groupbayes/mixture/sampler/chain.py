"""One Markov chain on the posterior: its start, its tuning and its draws.

A draw is the state after several sweeps. Tuning finds how many it takes for draws to be nearly
independent. Chains that then fall short are continued with more; `effort` scales a limit on that
work.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.mixture.model.counts import HALVING
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.state import Population
from groupbayes.mixture.moves.conjugate import draw_labels
from groupbayes.mixture.moves.hamiltonian import hamiltonian_move
from groupbayes.mixture.moves.info import Infos, MoveInfo
from groupbayes.mixture.moves.shells import update_population
from groupbayes.mixture.moves.step_sizes import Steps
from groupbayes.mixture.moves.telescoping import occupied, resized
from groupbayes.mixture.sampler.autocorrelation import autocorrelation_times, slowest_subjects
from groupbayes.mixture.sampler.detours import SHARE, Detours
from groupbayes.mixture.sampler.extra_rounds import hurry, keep_pace, round_cost
from groupbayes.mixture.sampler.pace import MOST_ROUNDS, Pace, largest_cluster
from groupbayes.mixture.sampler.population import scattered_population, shorten_factors
from groupbayes.mixture.sampler.restart import better_partition
from groupbayes.mixture.sampler.spells import Spells
from groupbayes.mixture.sampler.steering import FACTORS_WAIT, held_count
from groupbayes.mixture.sampler.sweep import MOVES, NAN_REFUSES, Sweeper, solve_cost
from groupbayes.mixture.surrogate.likelihoods import Likelihoods, fit_likelihoods
from groupbayes.mixture.surrogate.modes import dispersed_start, with_modes
from groupbayes.mixture.surrogate.strays import fit_with_strays
from groupbayes.mixture.surrogate.target import POSTERIOR
from groupbayes.numerics.streams import Stream

_REFITS = (0.03, 0.08, 0.16, 0.3, 0.5)  # shares of the tuning, after which surrogates are refitted
_ADAPTATION_ENDS = 0.7
_TUNING_SWEEPS = 2  # a draw; half of that where the posterior is plain
_DRAWS_AN_AUTOCORRELATION_TIME = 3.0
_FIRST_SHARE = 1 / 3  # of the budget, which leaves room for continuing
_SOLVES_A_DRAW = 200
_SECONDS_A_DRAW = (0.04, 0.3)  # nominal bounds on that, for up to 60 subjects
_RECORDING_COST = 6e-4  # what PyMC spends on a draw anyway; less work than that saves little
_MOST_SWEEPS, _MOST_AT_FIRST = 600, 40  # a draw, however cheap they are
_MOST_WATCHED = 200  # subjects, whose autocorrelations set the sweeps a draw
UNCONSTRAINED = "unconstrained_"  # in raw draws, before the names of an extended model's variables


def _budget_bounds(hierarchy: Hierarchy) -> np.ndarray:
    return np.multiply(_SECONDS_A_DRAW, max(len(hierarchy.subjects.names) / 60, 1))


def draw_budget(hierarchy: Hierarchy, effort: float) -> float:
    """The nominal seconds that one draw is expected to need at most."""
    wanted = _SOLVES_A_DRAW * solve_cost(hierarchy.subjects)
    return effort * float(np.clip(wanted, *_budget_bounds(hierarchy)))


def warm_up(hierarchy: Hierarchy) -> "Chain":
    """Compile the kernels before the chains' processes start. Returns an example of one."""
    chain = Chain(hierarchy, 0, 1e-9, rng := Stream(np.random.PCG64(0)))
    chain.draw()
    if not hierarchy.subjects.is_gaussian:
        with np.errstate(**NAN_REFUSES):
            hamiltonian_move(chain.sweeper.likelihoods, chain.state, chain.steps, POSTERIOR, rng)
    return chain


class Continuation(NamedTuple):
    """Where an earlier run of a chain ended, and how much work each further draw gets."""

    population: Population
    thetas: np.ndarray  # its draws
    sweeps: float
    number: int  # of the continuation, from 1
    others: Mapping[str, np.ndarray] = {}  # its draws of the labels and of any added variables
    largest: Sequence[int] = ()  # the size of the largest cluster, in all chains' draws


class Chain:
    def __init__(
        self,
        hierarchy: Hierarchy,
        tune: int,
        effort: float,
        rng: np.random.Generator,
        earlier: Continuation | None = None,
        spacing: float = 1.0,
    ) -> None:
        """`spacing` multiplies the work of the draws that follow the tuning."""
        hierarchy = with_modes(hierarchy, rng := Stream(rng.bit_generator))
        self._hierarchy, self._tune, self._effort, self._rng = hierarchy, tune, effort, rng
        self._refits = {int(share * tune) for share in _REFITS}
        self._thetas: list[np.ndarray] = []
        self._populations: list[np.ndarray] = []
        self._occupied: list[int] = []
        self._largest = list(earlier.largest if earlier else ())
        self.spells, self.pace = Spells(), Pace()
        self._spacing, self._detours = spacing, Detours()
        self._drawn, self._credit, self._earlier = 0, 0.0, earlier
        self._sweeps_wanted: float | None = None  # until tuning has measured it
        self.steps = Steps.initial(len(hierarchy.subjects.names), not hierarchy.is_independent)
        if earlier is None:
            theta = self._dispersed_start(hierarchy)
            self.sweeper = self._make_sweeper(fit_likelihoods(hierarchy, theta[None][:0]))
            population = scattered_population(
                hierarchy, theta[:, hierarchy.parameters.clustered], rng
            )
        else:
            theta, population = earlier.thetas[-1], earlier.population
            likelihoods = fit_with_strays(hierarchy, earlier.thetas, population)
            self.sweeper = self._make_sweeper(
                likelihoods, slowest_subjects(hierarchy, earlier.thetas)
            )
        self.state = self.sweeper.likelihoods.state_at(population, theta)
        draw_labels(population, POSTERIOR, rng)
        if earlier is not None:
            self.steps.weakness = self.sweeper.likelihoods.weakness(self.state)

    def _dispersed_start(self, hierarchy: Hierarchy) -> np.ndarray:
        return dispersed_start(hierarchy, self._rng)

    def _make_sweeper(self, likelihoods: Likelihoods, slow: np.ndarray | None = None) -> Sweeper:
        return Sweeper(likelihoods, slow)

    @property
    def _has_free_clusters(self) -> bool:
        """Whether there is a fixed number of them, each with its own mean in every parameter."""
        hierarchy = self._hierarchy
        return not (hierarchy.learns_count or hierarchy.is_robust or hierarchy.prior.sparse)

    @property
    def _has_rival_partitions(self) -> bool:
        return self._hierarchy.clusters > 1 and self.steps.is_rough

    @property
    def _takes_detours(self) -> bool:
        hierarchy = self._hierarchy
        return self._has_rival_partitions and hierarchy.prior.sparse and not hierarchy.learns_count

    @property
    def theta(self) -> np.ndarray:
        return self.sweeper.likelihoods.theta(self.state)

    def _sweeps_within(self, seconds: float) -> float:
        cost = self.sweeper.cost(self.steps) * (1 + self.spells.work + self.pace.work)
        cost /= 1 - SHARE * self._takes_detours
        return min(seconds / cost, _MOST_SWEEPS * self._effort)

    @property
    def most_sweeps(self) -> float:
        """What the limit of work allows a draw. A cheap study that needs it gets a dear one's."""
        return self._spacing * self._sweeps_within(
            self._effort * _budget_bounds(self._hierarchy)[1]
        )

    @property
    def sweeps(self) -> float:
        """The average number of sweeps a draw."""
        if self._earlier and self._drawn >= self._tune:
            return self._earlier.sweeps
        wanted, spacing = self._sweeps_wanted, self._spacing
        if wanted is None:
            is_plain = not (self._has_rival_partitions or self.steps.leaps * self.steps.is_joint)
            is_plain &= not self._hierarchy.subjects.is_gaussian  # their sweeps do less
            is_plain &= not self.sweeper.likelihoods.is_multimodal  # each mode needs its draws
            wanted, spacing = _TUNING_SWEEPS / (1 + is_plain) * max(self._effort, 1.0), 1.0
        wanted = max(wanted, _RECORDING_COST / self.sweeper.cost(self.steps))
        affordable = self._sweeps_within(draw_budget(self._hierarchy, self._effort))
        most = _MOST_AT_FIRST * self._effort
        return max(1.0, spacing * min(wanted, _FIRST_SHARE * affordable, most))

    def _sweeps(self) -> Iterator[Infos]:
        """One, and those of any detour that it starts."""
        hierarchy, is_free, is_away = self._hierarchy, self._takes_detours, True
        while is_away:
            if not hierarchy.learns_count:
                self.sweeper.growth = self._detours.growth if is_free else None
            yield self.sweeper.sweep(self.state, self.steps, POSTERIOR, self._rng)
            is_away = is_free and len(self.state.population.weights) < hierarchy.clusters
            if is_free and self._drawn <= self._tune:
                self._detours.adapt(is_away)

    def draw(self) -> Infos:
        """Advance by one draw."""
        self._drawn += 1
        self.steps.adapting = self._drawn <= _ADAPTATION_ENDS * self._tune
        if self._hierarchy.learns_count and not self._earlier:
            self._steer_count()
        waiting = self._drawn <= FACTORS_WAIT * self._tune and not self._earlier
        count, self._credit = divmod(self._credit + self.sweeps, 1)
        totals = dict.fromkeys(MOVES, MoveInfo())
        for _ in range(int(count)):
            if waiting and self._hierarchy.prior.factors:
                shorten_factors(self.state.population, self._rng)
                self.state.companion = None
            for infos in self._sweeps():
                totals |= {move: totals[move].plus(info) for move, info in infos.items()}
            hurry(self.sweeper, self.state, self.steps, self.spells, self._rng)
            keep_pace(self.sweeper, self.state, self.steps, self.pace, self._rng)
        if self._tune / 2 < self._drawn <= self._tune:
            self._watch_partitions()
        if self._drawn <= self._tune and not self._earlier:
            self._learn()
        return totals

    def _steer_count(self) -> None:
        population = self.state.population
        held = held_count(population, self._drawn, self._tune)
        self.sweeper.growth = HALVING if held is None else None
        if (wanted := min(held or 0, self._hierarchy.clusters)) > len(population.weights):
            self.state.population = resized(population, wanted)
            update_population(self._hierarchy.prior, self.state.population, self._rng)

    def _watch_partitions(self) -> None:
        labels = self.state.population.labels
        self._occupied.append(occupied(self.state.population))
        self._largest.append(largest_cluster(labels))
        if self._drawn == self._tune and self.steps.is_rough and self._has_free_clusters:
            round_work = round_cost(self._hierarchy) / self.sweeper.cost(self.steps)
            self.spells = Spells.learned(self._occupied, self._hierarchy.clusters, round_work)
            if np.median(self._occupied) >= 2:  # otherwise the unusual partitions are the spells
                # Tuning may have seen a minor partition only, and then most sweeps get all rounds.
                most = MOST_ROUNDS if self._earlier else self.most_sweeps / self.sweeps
                self.pace = Pace.learned(self._largest, len(labels), int(min(most, MOST_ROUNDS)))

    def _also_watched(self) -> np.ndarray:
        """The factors' lengths, and counts, jittered so that a constant one does not look slow."""
        hierarchy, population = self._hierarchy, self.state.population
        counts = [occupied(population)] * hierarchy.learns_count
        counts += [population.differs.sum(), population.nu[0]] * hierarchy.prior.sparse
        jittered = counts + self._rng.random(len(counts))
        return np.append(jittered, np.sort(np.sum(population.loadings**2, axis=1)))

    def _learn(self) -> None:
        population = self.state.population
        self._thetas.append(self.theta)
        watched = slice(None, None, -(-len(population.labels) // _MOST_WATCHED))
        # Each subject's own cluster mean does not depend on how the clusters are numbered.
        self._populations.append(
            np.concatenate(
                [
                    population.means[population.labels[watched]],
                    population.effects,
                    # A fixed scale would look like a chain that never moves.
                    np.diag(population.scale) if self._hierarchy.prior.learn_scale else [],
                    self._also_watched(),
                ],
                axis=None,
            )
        )
        if self._drawn in self._refits:
            thetas = np.array(self._thetas[len(self._thetas) // 5 :])
            likelihoods = fit_with_strays(self.sweeper.hierarchy, thetas, population)
            if likelihoods.is_multimodal and self._drawn == max(self._refits):
                likelihoods = likelihoods.pruned(population)
            self.sweeper = self._make_sweeper(
                likelihoods, slowest_subjects(self._hierarchy, thetas)
            )
            state = likelihoods.state_at(population, thetas[-1])
            if self._has_free_clusters:
                population = better_partition(self.sweeper, state, self._rng)
            self.state = likelihoods.state_at(population, thetas[-1])
            self.steps.forget_mismatch()
            self.steps.weakness = likelihoods.weakness(self.state)
            self._thetas, self._populations = [], []
        elif self._drawn == self._tune:
            series = np.column_stack(
                [[theta[watched].ravel() for theta in self._thetas], self._populations]
            )
            # On ranks, as for R-hat, so that one excursion into a tail does not set the pace.
            slowest = (
                autocorrelation_times(series.argsort(axis=0).argsort(axis=0)).max() * self.sweeps
            )
            self._sweeps_wanted = max(self._effort, 1.0) * slowest / _DRAWS_AN_AUTOCORRELATION_TIME
            self._thetas, self._populations = [], []
