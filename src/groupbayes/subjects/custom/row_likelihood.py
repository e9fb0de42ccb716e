"""A log-likelihood that is a function of the parameters and one subject's rows."""

from typing import Any

import numpy as np

from groupbayes.core.errors import InputError
from groupbayes.subjects.custom.data import LongTable, make_priors, record_type
from groupbayes.subjects.custom.functions import UserFunction, raise_held
from groupbayes.subjects.custom.likelihood import Likelihood, LikelihoodSubjects, TrialModel
from groupbayes.subjects.custom.solver import evaluate
from groupbayes.subjects.custom.trials import Simulator, trial_records
from groupbayes.subjects.protocol import Parameters
from groupbayes.subjects.units import Scale

_SECONDS_A_ROW = 3e-8
_PLAIN_PYTHON = 200  # times slower


class RowLikelihood:
    """Implements `Likelihood`."""

    def __init__(self, function: UserFunction, tables: list[np.ndarray], size: int) -> None:
        self._function, self.tables, self._size = function, tables, size
        self._rows, self._starts = np.concatenate(tables), np.cumsum([0, *map(len, tables)])
        cost = _SECONDS_A_ROW * len(self._rows) / len(tables) * max(size / 2, 1)
        self.cost = 1e-6 + cost * (1 if function.compiled else _PLAIN_PYTHON)

    def take(self, indices: np.ndarray) -> "RowLikelihood":
        return RowLikelihood(self._function, [self.tables[n] for n in indices], self._size)

    def with_tables(self, tables: list[np.ndarray]) -> "RowLikelihood":
        """Compiled code reads the records by their layout."""
        if tables[0].dtype != self._rows.dtype:
            raise InputError("The studies have other columns. Make them all from one table.")
        return RowLikelihood(self._function, tables, self._size)

    def values(self, points: np.ndarray) -> np.ndarray:
        built, rows = self._function.built(), self._rows
        points = np.array(points, float, order="C")
        found = evaluate(built.address, rows.ctypes.data, rows.itemsize, self._starts, points)
        raise_held()
        return found

    def gradients(self, points: np.ndarray) -> None:
        return None

    def plainly(self, subject: int, point: np.ndarray) -> np.ndarray:
        return self._function.called([], 0.0, point, self.tables[subject])

    def failure(self, subject: int, point: np.ndarray) -> str:
        try:
            found, trials = self.plainly(subject, point), len(self.tables[subject])
        except Exception as error:
            return self._function.complaint(error)
        if found.shape not in [(), (1,), (trials,)]:
            return (
                f"log_likelihood gives the shape {found.shape}. Return the total, or one value for "
                f"each of the {trials} trials."
            )
        where = f" in trial {np.argmin(found < np.inf) + 1}" * (found.size > 1)
        return (
            f"log_likelihood gives {found.sum()}{where}. Return -inf where the data are "
            "impossible, keep the parameters valid by their priors, and skip or drop rows with "
            "missing values."
        )


def trial_subjects(
    names: tuple[str, ...],
    priors: tuple[Parameters, dict[str, Scale]],
    likelihood: Likelihood,
    simulate: Any,
) -> LikelihoodSubjects:
    """They have been tried at the prior's median."""
    simulator = None if simulate is None else Simulator(simulate, priors[0].names)
    subjects = LikelihoodSubjects(names, TrialModel(*priors, simulator), likelihood)
    subjects.log_likelihood(middle := np.tile(priors[0].mean, (len(names), 1)))
    if simulator is not None:
        subjects.report(middle[None, None], np.random.default_rng(0))
    return subjects


def likelihood_subjects(
    data: Any, log_likelihood: Any, priors: Any, subject: str | None, compiled: bool, simulate: Any
) -> LikelihoodSubjects:
    table, (parameters, scales) = LongTable(data, subject), make_priors(priors)
    tables, size = trial_records(table, log_likelihood, simulate), len(parameters.names)
    kinds = record_type(parameters.names), tables[0].dtype
    middle = np.tile(parameters.mean, (len(tables), 1))
    # Mistakes have readable messages in plain Python, so that comes first.
    plain, wanted = (
        RowLikelihood(UserFunction("log_likelihood", log_likelihood, kinds, each), tables, size)
        for each in (False, compiled)
    )
    first = trial_subjects(table.names, (parameters, scales), plain, None).log_likelihood(middle)
    subjects = trial_subjects(table.names, (parameters, scales), wanted, simulate)
    if not np.allclose(subjects.log_likelihood(middle), first, rtol=1e-7):
        raise InputError(
            "log_likelihood gives other values on a second call. It must draw no random numbers "
            "and keep no state. If it does neither, pass compiled=False."
        )
    return subjects
