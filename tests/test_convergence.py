import pickle

import numpy as np
import pytest

import groupbayes as gb
from groupbayes.core.diagnostics import as_json, from_json, joined, rhat_and_ess
from groupbayes.core.errors import Problem, warn_doubtful


def test_a_problem_keeps_its_kind_whatever_its_words():
    problems = [Problem("ESS", gb.PriorWarning), "With a cluster prior", Problem("Said before")]
    checks = joined({"K = 2": gb.Diagnostics(True, 1.0, 500.0, problems)}, [])
    with pytest.warns(gb.ConvergenceWarning) as caught:
        warn_doubtful(from_json(as_json(pickle.loads(pickle.dumps(checks)))).problems)
    assert [(each.category, str(each.message)) for each in caught] == [
        (gb.PriorWarning, "K = 2: ESS"),
        (gb.SamplingWarning, "K = 2: With a cluster prior"),
    ]


def test_an_entry_that_is_constant_or_has_a_gap_has_no_rhat():
    draws = np.random.default_rng(1).normal(size=(4, 50, 3))
    draws[..., 0], draws[2, 7, 1] = 0.3, np.nan
    assert np.isnan(rhat_and_ess(draws)[0]).tolist() == [True, True, False]
