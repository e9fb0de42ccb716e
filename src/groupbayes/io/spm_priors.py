"""Notice when a DCM file asks SPM for other priors than the usual ones."""

from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, listing
from groupbayes.io.mat import field
from groupbayes.io.spm_estimates import by_parameter, full_covariance, vector
from groupbayes.subjects.protocol import Parameters


def _requested(dcm: dict[str, Any], usual: Parameters) -> tuple[dict[str, float], ...]:
    """Means and variances by name. As in SPM, M overrides options, which override the masks."""
    mean, variance = (
        next((each for key in keys if (each := field(dcm, key)) is not None), None)
        for keys in (("M.pE", "options.pE"), ("M.pC", "options.pC"))
    )
    means = by_parameter(dcm, mean) if isinstance(mean, dict) else {}
    if variance is None:
        # SPM takes the values in b, c and d as variances.
        variances = by_parameter(dcm, {key.upper(): field(dcm, key) for key in "bcd"})
        if (precision := vector(field(dcm, "options.precision"))).size == 1:
            variances |= {name: 1 / precision[0] for name in usual.names if name[:2] == "A:"}
        return means, variances
    names = list(means or by_parameter(dcm, variance if isinstance(variance, dict) else {}))
    return means, dict(
        zip(names, full_covariance("pC", variance, len(names)).diagonal(), strict=True)
    )


def unused_priors(dcm: dict[str, Any], usual: Parameters) -> str:
    """The parameters for which the file's prior is not `usual`, in words; empty if none."""
    try:
        means, variances = _requested(dcm, usual)
    except InputError:
        return "parameters that cannot be told from the file"
    rows = zip(usual.names, usual.mean, usual.variance, strict=True)
    expected = {name: (mean, variance) for name, mean, variance in rows}
    expected |= {
        name: (0.0, 0.0) for name in variances if name not in expected and name[1:2] == ":"
    }
    given = {
        name: (means.get(name, mean), variances.get(name, variance))
        for name, (mean, variance) in expected.items()
    }
    return listing(
        (
            f"{name} (mean {mean:.3g}, SD {abs(variance) ** 0.5:.3g})"
            for name, (mean, variance) in given.items()
            if not np.allclose((mean, variance), expected[name], rtol=0.02, atol=1e-8)
        ),
        4,
    )
