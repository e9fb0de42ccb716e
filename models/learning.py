"""Rescorla-Wagner learning of two options' values, with softmax choices.

The data need the columns subject, choice (0 or 1) and reward, with the trials in order.
"""

from typing import Any

import numpy as np

import groupbayes as gb

PRIORS = {"logit_rate": (-0.5, 1.5), "log_inverse_temperature": (1.0, 1.0)}


def log_likelihood(p: Any, data: Any) -> float:
    rate, sharpness = 1 / (1 + np.exp(-p.logit_rate)), np.exp(p.log_inverse_temperature)
    values, total = np.zeros(2), 0.0
    for trial in data:
        if trial.choice != 0 and trial.choice != 1:
            return np.nan
        lead = values[trial.choice] - values[1 - trial.choice]
        total -= np.logaddexp(0.0, -sharpness * lead)
        values[trial.choice] += rate * (trial.reward - values[trial.choice])
    return total


def study(data: Any) -> gb.Study:
    return gb.Study.from_likelihood(data, log_likelihood, PRIORS)
