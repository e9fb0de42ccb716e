from . import datasets
from .attribution.api import compare_models, reduced_evidence
from .attribution.build import build_model
from .attribution.recovery import model_recovery, parameter_recovery
from .core.diagnostics import Diagnostics
from .core.errors import (
    ConvergenceWarning,
    ExplainedVarianceWarning,
    InputError,
    IntegrationWarning,
    PriorWarning,
    SamplingWarning,
)
from .evidence.model_evidence import LogEvidence, log_evidence
from .evidence.savage_dickey import SavageDickey, savage_dickey
from .io.evidence import read_evidence
from .io.studies import read_study
from .maps.glm import fit_maps
from .maps.result import Maps
from .maps.selection import ModelMaps, compare_model_maps
from .mixture.api import compare_clusters, fit
from .mixture.model.prior import ClusterPrior
from .mixture.results.comparison import ClusterComparison
from .mixture.results.effect_comparison import EffectComparison
from .mixture.results.fit import Fit
from .mixture.results.new_subjects import NewSubjects
from .mixture.results.outcomes import Outcomes
from .mixture.results.prediction import Prediction
from .mixture.results.replication import Replication
from .mixture.subject_evidence import subject_evidence
from .planning.power import Power, power
from .planning.quality import Quality
from .report.loading import load
from .report.page import write_report
from .selection.conditions import ConditionComparison, compare_conditions
from .selection.exceedance import exceedance
from .selection.groups import GroupComparison, compare_groups
from .selection.models import ModelComparison
from .subjects.dcm.noise import NoisePrior
from .subjects.ready import ready_model
from .subjects.simulation import simulate
from .subjects.study import Study

__version__: str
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
    "Outcomes",
    "Power",
    "Prediction",
    "PriorWarning",
    "Quality",
    "Replication",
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
    "model_recovery",
    "parameter_recovery",
    "power",
    "read_evidence",
    "read_study",
    "ready_model",
    "reduced_evidence",
    "savage_dickey",
    "simulate",
    "subject_evidence",
    "write_report",
]
