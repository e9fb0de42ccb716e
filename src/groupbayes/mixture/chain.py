"""One Markov chain on the posterior: its start, its tuning and its draws."""

import numpy as np

from groupbayes.lanes import WIDTH
from groupbayes.mixture.prior import Hierarchy
from groupbayes.mixture.surrogate import average_expansion, find_modes, make_surrogate
from groupbayes.mixture.sweep import Steps, Sweeper, scattered_population

# The shares of the tuning after which the surrogate is refitted, and from how many draws.
_REFITS = ((0.03, 2), (0.08, 4), (0.16, 6), (0.3, 10), (0.55, 20))
_ADAPTATION_ENDS = 0.7
_TUNING_SWEEPS = 4
_MOST_SWEEPS = 20


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """Rough integrated autocorrelation times along the first axis, summed to the first dip."""
    centred = series - series.mean(axis=0)
    spectrum = np.fft.rfft(centred, 2 * len(series), axis=0)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[: len(series)]
    correlation = np.divide(covariance, covariance[0], out=np.ones_like(covariance), where=covariance[0] > 0)
    return 2 * np.sum(correlation * np.cumprod(correlation > 0.05, axis=0), axis=0) - 1


def slowest_subjects(times: np.ndarray) -> np.ndarray:
    """One block's worth, from autocorrelation times as (subject, parameter)."""
    return np.sort(np.argsort(-times.max(axis=1), kind="stable")[:WIDTH])


class Chain:
    """`sweeps` is the number of sweeps a draw; None lets the tuning choose it."""

    def __init__(self, hierarchy: Hierarchy, tune: int, sweeps: int | None, rng: np.random.Generator) -> None:
        self._hierarchy, self._tune, self._rng = hierarchy, tune, rng
        self._choose_sweeps = sweeps is None
        self.sweeps = sweeps or _TUNING_SWEEPS
        self._refits = {int(share * tune): draws for share, draws in _REFITS}
        self._history: list[np.ndarray] = []
        self._drawn = 0
        theta = find_modes(hierarchy, rng)
        self._steps = Steps(np.full(len(theta), 0.5))
        self.sweeper = self._make_sweeper(theta[None], None)
        population = scattered_population(hierarchy, theta[:, hierarchy.parameters.clustered], rng)
        self.state = self.sweeper.state_at(population, theta)

    def _make_sweeper(self, draws: np.ndarray, slow: np.ndarray | None) -> Sweeper:
        expansion = average_expansion(self._hierarchy.subjects, draws)
        return Sweeper(self._hierarchy, make_surrogate(expansion, self._hierarchy.parameters), slow)

    def draw(self) -> float:
        """Advance by one draw; return the lowest acceptance rate among the subjects."""
        self._drawn += 1
        self._steps.rate = 0.1 if self._drawn <= _ADAPTATION_ENDS * self._tune else 0.0
        accepted = [self.sweeper.sweep(self.state, self._steps, 1.0, self._rng) for _ in range(self.sweeps)]
        if self._drawn <= self._tune:
            self._learn()
        return float(np.mean(accepted))

    def _learn(self) -> None:
        self._history.append(self.sweeper.theta(self.state))
        if self._drawn in self._refits:
            history, self._history = np.array(self._history), []
            picks = np.linspace(len(history) - 1, len(history) // 5, self._refits[self._drawn])
            slow = slowest_subjects(autocorrelation_times(history))
            self.sweeper = self._make_sweeper(history[np.unique(picks.astype(int))], slow)
            self.state = self.sweeper.state_at(self.state.population, history[-1])
        elif self._drawn == self._tune and self._choose_sweeps:
            slowest = autocorrelation_times(np.array(self._history)).max() * self.sweeps
            self.sweeps = int(np.clip(np.ceil(slowest / 2), 2, _MOST_SWEEPS))
