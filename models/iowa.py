"""Three learning models of the Iowa gambling task, as Ahn et al. (2014) compared them.

The data need the columns subject, deck (1 to 4), gain and loss, with the trials in order. Amounts
are in dollars, and a loss may have either sign. The priors span the paper's ranges.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import groupbayes as gb

_SHARED = {
    "shape": pm.Uniform.dist(0, 2),  # of the utility
    "loss_aversion": pm.Uniform.dist(0, 10),
    "consistency": pm.Uniform.dist(0, 5),
}
PRIORS = {
    "PVL-decay": _SHARED | {"retention": pm.Uniform.dist(0, 1)},
    "PVL-delta": _SHARED | {"learning_rate": pm.Uniform.dist(0, 1)},
    "VPP": _SHARED
    | {
        "learning_rate": pm.Uniform.dist(0, 1),
        "perseverance_retention": pm.Uniform.dist(0, 1),
        "gain_perseverance": (0, 1),
        "loss_perseverance": (0, 1),
        "value_weight": pm.Uniform.dist(0, 1),
    },
}
# A state has three rows: each deck's value, its perseverance, and its overall appeal.
VALUE, PERSEVERANCE, APPEAL = range(3)


def utility(p: Any, net: float) -> float:
    """That of prospect theory, in units of 100 dollars."""
    size = abs(net / 100) ** p.shape if net else 0.0
    return size if net >= 0 else -p.loss_aversion * size


def pvl_decay(p: Any, state: np.ndarray, deck: int, net: float) -> None:
    for each in range(4):
        state[APPEAL, each] *= p.retention
    state[APPEAL, deck] += utility(p, net)


def pvl_delta(p: Any, state: np.ndarray, deck: int, net: float) -> None:
    state[APPEAL, deck] += p.learning_rate * (utility(p, net) - state[APPEAL, deck])


def vpp(p: Any, state: np.ndarray, deck: int, net: float) -> None:
    """Value plus perseverance (Worthy et al. 2013)."""
    state[VALUE, deck] += p.learning_rate * (utility(p, net) - state[VALUE, deck])
    for each in range(4):
        state[PERSEVERANCE, each] *= p.perseverance_retention
    state[PERSEVERANCE, deck] += p.gain_perseverance if net >= 0 else p.loss_perseverance
    for each in range(4):
        state[APPEAL, each] = p.value_weight * state[VALUE, each]
        state[APPEAL, each] += (1 - p.value_weight) * state[PERSEVERANCE, each]


UPDATES = {"PVL-decay": pvl_decay, "PVL-delta": pvl_delta, "VPP": vpp}


def likelihood_of(update: Any) -> Any:
    def log_likelihood(p: Any, data: Any) -> float:
        state, sharpness, total = np.zeros((3, 4)), 3**p.consistency - 1, 0.0
        for trial in data:
            if not 1 <= trial.deck <= 4:
                return np.nan
            best = max(state[APPEAL, 0], state[APPEAL, 1], state[APPEAL, 2], state[APPEAL, 3])
            odds = 0.0
            for each in range(4):
                odds += np.exp(sharpness * (state[APPEAL, each] - best))
            total += sharpness * (state[APPEAL, trial.deck - 1] - best) - np.log(odds)
            update(p, state, trial.deck - 1, trial.gain - abs(trial.loss))
        return total

    return log_likelihood


def simulate(update: Any, cards: list[np.ndarray], p: Any, data: Any, rng: Any) -> dict[str, Any]:
    """Each card is drawn at random from those that this deck gave to anyone in the study."""
    state, sharpness, rows = np.zeros((3, 4)), 3**p.consistency - 1, []
    for noise, place in zip(rng.gumbel(size=(len(data), 4)), rng.random(len(data)), strict=True):
        deck = (sharpness * state[APPEAL] + noise).argmax()
        gain, loss = cards[deck][int(place * len(cards[deck]))]
        update(p, state, deck, gain - abs(loss))
        rows.append((deck + 1, gain, loss))
    return dict(zip(("deck", "gain", "loss"), np.transpose(rows), strict=True))


def studies(trials: Any) -> dict[str, gb.Study]:
    """For `compare_models`, from a DataFrame."""
    cards = [
        trials.loc[trials["deck"] == deck, ["gain", "loss"]].to_numpy() for deck in (1, 2, 3, 4)
    ]
    return {
        name: gb.Study.from_likelihood(
            trials, likelihood_of(update), PRIORS[name], simulate=partial(simulate, update, cards)
        )
        for name, update in UPDATES.items()
    }
