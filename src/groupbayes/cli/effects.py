"""The command about group effects."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import groupbayes as gb
from groupbayes.cli import options as shared
from groupbayes.cli import studies

_FIT = ("population", "effects", "parameters", "assignments", "coassignment", "differences")
_COMPARISON = ("averaged_effects", "effect_models", "effect_families")
_PREDICTION = ("predictions", "prediction_scores")


def _members(text: str) -> list[str]:
    """Names or numbers, of which 1-9 stands for a range."""
    found: list[str] = []
    for each in shared.items(text):
        ends = re.fullmatch(r"(\d{1,4})-(\d{1,4})", each)
        found += map(str, range(int(ends[1]), int(ends[2]) + 1)) if ends else [each]
    return found


def _candidates(
    templates: Path | None, hypotheses: list[str] | None, families: list[str] | None
) -> dict[str, Any]:
    if templates and hypotheses:
        raise gb.InputError("Give either --templates or --hypothesis.")
    models: Any = templates
    if hypotheses:
        given = shared.named("--hypothesis", hypotheses).items()
        models = {name: [] if text == "none" else shared.items(text) for name, text in given}
    pooled = {
        name: _members(text) for name, text in shared.named("--family", families or []).items()
    }
    return {"models": models, "families": pooled or None}


def _rehearse(
    study: "gb.Study", options: dict[str, Any], candidates: dict[str, Any], predicted: Any
) -> None:
    """Refuse a mistyped name now, and not after the fit."""
    from groupbayes.mixture.model.covariates import formula_of
    from groupbayes.mixture.model.hierarchy import make_hierarchy
    from groupbayes.mixture.model.settings import model_settings
    from groupbayes.mixture.results.effect_comparison import model_space
    from groupbayes.mixture.results.prediction import what_to_predict

    given = options["clustered"], options["covariates"]
    formula = formula_of(options["formula"], options["covariate_columns"])
    hierarchy = make_hierarchy(study, options["clusters"], None, *given, formula)
    if hierarchy.is_independent:
        raise gb.InputError("Independent subjects share no effects. Leave --clusters out.")
    model_space(hierarchy, settings := model_settings(hierarchy), **candidates)
    if predicted[0] is not None:
        what_to_predict(hierarchy, settings, *predicted)


def effects(
    files: Annotated[
        list[str] | None,
        Argument(help="SPM DCM files, a quoted pattern, a GCM file, a study TOML or a saved fit."),
    ] = None,
    covariates: studies.Covariates = None,
    formula: studies.Formula = None,
    covariate_columns: studies.Columns = None,
    clustered: studies.Clustered = None,
    exclude: studies.Exclude = None,
    session: studies.Sessions = None,
    run: studies.Runs = None,
    templates: Annotated[
        Path | None, Option("--templates", "--models", help="Compare this GCM's template models.")
    ] = None,
    hypothesis: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=PARAMETERS",
            help="Compare named models, such as words=B:Words and null=none. Repeat it for each.",
        ),
    ] = None,
    family: Annotated[
        list[str] | None,
        Option(metavar="NAME=MODELS", help="Pool models, such as left=1,4-6. Repeat it for each."),
    ] = None,
    predict: Annotated[
        str | None, Option(help="Predict this covariate, leaving out each subject in turn.")
    ] = None,
    predict_from: Annotated[
        list[str] | None, Option(help="Predict from this parameter or group. Repeat it for more.")
    ] = None,
    clusters: Annotated[str, Option(help="A number of clusters, or auto.")] = "1",
    estimates: studies.Estimates = False,
    convention: studies.Convention = None,
    model: studies.Model = None,
    subjects: studies.Subjects = None,
    regions: studies.Regions = None,
    output: shared.Output = Path("groupbayes-effects"),
    draws: Annotated[
        int | None,
        Option(help="Draws a chain, in the fit and over the models. The default is as needed."),
    ] = None,
    tune: shared.Tune = 500,
    chains: shared.Chains = 4,
    cores: shared.Cores = None,
    effort: shared.Effort = 1.0,
    checkpoint: shared.Checkpoint = None,
    scheduler: shared.Scheduler = None,
    random_seed: shared.Seed = None,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Find which group means and effects of covariates or sessions exist, and if they predict."""
    from groupbayes.report.outputs import prepare, result_files, write_result

    candidates, predicted = (
        _candidates(templates, hypothesis, family),
        (predict, predict_from or None),
    )
    if predict_from and predict is None:
        raise gb.InputError("--predict-from needs --predict. Name the covariate there.")
    is_saved = files is not None and len(files) == 1 and files[0].lower().endswith(".nc")
    fit_files = [] if is_saved else result_files("fit", (*_FIT, "cluster_count"))
    own_files = result_files("effects", _COMPARISON)
    prediction_files = result_files("prediction", _PREDICTION) if predict else []
    prepare(output, [*fit_files, *own_files, *prediction_files], overwrite)
    if files and is_saved:
        fit = studies.saved_fit(
            files[0],
            covariates=covariates,
            formula=formula,
            covariate_columns=covariate_columns,
            clustered=clustered,
            exclude=exclude,
            session=session,
            run=run,
            clusters=clusters != "1",
        )
    else:
        reading = {"convention": convention, "model": model, "estimates": estimates}
        study = studies.read_study(
            files, session, run, subjects=subjects, regions=regions, **reading
        )
        study, table = studies.chosen(study, exclude, covariates, covariate_columns, formula)
        count = int(clusters) if clusters.isdecimal() else clusters
        options: dict[str, Any] = {"clusters": count, "clustered": clustered or None, **table}
        _rehearse(study, options, candidates, predicted)
        print(study, flush=True)
        with shared.dask_executor(scheduler) as executor:
            fit = gb.fit(
                study,
                draws=draws,
                tune=tune,
                chains=chains,
                cores=cores,
                effort=effort,
                executor=executor,
                checkpoint=checkpoint,
                random_seed=random_seed,
                progressbar=progressbar,
                **options,
            )
        write_result(fit, output, fit_files)
    seed = fit.settings["random_seed"] if random_seed is None else random_seed
    write_result(
        fit.compare_effects(**candidates, draws=draws, random_seed=seed), output, own_files
    )
    if predict:
        found = fit.predict(predict, parameters=predicted[1], random_seed=seed)
        write_result(found, output, prediction_files)
