"""The commands about subgroups."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import groupbayes as gb
from groupbayes.cli import options as shared
from groupbayes.cli import studies

_TABLES = (
    *("evidence", "sensitivity", "cluster_count"),
    *("assignments", "coassignment", "parameters", "population", "differences", "effects"),
)


def _analyse(
    study: "gb.Study", output: Path, overwrite: bool, scheduler: str | None = None, **options: Any
) -> Any:
    from groupbayes.report.outputs import prepare, result_files, write_result

    is_auto = options.get("clusters") == "auto"
    prepare(output, files := result_files("fit" if is_auto else "comparison", _TABLES), overwrite)
    print(study, flush=True)
    with shared.dask_executor(scheduler) as executor:
        result = (gb.fit if is_auto else gb.compare_clusters)(study, executor=executor, **options)
    write_result(result, output, files)
    return result


def demo(
    output: shared.Output = Path("groupbayes-demo"),
    draws: shared.OpenDraws = None,
    tune: shared.Tune = 500,
    chains: shared.Chains = 4,
    cores: shared.Cores = None,
    random_seed: shared.Seed = 1,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Simulate two subgroups, and compare independent subjects with K = 1 to 3."""
    study, truth = gb.simulate("linear", random_seed=random_seed)
    result = _analyse(
        study,
        output,
        overwrite,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    purity = result.fits[2].purity(truth.labels)
    print(f"The truth is K = 2. That fit against the true labels: {purity}.")


def simulate(
    model: Annotated[
        str,
        Argument(
            help="linear, linear-wide, bilinear, nonlinear, one-cluster, rest, or a TOML file."
        ),
    ],
    output: shared.Output = Path("groupbayes-study"),
    random_seed: shared.Seed = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Write a simulated study as tables and a study TOML, with the truth beside it."""
    from groupbayes.io.study_export import simulated_files, write_simulated
    from groupbayes.report.outputs import prepare
    from groupbayes.tables.csv import write_csv

    study, truth = gb.simulate(model, random_seed=random_seed)
    subjects: Any = study._subjects
    prepare(output, ["truth.csv", *simulated_files(subjects)], overwrite)
    write_simulated(subjects, output)
    write_csv(truth.labels.to_frame().join(truth.parameters), output / "truth.csv")
    print(f"{study}\nWrote it to {output}. Next: groupbayes cluster {output / 'study.toml'}")


def cluster(
    files: Annotated[
        list[str] | None,
        Argument(help="SPM DCM files, a quoted pattern, a GCM file or a study TOML."),
    ] = None,
    clusters: Annotated[
        str,
        Option(
            help="The candidates, separated by commas: numbers and independent. "
            "Or auto, which learns the number in one run."
        ),
    ] = "independent,1,2,3",
    max_clusters: Annotated[int, Option(help="The most clusters that auto allows.")] = 8,
    clustered: studies.Clustered = None,
    prior: Annotated[
        str | None,
        Option(help="The form of the cluster prior: sparse (the default), grand-mean or raman."),
    ] = None,
    white_noise: Annotated[
        bool, Option("--white-noise", help="Do not learn the noise's autocorrelation.")
    ] = False,
    covariates: studies.Covariates = None,
    formula: studies.Formula = None,
    covariate_columns: studies.Columns = None,
    exclude: studies.Exclude = None,
    session: studies.Sessions = None,
    run: studies.Runs = None,
    estimates: studies.Estimates = False,
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Repeat with narrower and wider cluster priors.")
    ] = False,
    convention: studies.Convention = None,
    model: studies.Model = None,
    subjects: studies.Subjects = None,
    regions: studies.Regions = None,
    output: shared.Output = Path("groupbayes-results"),
    draws: shared.OpenDraws = None,
    tune: shared.Tune = 500,
    chains: shared.Chains = 4,
    cores: shared.Cores = None,
    effort: shared.Effort = 1.0,
    target_se: Annotated[
        float, Option(help="The wanted standard error of each log evidence.")
    ] = 0.4,
    checkpoint: shared.Checkpoint = None,
    scheduler: shared.Scheduler = None,
    random_seed: shared.Seed = None,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Find out how many subgroups a DCM study has, and who belongs where."""
    reading = {"convention": convention, "model": model, "estimates": estimates}
    study = studies.read_study(files, session, run, subjects=subjects, regions=regions, **reading)
    study, table = studies.chosen(study, exclude, covariates, covariate_columns, formula)
    if white_noise:
        study = study.with_priors(noise=gb.NoisePrior(autocorrelated=False))
    candidates = [
        int(word) if word.isdecimal() else word for word in clusters.replace(",", " ").split()
    ]
    task = {"clusters": candidates, "sensitivity": sensitivity, "target_se": target_se}
    if "auto" in candidates:
        if len(candidates) > 1 or sensitivity:
            raise gb.InputError("--clusters auto takes no other candidate, and no --sensitivity.")
        task = {"clusters": "auto", "max_clusters": max_clusters}
    _analyse(
        study,
        output,
        overwrite,
        scheduler,
        prior=gb.ClusterPrior(form=prior),
        clustered=clustered or None,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        effort=effort,
        checkpoint=checkpoint,
        random_seed=random_seed,
        progressbar=progressbar,
        **table,
        **task,
    )
