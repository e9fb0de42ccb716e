"""One small result of each kind, with names that a browser or a spreadsheet could run."""

import warnings

import exact_models
import numpy as np
import pandas as pd
from builders import array_study, image, noise
from scipy import stats
from toy_data import dosed

import groupbayes as gb

NAMES = ["<script>alert(1)</script>", "=1+1", "Zoë", "d"]
QUIET = {"random_seed": 1, "progressbar": False}
BRIEF = {"draws": 6, "tune": 6, "chains": 2, "cores": 1, "effort": 0.2} | QUIET
TABLE = pd.DataFrame(3 * noise(4, 3), NAMES, NAMES[:3])
TWO = {"=a": TABLE, "<script>": -TABLE}


def _estimates():
    return gb.Study.from_estimates(TABLE.iloc[:, :2], 0.1)


def _dcm_with_covariates():
    study = array_study(noise(4, 12, 2), subjects=NAMES, regions=NAMES[:2])
    return gb.fit(study, 2, covariates=TABLE[NAMES[:1]], **BRIEF)


def _sessions():
    names = [*NAMES, "e", "f"]
    table = pd.DataFrame({NAMES[0]: noise(6), NAMES[1]: NAMES[:2] * 3}, names)
    visits = {
        name: gb.Study.from_estimates(pd.DataFrame(noise(6, 2, seed=k), names, NAMES[:2]), 0.1)
        for k, name in enumerate(["one", "=two"])
    }
    return gb.fit(gb.Study.from_sessions(visits), 1, covariates=table, **BRIEF)


_MAKERS = {
    "sessions": _sessions,
    "effects": lambda: _sessions().compare_effects(
        {NAMES[0]: NAMES[:1], NAMES[1]: []}, families={"=a": 1, "<script>": 2}, draws=6, chains=2
    ),
    "prediction": lambda: _sessions().predict(NAMES[1]),
    "covariates": _dcm_with_covariates,
    "auto": lambda: gb.fit(_estimates(), "auto", **BRIEF),
    "ode": lambda: gb.fit(gb.ready_model("drug").study(dosed(3)), 1, **BRIEF),
    "sensitivity": lambda: gb.compare_clusters(_estimates(), [1], sensitivity=[2], **BRIEF),
    "new-subjects": lambda: gb.fit(_estimates(), 2, **BRIEF).assign(
        _estimates(), draws=6, tune=6, random_seed=1
    ),
    "models": lambda: gb.compare_models(
        TABLE, families={"=a": NAMES[:1], "<script>": NAMES[1:3]}, draws=20, cores=1, **QUIET
    ),
    "populations": lambda: gb.compare_models(dict.fromkeys(NAMES[:2], _estimates()), **BRIEF),
    "quality": lambda: array_study(noise(4, 40, 2), subjects=NAMES, regions=NAMES[:2]).quality(),
    "outcomes": lambda: gb.fit(_estimates(), 2, **BRIEF).outcomes(TABLE),
    "replication": lambda: gb.fit(_estimates(), 2, **BRIEF).replicate(
        gb.fit(_estimates(), 2, **BRIEF)
    ),
    "power": lambda: gb.power(
        gb.fit(_estimates(), 1, **BRIEF), [10, 20], {NAMES[1]: 3}, simulations=4, **QUIET
    ),
    "groups": lambda: gb.compare_groups(TWO, method="exact", draws=10, **QUIET),
    "conditions": lambda: gb.compare_conditions(TWO, method="variational", draws=10, **QUIET),
    "savage-dickey": lambda: gb.savage_dickey(0.5 + 0.3 * noise(2, 300), stats.norm()),
    "log-evidence": lambda: gb.log_evidence(
        exact_models.discrete()[0], chains=2, effort=1e-3, **QUIET
    ),
    "maps": lambda: gb.fit_maps(
        image(noise(30, 8) + noise(30, 1, seed=1)), {NAMES[0]: np.ones(8)}, progressbar=False
    ),
    "model-maps": lambda: gb.compare_model_maps(
        {name: image(noise(30, 4, seed=k)) for k, name in enumerate(NAMES[:2])}, **QUIET
    ),
}
KINDS = list(_MAKERS)


def make(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        return _MAKERS[kind]()
