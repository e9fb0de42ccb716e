"""Turn one of SPM's spectral DCMs into a network, a resting recording and priors."""

from dataclasses import replace
from typing import Any

import numpy as np

from groupbayes.core.errors import InputError, real_array, unique_names
from groupbayes.io.mat import field
from groupbayes.io.spm import refuse_other_models, required
from groupbayes.io.spm_estimates import region_names, vector
from groupbayes.io.spm_priors import requested_priors
from groupbayes.subjects.dcm.network import Network
from groupbayes.subjects.protocol import Parameters
from groupbayes.subjects.rest.arrays import rest_network
from groupbayes.subjects.rest.recording import RestRecording, make_rest_recording
from groupbayes.subjects.rest.spectra import rest_parameters


def read_spectral_dcm(dcm: dict[str, Any]) -> tuple[Network, RestRecording, Parameters]:
    refuse_other_models(dcm)
    if vector(field(dcm, "U.u")).any() and any(vector(field(dcm, key)).any() for key in "bc"):
        raise InputError(
            "this spectral DCM has inputs, and groupbayes models rest without any. Estimate it in "
            "SPM, and read it with estimates=True (--estimates)."
        )
    series = real_array("Y.y", required(dcm, "Y.y"))
    count = series.shape[1] if series.ndim > 1 else 1
    regions = unique_names("regions", region_names(dcm) or None, count, "R")
    network = rest_network(required(dcm, "a"), regions)
    recording = make_rest_recording(
        network, series=series, tr=required(dcm, "Y.dt"), confounds=field(dcm, "Y.X0")
    )
    # SPM's versions differ in what a, b and c stand for, so the file has a say in the others only.
    usual = rest_parameters(network)
    shared = np.array([name.split(":")[0] not in ("a", "b", "c") for name in usual.names])
    own, mean, variance = (
        requested_priors(dcm | dict.fromkeys("bcd"), usual.only(shared)),
        usual.mean,
        usual.variance,
    )
    mean[shared], variance[shared], usual.clustered[shared] = own.mean, own.variance, own.clustered
    return network, recording, replace(usual, mean=mean, variance=variance)
