"""The posterior and the prior in a DCM that SPM has estimated, of whatever kind."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, positive_number, real_array, unique_names
from groupbayes.io.mat import dense, field, texts
from groupbayes.subjects.laplace import Laplace


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric arrays, flattened, in the order in which SPM strings parameters together."""
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(f"{name}.{key}" if name else key, each)
    elif isinstance(value, list):
        if value and all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
            value = [each for column in zip(*value, strict=True) for each in column]
        for number, each in enumerate(value, 1):
            yield from _leaves(f"{name}:{number}", each)
    elif value is not None and not isinstance(value, str):
        yield name or "p", real_array(name, dense(value)).ravel(order="F")


def vector(value: Any) -> np.ndarray:
    return np.concatenate([[], *(values for _, values in _leaves("", value))])


def _labels(name: str, size: int, regions: tuple[str, ...], inputs: tuple[str, ...]) -> list[str]:
    links = [f"{source}->{target}" for source in regions for target in regions]
    known = {
        "A": links,
        "B": links if ":" in name else [f"{gate}:{link}" for gate in inputs for link in links],
        "C": [f"{source}->{target}" for source in inputs for target in regions],
        "D": [f"{gate}:{link}" for gate in regions for link in links],
        "delay": links,
        "transit": list(regions),
    }.get(name.split(":")[0], [])
    paged = name in ("B", "D") and size < len(known) and size % len(links) == 0
    if len(known) == size or paged:
        return [f"{name}:{each}" for each in known[:size]]
    return [name] if size == 1 else [f"{name}:{number + 1}" for number in range(size)]


def region_names(dcm: dict[str, Any]) -> list[str]:
    keys = "Sname", "Y.name", "xY.name"
    return next((found for key in keys if (found := texts(field(dcm, key)))), [])


def analysis_of(dcm: dict[str, Any]) -> str:
    return "".join(texts(field(dcm, "options.analysis"))).upper()


def is_meeg(dcm: dict[str, Any]) -> bool:
    has_sources = field(dcm, "xY.Dfile") is not None or isinstance(field(dcm, "Ep.A"), list)
    return has_sources or analysis_of(dcm) in ("ERP", "IND", "PHA")


def series_scale(dcm: dict[str, Any]) -> float:
    """The factor by which SPM's estimation has multiplied the series."""
    scale = field(dcm, "Y.scale")
    return 1.0 if scale is None else positive_number("Y.scale", scale)


def _places(dcm: dict[str, Any], struct: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of the regions and the inputs, or numbers where the file has none."""
    regions = region_names(dcm)
    a, c = field(dcm, "a") if field(struct, "A") is None else field(struct, "A"), field(struct, "C")
    count = len(regions) or (len(a) if isinstance(a, np.ndarray) else 1)
    inputs, driven = texts(field(dcm, "U.name")), vector(c).size // count
    return (
        unique_names("regions", regions or None, count, "R"),
        unique_names("inputs", inputs[:driven] if len(inputs) >= driven else None, driven, "U"),
    )


def full_covariance(name: str, value: Any, size: int) -> np.ndarray:
    """SPM also keeps variances in a vector, or in a struct shaped like the parameters."""
    values = vector(value) if isinstance(value, dict | list) else real_array(name, value)
    if values.size == size:
        return np.diag(values.ravel())
    if values.shape != (size, size):
        raise InputError(
            f"{name} has shape {values.shape}, but Ep has {size} values. Estimate the DCM again."
        )
    return values


def _parameter_names(dcm: dict[str, Any], struct: Any) -> list[str]:
    regions, inputs = _places(dcm, struct)
    renamed = {"D": "delay"} if is_meeg(dcm) else {}
    return [
        label
        for name, values in _leaves("", struct)
        for label in _labels(renamed.get(name, name), values.size, regions, inputs)
    ]


def by_parameter(dcm: dict[str, Any], struct: Any) -> dict[str, float]:
    """The values in a struct that is shaped like the parameters."""
    return dict(zip(_parameter_names(dcm, struct), vector(struct), strict=True))


def posterior_means(dcm: dict[str, Any]) -> dict[str, float]:
    """`Ep` by parameter name. It serves as a start only, so a missing or odd one gives nothing."""
    try:
        return by_parameter(dcm, field(dcm, "Ep"))
    except InputError:
        return {}


def read_estimate(dcm: dict[str, Any]) -> Laplace:
    parts = {name: field(dcm, name) for name in ("Ep", "Cp", "M.pE", "M.pC", "F")}
    if absent := [name for name, value in parts.items() if value is None]:
        raise InputError(
            f"the DCM has no {', '.join(absent)}, so it is not estimated. Estimate it in SPM."
        )
    names = _parameter_names(dcm, parts["Ep"])
    prior_mean = parts["M.pE"]
    if isinstance(prior_mean, dict) and isinstance(parts["Ep"], dict):
        prior_mean = {key: prior_mean.get(key) for key in parts["Ep"]}
    mean, prior_mean = vector(parts["Ep"]), vector(prior_mean)
    if prior_mean.size != mean.size or (evidence := vector(parts["F"])).size != 1:
        raise InputError("Ep, M.pE and F do not fit each other. Estimate the DCM again.")
    covariance, prior = (full_covariance(key, parts[key], mean.size) for key in ("Cp", "M.pC"))
    free = np.diag(prior) != 0
    # PEB gives the fixed parameters a tiny prior variance, and leaves their posterior without.
    if np.any(free & (np.diag(prior) < 1e-10) & (np.diag(covariance) == 0)):
        raise InputError(
            "this DCM was updated by PEB (spm_dcm_peb), so its prior already holds the group's "
            "data. Give the DCMs as they were estimated before PEB."
        )
    return Laplace(
        tuple(np.array(names)[free].tolist()),
        mean[free],
        covariance[np.ix_(free, free)],
        prior_mean[free],
        prior[np.ix_(free, free)],
        float(evidence[0]),
        dict(zip(("regions", "inputs"), map(list, _places(dcm, parts["Ep"])), strict=True)),
        series_scale(dcm),
    )
