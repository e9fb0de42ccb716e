"""The priors that a DCM file asks SPM for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, listing
from groupbayes.io.mat import field
from groupbayes.io.spm_estimates import by_parameter, full_covariance, vector
from groupbayes.subjects.laplace import ALIKE, looks_learned
from groupbayes.subjects.protocol import Parameters

_CONNECTIONS = ("A:", "B:", "C:", "D:")
_FIXED = 1e-10  # the variance that stands for none


def _given(dcm: dict[str, Any], source: str) -> tuple[dict[str, float], dict[str, float]]:
    """The means and variances in M or in options, by name."""
    mean, variance = field(dcm, f"{source}.pE"), field(dcm, f"{source}.pC")
    means = by_parameter(dcm, mean) if isinstance(mean, dict) else {}
    if variance is None:
        return means, {}
    shaped = [variance, field(dcm, "M.pE"), field(dcm, "Ep")]
    names = list(means or by_parameter(dcm, next((e for e in shaped if isinstance(e, dict)), {})))
    covariance = full_covariance(f"{source}.pC", variance, len(names))
    # Over 8 regions SPM projects the prior, and PEB replaces it. The first one is then restored.
    if np.count_nonzero(covariance - np.diag(covariance.diagonal())) or looks_learned(means):
        return {}, {}
    return means, dict(zip(names, covariance.diagonal(), strict=True))


def requested_priors(dcm: dict[str, Any], usual: Parameters) -> Parameters:
    """As in SPM, M overrides options, which override the masks."""
    # SPM takes the values in b, c and d as variances.
    masks = by_parameter(dcm, {key.upper(): field(dcm, key) for key in "bcd"})
    means, variances = dict[str, float](), {name: abs(each) for name, each in masks.items() if each}
    if (precision := vector(field(dcm, "options.precision"))).size == 1:
        variances |= {name: np.exp(-precision[0]) for name in usual.names if name[:2] == "A:"}
    for source in ("options", "M"):
        own = _given(dcm, source)
        means, variances = means | own[0], variances | own[1]
    kinds = _CONNECTIONS if any(name[:2] == "C:" for name in usual.names) else ["A:"]  # at rest
    is_on = {n: variances.get(n) or means.get(n) for n in means | variances if n[:2] in kinds}
    if further := [name for name, on in is_on.items() if on and name not in usual.names]:
        raise InputError(f"its priors switch on {listing(further)}. Add that to the masks too.")
    mean, variance = (
        np.array([own.get(*pair) for pair in zip(usual.names, default, strict=True)])
        for own, default in ((means, usual.mean), (variances, usual.variance))
    )
    is_free = variance > _FIXED
    return Parameters(usual.names, mean, np.maximum(variance, _FIXED), usual.clustered & is_free)


def shared_priors(places: Sequence[str], priors: Sequence[Parameters]) -> Parameters:
    first, sd = priors[0], np.sqrt(priors[0].variance)
    for place, own in zip(places, priors, strict=True):
        gaps = np.maximum(np.abs(own.mean - first.mean), np.abs(np.sqrt(own.variance) - sd)) / sd
        if gaps.max() > ALIKE:
            raise InputError(
                f"{place}: its prior of {listing(np.array(first.names)[gaps > ALIKE], 4)} is not "
                f"that in {places[0]}. Give every subject the same M.pE and M.pC, or remove them."
            )
    return first
