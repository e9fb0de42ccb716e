"""Turn one of SPM's DCM structs into a network and a recording."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from groupbayes.core.errors import (
    InputError,
    listing,
    positive_number,
    real_array,
    unique_names,
    warn_user,
)
from groupbayes.io.mat import field, texts
from groupbayes.io.spm_estimates import (
    analysis_of,
    is_meeg,
    posterior_means,
    region_names,
    series_scale,
    vector,
)
from groupbayes.subjects.dcm.network import Convention, Network
from groupbayes.subjects.dcm.recording import Recording, make_recording

_SPM_DELAY = 1.0  # seconds; what its estimation takes where the file has none
_THROUGH_ESTIMATES = (
    "groupbayes fits one-state DCMs for fMRI: deterministic ones with inputs, and spectral ones. "
    "Estimate this one in SPM, and read it with estimates=True (--estimates), or use "
    "Study.from_estimates."
)


def required(dcm: dict[str, Any], path: str) -> Any:
    if (value := field(dcm, path)) is None:
        raise InputError(f"the DCM has no {path}. Specify the DCM fully in SPM, data included.")
    return value


def _is_set(dcm: dict[str, Any], option: str) -> bool:
    value = field(dcm, f"options.{option}")
    return value is not None and bool(np.any(real_array(f"options.{option}", value)))


def is_spectral(dcm: dict[str, Any]) -> bool:
    return analysis_of(dcm) == "CSD" or _is_set(dcm, "induced")


def _refuse(kinds: dict[str, bool]) -> None:
    for kind in (kind for kind, found in kinds.items() if found):
        raise InputError(f"this is {kind}. {_THROUGH_ESTIMATES}")


def refuse_other_models(dcm: dict[str, Any]) -> None:
    kinds = {
        "a DCM for M/EEG": is_meeg(dcm),
        "a two-state DCM": _is_set(dcm, "two_state"),
        "a stochastic DCM": _is_set(dcm, "stochastic") and not is_spectral(dcm),
        "a DCM with hidden regions": _is_set(dcm, "hidden"),
    }
    _refuse(kinds)


def _need_inputs(dcm: dict[str, Any]) -> None:
    inputs = field(dcm, "U.u")
    kinds = {
        "a DCM without inputs": inputs is None or not real_array("U.u", inputs).any(),
        "a DCM without U.dt, the length of an input bin": field(dcm, "U.dt") is None,
    }
    _refuse(kinds)


def _width(series: Any) -> int:
    return np.shape(series)[1] if np.ndim(series) > 1 else 1


def _names(what: str, given: list[str], series: Any, stem: str) -> tuple[str, ...]:
    return unique_names(what, given or None, _width(series), stem)


def _paged(dcm: dict[str, Any], name: str, regions: int, pages: int) -> Any:
    """SPM reads the pages that a mask has, and takes the missing last ones as zero."""
    if (given := field(dcm, name)) is None:
        return None
    mask = real_array(name, given)
    if regions > 1 and (mask.ndim > 3 or mask.shape[:2] != (regions, regions)):
        return mask
    mask = mask.reshape(regions, regions, -1)
    if mask[..., pages:].any():
        return mask
    return np.pad(mask[..., :pages], [(0, 0), (0, 0), (0, max(pages - mask.shape[2], 0))])


def _delays(dcm: dict[str, Any]) -> Any:
    if (given := field(dcm, "delays")) is not None:
        return given
    if (tr := positive_number("TR", required(dcm, "Y.dt"))) < _SPM_DELAY:
        warn_user(
            f"A DCM has no delays, and SPM's {_SPM_DELAY:g} s is beyond its TR, so each scan is "
            f"read at {tr:g} s. Set DCM.delays; half the TR is usual."
        )
    return min(_SPM_DELAY, tr)


def refuse_average(dcm: dict[str, Any]) -> None:
    if np.any(vector(field(dcm, "averaged"))) or (len(texts(field(dcm, "models"))) > 1):
        raise InputError(
            "this DCM is an average of others, from spm_dcm_average or spm_dcm_bpa, and no "
            "subject. Leave it out, with a narrower pattern."
        )


def shared_options(dcm: dict[str, Any]) -> dict[str, bool]:
    """The switches that change what the parameters mean."""
    switches = {name: _is_set(dcm, name) for name in ("centre", "two_state", "stochastic")}
    return switches | {"induced": is_spectral(dcm)}


def with_regions(dcm: dict[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Renamed by position. A file that has the same names in another order is refused."""
    own = region_names(dcm)
    if len(np.atleast_2d(field(dcm, "a") if not own else np.eye(len(own)))) != len(names):
        raise InputError(f"regions: got {len(names)} names. Give one for each region.")
    if moved := [name for n, name in enumerate(own) if name in names and name != names[n]]:
        raise InputError(
            f"it has {listing(moved)} in another place than regions has. Reorder them."
        )
    return dcm | {"Sname": list(names), "Y": (field(dcm, "Y") or {}) | {"name": list(names)}}


def read_network(dcm: dict[str, Any], regions: tuple[str, ...], inputs: tuple[str, ...]) -> Network:
    return Network.from_masks(
        required(dcm, "a"),
        _paged(dcm, "b", len(regions), len(inputs)),
        field(dcm, "c"),
        _paged(dcm, "d", len(regions), len(regions)),
        regions,
        inputs,
    )


def read_dcm(dcm: dict[str, Any], convention: Convention) -> tuple[Network, Recording]:
    refuse_other_models(dcm)
    bold, inputs = real_array("Y.y", required(dcm, "Y.y")), field(dcm, "U.u")
    _need_inputs(dcm)
    regions = _names(
        "regions", texts(field(dcm, "Y.name")) or texts(field(dcm, "xY.name")), bold, "R"
    )
    # SPM counts the inputs by the columns, and ignores any further names.
    causes = _names("inputs", texts(field(dcm, "U.name"))[: _width(inputs)], inputs, "U")
    network = read_network(dcm, regions, causes)
    te = field(dcm, "TE")
    recording = make_recording(
        network,
        convention,
        bold=bold,
        inputs=inputs,
        tr=required(dcm, "Y.dt"),
        dt=field(dcm, "U.dt"),
        te=0.04 if te is None else te,
        delays=_delays(dcm),
        confounds=field(dcm, "Y.X0"),
        centre_inputs=_is_set(dcm, "centre"),
        scaled_by=series_scale(dcm),
    )
    if means := posterior_means(dcm):
        priors = network.parameters(convention)
        estimate = [means.get(*pair) for pair in zip(priors.names, priors.mean, strict=True)]
        recording = replace(recording, estimate=np.array(estimate))
    return network, recording
