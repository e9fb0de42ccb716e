"""Whether a term of the formula has any effect."""

from typing import Any

import numpy as np

from groupbayes.core.diagnostics import Diagnostics, problems_from_fit
from groupbayes.core.errors import InputError, naming
from groupbayes.evidence.savage_dickey import SavageDickey, pack_test
from groupbayes.mixture.model.blocks import blocks_of
from groupbayes.mixture.reduction.group import Group
from groupbayes.mixture.reduction.joint_test import joint_log_factor, site_correction
from groupbayes.mixture.reduction.spaces import select
from groupbayes.numerics.streams import kernel_stream

_LARGEST_RHAT, _LARGEST_SE = 1.05, 0.5  # as for a ladder


def term_test(group: Group, term: Any, parameters: Any, seed: int) -> SavageDickey:
    blocks, draws = blocks_of(group.settings), group.draws.coefficients()
    chosen = naming(
        "parameters", select, "*" if parameters is None else parameters, blocks, group.settings
    )
    if not chosen.any():
        raise InputError("parameters is empty. Name some, or leave it out to test all.")
    tested = np.zeros(draws.shape[1:], bool)
    tested[1 + np.array(group.hierarchy.covariates.columns_of(term))] = np.tile(
        chosen, blocks.sessions
    )
    (value, se), rhat = joint_log_factor(group, tested.ravel(), seed)
    correction = site_correction(group, tested.ravel(), seed)
    value, se = value + correction.value, np.hypot(se, correction.se)
    problems = problems_from_fit(group.checks)
    if not (rhat <= _LARGEST_RHAT and se <= max(_LARGEST_SE, 0.1 * abs(value))):
        problems.append(
            f"The joint test is imprecise, with R-hat {rhat:.2f} and the error {se:.2f}. Test "
            "fewer parameters at once."
        )
    sds = group.draws.prior.effect_sd[tested[1:]]
    names = np.array([f"{name} ({block})" for block in blocks.names for name in blocks.parameters])
    return pack_test(
        value,
        se,
        {
            "prior": kernel_stream(seed, 6).normal(0, sds, (4000, len(sds))),
            "posterior": draws[:, tested],
        },
        Diagnostics(not problems, rhat, group.checks.min_ess, problems),
        tested=names[tested.ravel()].tolist(),
        null=[0.0] * len(sds),
        method="jointly, by a bridge to the model without them",
        random_seed=seed,
    )
