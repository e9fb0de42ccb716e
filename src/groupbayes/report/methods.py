"""A paragraph that says how a result was made, for a paper's methods section."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

import groupbayes as gb
from groupbayes.core.errors import listing
from groupbayes.mixture.results.outcomes import EFFECT_SD
from groupbayes.mixture.results.replication import PERMUTATIONS
from groupbayes.planning.power import FOUND_EFFECT, FOUND_SUBGROUPS
from groupbayes.subjects.quality import LIMITS
from groupbayes.subjects.rest.model import SPECTRAL

_HELD = 100  # a Gamma shape that leaves an SD within about 5%
_STUDENT = "one multivariate Student t distribution with 4 degrees of freedom"

_REFERENCES = {
    "Abril-Pla et al. 2023": (
        "PyMC: a modern, and comprehensive probabilistic programming framework in Python. PeerJ "
        "Computer Science 9, e1516."
    ),
    "Friston et al. 2003": "Dynamic causal modelling. NeuroImage 19, 1273-1302.",
    "Esteban et al. 2019": (
        "fMRIPrep: a robust preprocessing pipeline for functional MRI. Nature Methods 16, 111-116."
    ),
    "Gelman and Meng 1998": "Simulating normalizing constants. Statistical Science 13, 163-185.",
    "Hubert and Arabie 1985": "Comparing partitions. Journal of Classification 2, 193-218.",
    "Kuo and Mallick 1998": "Variable selection for regression models. Sankhya B 60, 65-81.",
    "Miller and Harrison 2018": (
        "Mixture models with a prior on the number of components. Journal of the American "
        "Statistical Association 113, 340-356."
    ),
    "Penny and Ridgway 2013": (
        "Efficient posterior probability mapping using Savage-Dickey ratios. PLoS ONE 8, e59655."
    ),
    "Piray et al. 2019": (
        "Hierarchical Bayesian inference for concurrent model fitting and comparison for group "
        "studies. PLoS Computational Biology 15, e1007043."
    ),
    "Raman et al. 2016": (
        "A hierarchical model for integrating unsupervised generative embedding and empirical "
        "Bayes. Journal of Neuroscience Methods 269, 6-20."
    ),
    "Razi et al. 2015": (
        "Construct validation of a DCM for resting state fMRI. NeuroImage 106, 1-14."
    ),
    "Rigoux et al. 2014": (
        "Bayesian model selection for group studies - revisited. NeuroImage 84, 971-985."
    ),
    "Soch and Allefeld 2016": (
        "Exceedance probabilities for the Dirichlet distribution. arXiv:1611.01439."
    ),
    "Vehtari et al. 2021": (
        "Rank-normalization, folding, and localization. Bayesian Analysis 16, 667-718."
    ),
}


def _sampler(fit: Any) -> str:
    if fit.settings["sampler"] == "nuts":
        return "NUTS in PyMC (Abril-Pla et al. 2023)"
    if int(fit._tree.attrs["groupbayes_format"]) < 3:
        return "Metropolis-within-Gibbs in PyMC (Abril-Pla et al. 2023)"
    return (
        "Hamiltonian Monte Carlo within Gibbs, on a model written in PyMC (Abril-Pla et al. 2023)"
    )


def _sampling(result: Any) -> str:
    settings, checks, apart = result.settings, result.diagnostics, ""
    if isinstance(result, gb.Fit) and "sweeps" in (stats := result.idata["sample_stats"].dataset):
        apart = f", on average {float(stats['sweeps'].mean()):.0f} iterations apart,"
    return (
        f"We drew {settings['chains']} chains of {settings['draws']} draws{apart} after "
        f"{settings['tune']} tuning iterations. The largest R-hat was {checks.max_rhat:.3f} "
        f"and the smallest effective sample size {checks.min_ess:.0f} (Vehtari et al. 2021)."
    )


def _shaped_population(settings: dict[str, Any], count: Any) -> str:
    prior = settings["cluster_prior"]
    shape = (
        "Gaussian"
        if prior["shape"] == "gaussian"
        else "of one learned shape, with skew, tails, curvature and rare outliers"
    )
    text = f"{len(settings['clustered'])} of each subject's {len(settings['priors'])} parameters "
    if count == 1:
        return text + (
            f"came from one population (after Raman et al. 2016), which was {shape}. Its "
            "correlations came from an inverse Wishart, and its means had Normal priors."
        )
    text += (
        f"followed a Dirichlet mixture of K = {count} clusters (after Raman et al. 2016) with "
        f"concentration {prior['concentration']:g}. The clusters were {shape}. Their correlations "
        "came from a shared inverse Wishart, and their means had Normal priors."
    )
    if prior["gap"]:
        text += f" A non-local prior kept their means about {prior['gap']:g} SDs apart or more."
    return text


def _population(settings: dict[str, Any], counts: str = "") -> str:
    """`counts` lists the numbers of clusters, where several were compared."""
    if (prior := settings["cluster_prior"]) is None:
        return "Subjects were independent, with fixed priors."
    scale = "fixed scale" if "scale" in prior else "learned scale shared by the clusters"
    means = (
        f"kappa = {prior['kappa']:g}" if "kappa" in prior else "means about a learned grand mean"
    )
    count = f"1 to {prior['max_clusters']}" if "max_clusters" in prior else settings["clusters"]
    law = (
        f"a Dirichlet mixture of K = {counts or count} Gaussian clusters (Raman et al. 2016) with "
        f"concentration {prior['concentration']:g} and"
    )
    nu = "learned nu" if "learned_nu" in prior else f"nu = {prior['nu']}"
    text = (
        f"{len(settings['clustered'])} of each subject's {len(settings['priors'])} parameters "
        f"followed {f'{_STUDENT} and' if 'shells' in prior else law} Normal-inverse-Wishart priors "
        f"({means}, {nu}, {scale})."
    )
    if "gap" in prior:
        text = _shaped_population(settings, counts or count)
    if "max_clusters" in prior:
        text += (
            " K was learned, under a prior that halved with each further cluster (Miller and "
            "Harrison 2018)"
        ) + (", and fell further where few draws would leave gaps." if prior.get("gap") else ".")
    if prior.get("form") == "sparse" and (counts or count) != 1:
        text += (
            " The clusters' means differed in a learned subset of the parameters, whose size had "
            "a uniform prior."
        )
    if factors := prior.get("factors"):
        text += f" Their shared scale had the correlations of a {factors}-factor model."
    shapes = np.broadcast_to(prior.get("scale_shape", 0), len(settings["clustered"]))
    if held := [
        name for name, shape in zip(settings["clustered"], shapes, strict=True) if shape >= _HELD
    ]:
        text += f" A tight prior held the scale of {listing(held, len(held))}."
    if coding := settings.get("covariates"):
        text += f" All subjects shared linear effects of {', '.join(coding['names'])}, centred."
    return text


def _subjects(settings: dict[str, Any], count: int) -> str:
    about = settings["subject_model"]
    kind = about["kind"]
    if kind == SPECTRAL:
        kind += (
            " (Razi et al. 2015), with Whittle's likelihood of the Fourier coefficients in each "
            "recording's pass band, a free gain at each frequency, and a gain for each region"
        )
    elif "convention" in about:
        kind += f" (Friston et al. 2003) in the {about['convention']} convention"
    if about.get("noise") == "AR(1)":
        kind += ", with first-order autoregressive noise learned for each subject and series"
    text = f"We modelled {count} subjects by {kind.replace("the user's", 'a custom')}."
    if extraction := settings.get("extraction"):
        text += (
            " A region's series was the first eigenvariate of its voxels in fMRIPrep's images "
            f"(Esteban et al. 2019), in the space {extraction['space']}. The confounds were "
            f"{listing(extraction['confounds'], 50) or 'a constant alone'}."
        )
    if excluded := settings.get("excluded"):
        reasons = [name + f" ({reason})" * bool(reason) for name, reason in excluded.items()]
        text += f" We had left out {len(excluded)} more: {listing(reasons, 8)}."
    if laws := about.get("distributions"):
        priors = listing((f"{name} ~ {law}" for name, law in laws.items()), 50)
        text += f" The population was modelled on the normal scores of the priors {priors}."
    if sessions := about.get("sessions"):
        text += (
            f" A subject's parameters were its mean over the sessions {', '.join(sessions)}, and "
            f"each later session's change from {sessions[0]}."
        )
    return text


def _effect_comparison(result: Any) -> list[str]:
    settings = result.settings
    prior = "families" if len(result.families) else "models"
    space = (
        f"We compared {settings['model_count']} reduced models for the means and for each "
        f"covariate, with equal prior probabilities of the {prior}"
        if settings["model_count"]
        else "We searched over which group means and effects were zero, with a uniform prior on "
        "the number of means and on the number of effects that were not"
    )
    return [
        f"{space}. Indicators were sampled with the other group parameters (Kuo and Mallick 1998), "
        "and sizes were averaged over the models.",
        "In this step each subject's likelihood was a Gaussian matched to its posterior draws."
        * (not settings["exact_sites"]),
        _sampling(result),
    ]


def _prediction(result: Any) -> list[str]:
    settings, counts = result.settings, result.table["method"].value_counts()
    prior = "equal odds" if result.categories else "a Student t prior from the others' values"
    how = {
        "reweighted": "importance sampling",
        "refitted": "sampling it again",
        "approximated": "a Gaussian approximation of the likelihoods",
    }
    ways = ", and by ".join(f"{how[method]} for {count}" for method, count in counts.items())
    return [
        f"We predicted each subject's {settings['covariate']} from "
        f"{listing(settings['parameters'], 8)} and its other covariates, with {prior}.",
        f"The posterior given the other subjects was found by {ways} of the subjects.",
    ]


def _comparison(result: Any) -> list[str]:
    counts = [each for each in result.fits if not isinstance(each, str)]
    mixture = result.fits[counts[0]] if counts else result.fits.get("robust", result.best)
    has_both = "independent" in result.fits and len(result.fits) > 1
    also = ", beside that of independent subjects," * has_both
    return [
        _subjects(mixture.settings, len(mixture.parameters)),
        _population(mixture.settings, ", ".join(map(str, counts))),
        f"A further candidate was {_STUDENT}." if counts and "robust" in result.fits else "",
        f"We drew {mixture.settings['chains']} chains of {mixture.settings['draws']} draws for "
        "each "
        f"candidate by {_sampler(mixture)}; the largest R-hat was "
        f"{result.diagnostics.max_rhat:.3f} (Vehtari et al. 2021).",
        f"Each log evidence{also} was found by thermodynamic integration (Gelman and Meng 1998), "
        f"with standard errors of at most {result.table['se'].max():.2f}.",
    ]


def _model_populations(result: Any) -> list[str]:
    sizes = [
        f"{name} ({len(each['clustered'])} parameters)"
        for name, each in result.settings["populations"].items()
    ]
    return [
        f"The models were {listing(sizes, len(sizes))}. Each had a population of its own, which "
        "was learned from the subjects attributed to it (Piray et al. 2019)."
    ]


def _selection(result: Any) -> list[str]:
    settings = result.settings
    what = "groups" if "groups" in settings else "conditions" if "conditions" in settings else ""
    how = {
        "sampled": "sampled with PyMC (Abril-Pla et al. 2023)",
        "exact": "found by summing over all counts",
        "variational": "approximated variationally",
    }[settings["method"]]
    if "populations" in settings:
        how = "sampled by Hamiltonian Monte Carlo within Gibbs"
    first = next(iter(result.groups.values())) if what == "groups" else result
    counts = sorted({f"{each:g}" for each in first._space.totals(first._space.prior)})
    return [
        f"We compared {what or first._headline()} by random-effects Bayesian model selection "
        f"(Rigoux et al. 2014), with Dirichlet prior counts of {', '.join(counts)}.",
        *(_model_populations(result) if "populations" in settings else ()),
        f"The posterior was {how}, and exceedance probabilities came from quadrature (Soch and "
        "Allefeld 2016).",
        _sampling(result) if settings["method"] == "sampled" else "",
    ]


def _follow_up(kind: str, settings: dict[str, Any]) -> str:
    if kind == "Quality":
        rules = [
            f"{LIMITS[name].label} {'above' if LIMITS[name].is_most else 'below'} {value:g}"
            for name, value in settings["limits"].items()
        ]
        return f"We flagged a subject's data by these limits: {'; '.join(rules)}."
    if kind == "Replication":
        return (
            "We grouped each sample's subjects by their own fit and by the other's, and "
            "compared the groupings by the mean adjusted Rand index (Hubert and Arabie "
            f"1985), against {PERMUTATIONS} permutations."
        )
    if kind == "Power":
        found = (
            f"its log Bayes factor exceeded {FOUND_EFFECT:g}, with each parameter tested by itself"
        )
        if settings["subgroups"]:
            found = f"a short fit gave several clusters a probability above {FOUND_SUBGROUPS}"
        return (
            f"For each size we simulated {settings['simulations']} studies with two equal Gaussian "
            "groups, from the fit's posterior and its subjects' precisions. The difference counted "
            f"as found if {found}."
        )
    if settings["clusters"] == 1:
        return "With one cluster, no outcome was tested."
    return (
        "The Bayes factor for an outcome was averaged over the posterior draws of the assignments. "
        "Scores were analysed as normal scores, with a Normal prior of "
        f"{EFFECT_SD} SDs on each subgroup's mean, and categories with uniform priors on "
        "their shares."
    )


def _sentences(result: Any) -> list[str]:
    settings = result.settings
    match type(result).__name__:
        case "ClusterComparison":
            return _comparison(result)
        case "Fit":
            learned = settings["clusters"] == "auto"
            return [
                _subjects(settings, len(result.parameters)),
                _population(settings),
                f"One cluster had the prior probability {result.cluster_count.at[1, 'prior']:.2f}."
                if learned
                else "",
                f"The posterior was sampled by {_sampler(result)}.",
                _sampling(result),
            ]
        case "EffectComparison" | "Prediction":
            own = _prediction if "covariate" in settings else _effect_comparison
            fit = settings["fit"]
            return [_subjects(fit, settings["subjects"]), _population(fit), *own(result)]
        case "NewSubjects":
            return [
                _population(settings["fit"]),
                "Each new subject was then sampled under that fit's predictive distribution.",
                _sampling(result),
            ]
        case "Quality" | "Outcomes" | "Replication" | "Power":
            return [_follow_up(type(result).__name__, settings)]
        case "SavageDickey":
            return [f"The Bayes factor is a Savage-Dickey density ratio, {settings['method']}."]
        case "LogEvidence":
            return [
                "The log evidence was found by thermodynamic integration (Gelman and Meng 1998) "
                f"over {result.ladder.sizes['temperature']} powers of the likelihood, with "
                f"{settings['chains']} independent ladders."
            ]
        case "Maps":
            prior = "fixed" if settings["fixed_prior"] else "empirical-Bayes"
            relative = " relative to each voxel's noise" * (settings.get("method") == "integrated")
            return [
                f"We fitted a Bayesian {result._summary()[0]}",
                f"The coefficients had {prior} shrinkage priors{relative}, and Bayes factors are "
                "Savage-Dickey ratios (Penny and Ridgway 2013).",
            ]
        case "ModelMaps":
            how = "summed exactly" if settings["method"] == "exact" else "sampled"
            return [
                f"We compared {len(result.models)} models for {settings['subjects']} subjects at "
                "every voxel by random-effects Bayesian model selection (Rigoux et al. 2014). The "
                f"posterior was {how}, and exceedance probabilities came from quadrature (Soch and "
                "Allefeld 2016)."
            ]
    return _selection(result)


def methods_of(results: Sequence[Any]) -> tuple[list[str], list[str]]:
    """A paragraph for each result, and the works that they cite. No model is described twice."""
    paragraphs, described = [], ["", ""]
    for result in results:
        sentences = list(filter(None, _sentences(result)))
        if sentences[:2] == described and not isinstance(result, gb.Fit):
            sentences = sentences[2:]
        elif sentences[0] == described[0]:
            described, sentences = sentences[:2], ["In a further fit,", *sentences[1:]]
        elif sentences[0].startswith("We modelled"):
            described = sentences[:2]
        if not result.diagnostics.converged:
            sentences.append("The convergence checks did not pass.")
        paragraphs.append(" ".join(sentences))
    versions = {json.loads(each._tree.attrs["versions"])["groupbayes"] for each in results}
    paragraphs[-1] += f" The analysis used groupbayes {', '.join(sorted(versions))}."
    text = " ".join(paragraphs)
    return paragraphs, [f"{key}. {rest}" for key, rest in _REFERENCES.items() if key in text]
