"""Simulate a study of DCMs with known clusters."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, naming, unique_names
from groupbayes.core.seeds import root_seed
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm.integrate import predict_bold
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.network import Convention, Network
from groupbayes.subjects.dcm.recording import Recording, input_gain, make_recording, reading_times
from groupbayes.subjects.dcm.schedule import make_plan
from groupbayes.subjects.noise import AutoregressiveNoise
from groupbayes.subjects.protocol import Subjects
from groupbayes.subjects.rest.model import RestSubjects
from groupbayes.subjects.rest.recording import make_rest_recording
from groupbayes.subjects.rest.simulation import (
    RestSpecification,
    band_passed,
    rest_specification,
    resting_series,
    stable_draws,
)
from groupbayes.subjects.specification import (
    Clusters,
    Specification,
    find_specification,
    is_resting,
    task_specification,
)
from groupbayes.subjects.study import Study
from groupbayes.tables.toml import read_toml

_REDRAWS = 200


@dataclass(frozen=True, eq=False)
class Truth:
    """What a simulated study was made from.

    Attributes
    ----------
    labels : Series
        Each subject's cluster, from 1.
    parameters : DataFrame, subject x parameter
    cluster_means : DataFrame, cluster x connection
    noise_sd : DataFrame, subject x region
    """

    labels: pd.Series
    parameters: pd.DataFrame
    cluster_means: pd.DataFrame
    noise_sd: pd.DataFrame


def _is_stable(
    network: Network, convention: Convention, theta: np.ndarray, inputs: np.ndarray
) -> np.ndarray:
    """Whether each subject's rest is stable, without input and under every row of `inputs`."""
    rows = np.unique(np.vstack([inputs, np.zeros(inputs.shape[1])]), axis=0)
    regions = np.arange(len(network.regions))
    coupling = np.zeros((len(theta), len(rows), len(regions), len(regions)))
    for values, (kind, gate, target, source) in zip(theta.T, network.connections, strict=False):
        if kind in (eq.A, eq.B):
            coupling[..., target, source] += values[:, None] * (
                rows[:, gate] if kind == eq.B else 1
            )
    diagonal = coupling[..., regions, regions] + convention.self_offset
    coupling[..., regions, regions] = -np.exp(diagonal) / 2 if convention.log_diagonal else diagonal
    return np.linalg.eigvals(coupling).real.max(axis=(1, 2)) < 0


def _draw_subjects(
    spec: Specification, labels: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters and noise-free BOLD. As in the paper, unstable subjects are drawn again."""
    network, convention = spec.clusters.network, spec.convention
    times = reading_times(spec.scans, len(network.regions), spec.tr, spec.dt, spec.tr, convention)
    design = Recording(
        times * 0,
        times[:, :0],
        spec.inputs,
        spec.dt,
        times,
        input_gain(spec.tr, spec.dt, convention),
        spec.te,
    )
    plan = make_plan(network, convention, [design] * len(labels))
    priors = network.parameters(convention)
    mean, sd = (
        np.tile(priors.mean, (len(labels), 1)),
        np.tile(np.sqrt(priors.variance), (len(labels), 1)),
    )
    mean[:, priors.clustered], sd[:, priors.clustered] = (
        spec.clusters.means[labels],
        spec.clusters.within_sd[labels, None],
    )
    theta, failed = mean.copy(), np.ones(len(labels), dtype=bool)
    for _ in range(_REDRAWS):
        theta[failed] = rng.normal(mean[failed], sd[failed])
        bold = predict_bold(theta, plan)
        failed = np.isnan(bold).any(axis=(1, 2)) | ~_is_stable(
            network, convention, theta, spec.inputs
        )
        if not failed.any():
            return theta, bold
    raise InputError(
        f"cluster {labels[failed][0] + 1} gives unstable dynamics or unphysical blood flow. "
        "Weaken its connections, or strengthen its self-inhibition."
    )


def _with_truth(
    subjects: Subjects, clusters: Clusters, theta: np.ndarray, noise_sd: np.ndarray
) -> tuple[Study, Truth]:
    study, index = Study(subjects), pd.Index(subjects.names, name="subject")
    parameters, (count, size) = study.priors.index, clusters.means.shape
    return study, Truth(
        labels=pd.Series(clusters.labels + 1, index, name="cluster"),
        parameters=pd.DataFrame(theta, index, parameters),
        cluster_means=pd.DataFrame(
            clusters.means, pd.RangeIndex(1, count + 1, name="cluster"), parameters[:size]
        ),
        noise_sd=pd.DataFrame(noise_sd, index, pd.Index(clusters.network.regions, name="region")),
    )


def _simulate_rest(spec: RestSpecification, rng: np.random.Generator) -> tuple[Study, Truth]:
    (network, _, means, sds), labels = spec.clusters, spec.clusters.labels
    theta = stable_draws(network, means[labels], sds[labels, None], rng)
    signal, noise = resting_series(network, theta, spec.tr, spec.scans, rng)
    series = (
        signal + noise if spec.band is None else band_passed(signal + noise, spec.band, spec.tr)
    )
    recordings = [make_rest_recording(network, series=each, tr=spec.tr) for each in series]
    subjects = RestSubjects(
        unique_names("subjects", None, len(labels), "sub-"), recordings, network
    )
    return _with_truth(subjects, spec.clusters, theta, noise.std(axis=1))


def simulate_specification(spec: Specification, rng: np.random.Generator) -> tuple[Study, Truth]:
    network, convention, labels = spec.clusters.network, spec.convention, spec.clusters.labels
    names = unique_names("subjects", None, len(labels), "sub-")
    theta, clean = _draw_subjects(spec, labels, rng)
    noise_sd = clean.std(axis=1) / spec.snr
    if (silent := np.flatnonzero(noise_sd.min(axis=0) < 1e-12)).size:
        raise InputError(
            f"no input reaches region {network.regions[silent[0]]}. Connect it or remove it."
        )
    noise = AutoregressiveNoise.regular(np.array([spec.autocorrelation]), spec.scans)
    series = clean + noise_sd[:, None] * noise.colour(rng.normal(size=clean.shape))
    timing: dict[str, Any] = {"inputs": spec.inputs, "tr": spec.tr, "dt": spec.dt, "te": spec.te}
    # SPM's rescaling would change what the true parameters mean.
    recordings = [
        make_recording(network, convention, bold=bold, rescale=False, delays=spec.tr, **timing)
        for bold in series
    ]
    subjects = DcmSubjects(names, recordings, network, convention)
    return _with_truth(subjects, spec.clusters, theta, noise_sd)


def _simulated(path: Path, rng: np.random.Generator) -> tuple[Study, Truth]:
    if is_resting(top := read_toml(path)):
        return _simulate_rest(rest_specification(top), rng)
    return simulate_specification(task_specification(top), rng)


@public_call
def simulate(model: str | Path, *, random_seed: Any = None) -> tuple[Study, Truth]:
    """Simulate a study of DCMs for fMRI.

    Parameters
    ----------
    model : str or path
        "linear", "linear-wide", "bilinear", "nonlinear", "one-cluster", "rest", or a TOML file like
        theirs.
    random_seed : int or Generator, optional

    Returns
    -------
    study : Study
    truth : Truth

    Examples
    --------
    >>> study, truth = simulate("linear", random_seed=1)
    >>> len(study)
    40
    """
    path = find_specification(model)
    rng = np.random.default_rng(root_seed(random_seed))
    return naming(str(path), _simulated, path, rng)
