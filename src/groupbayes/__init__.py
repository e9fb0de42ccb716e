"""Bayesian inference about groups of subjects.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from groupbayes.homeless import redirect_pytensor_cache

if TYPE_CHECKING:
    from groupbayes import datasets
    from groupbayes.diagnostics import Diagnostics
    from groupbayes.errors import (
        ConvergenceWarning,
        ExplainedVarianceWarning,
        InputError,
        IntegrationWarning,
        PriorWarning,
        SamplingWarning,
    )
    from groupbayes.evidence.gaussian import reduced_evidence
    from groupbayes.evidence.model_evidence import LogEvidence, log_evidence
    from groupbayes.evidence.savage_dickey import SavageDickey, savage_dickey
    from groupbayes.io.evidence import read_evidence
    from groupbayes.io.studies import read_study
    from groupbayes.loading import load
    from groupbayes.maps.glm import fit_maps
    from groupbayes.maps.result import Maps
    from groupbayes.maps.selection import ModelMaps, compare_model_maps
    from groupbayes.mixture.api import compare_clusters, fit
    from groupbayes.mixture.build import build_model
    from groupbayes.mixture.model.prior import ClusterPrior
    from groupbayes.mixture.results.comparison import ClusterComparison
    from groupbayes.mixture.results.effect_comparison import EffectComparison
    from groupbayes.mixture.results.fit import Fit
    from groupbayes.mixture.results.new_subjects import NewSubjects
    from groupbayes.mixture.results.prediction import Prediction
    from groupbayes.mixture.subject_evidence import subject_evidence
    from groupbayes.report.page import write_report
    from groupbayes.selection.conditions import ConditionComparison, compare_conditions
    from groupbayes.selection.exceedance import exceedance
    from groupbayes.selection.groups import GroupComparison, compare_groups
    from groupbayes.selection.models import ModelComparison, compare_models
    from groupbayes.subjects.dcm.noise import NoisePrior
    from groupbayes.subjects.ready import ready_model
    from groupbayes.subjects.simulation import simulate
    from groupbayes.subjects.study import Study

__version__ = "0.3.0.dev0"
__all__ = [
    "ClusterComparison",
    "ClusterPrior",
    "ConditionComparison",
    "ConvergenceWarning",
    "Diagnostics",
    "EffectComparison",
    "ExplainedVarianceWarning",
    "Fit",
    "GroupComparison",
    "InputError",
    "IntegrationWarning",
    "LogEvidence",
    "Maps",
    "ModelComparison",
    "ModelMaps",
    "NewSubjects",
    "NoisePrior",
    "Prediction",
    "PriorWarning",
    "SamplingWarning",
    "SavageDickey",
    "Study",
    "build_model",
    "compare_clusters",
    "compare_conditions",
    "compare_groups",
    "compare_model_maps",
    "compare_models",
    "datasets",
    "exceedance",
    "fit",
    "fit_maps",
    "load",
    "log_evidence",
    "read_evidence",
    "read_study",
    "ready_model",
    "reduced_evidence",
    "savage_dickey",
    "simulate",
    "subject_evidence",
    "write_report",
]

_HOMES = {
    "diagnostics": ("Diagnostics",),
    "errors": (
        "ConvergenceWarning",
        "InputError",
        "ExplainedVarianceWarning",
        "IntegrationWarning",
        "PriorWarning",
        "SamplingWarning",
    ),
    "evidence.gaussian": ("reduced_evidence",),
    "evidence.model_evidence": ("LogEvidence", "log_evidence"),
    "evidence.savage_dickey": ("SavageDickey", "savage_dickey"),
    "io.evidence": ("read_evidence",),
    "io.studies": ("read_study",),
    "loading": ("load",),
    "maps.glm": ("fit_maps",),
    "maps.result": ("Maps",),
    "maps.selection": ("ModelMaps", "compare_model_maps"),
    "mixture.api": ("compare_clusters", "fit"),
    "mixture.results.comparison": ("ClusterComparison",),
    "mixture.results.effect_comparison": ("EffectComparison",),
    "mixture.results.prediction": ("Prediction",),
    "mixture.results.fit": ("Fit",),
    "mixture.build": ("build_model",),
    "mixture.results.new_subjects": ("NewSubjects",),
    "mixture.model.prior": ("ClusterPrior",),
    "mixture.subject_evidence": ("subject_evidence",),
    "report.page": ("write_report",),
    "selection.conditions": ("ConditionComparison", "compare_conditions"),
    "selection.exceedance": ("exceedance",),
    "selection.groups": ("GroupComparison", "compare_groups"),
    "selection.models": ("ModelComparison", "compare_models"),
    "subjects.dcm.noise": ("NoisePrior",),
    "subjects.ready": ("ready_model",),
    "subjects.simulation": ("simulate",),
    "subjects.study": ("Study",),
}


redirect_pytensor_cache()


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("groupbayes.datasets")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"groupbayes.{module}"), name)
    raise AttributeError(f"module 'groupbayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
