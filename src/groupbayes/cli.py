"""The `groupbayes` command. It imports the numerical code only once a command runs."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import groupbayes as gb

if TYPE_CHECKING:
    from groupbayes.mixture.comparison import ClusterComparison

app = typer.Typer(
    help="Bayesian inference about groups of subjects.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Draws = Annotated[int, Option(help="Draws a chain.")]
Tune = Annotated[int, Option(help="Tuning draws a chain.")]
Chains = Annotated[int, Option(help="Independent chains.")]
Cores = Annotated[int | None, Option(help="Processes. The default is one a core.")]
Seed = Annotated[int | None, Option("--random-seed", "--seed", help="Makes the run repeatable.")]
Progressbar = Annotated[bool, Option(help="Show progress bars.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that exist.")]
Output = Annotated[Path, Option("--output", "-o", help="The folder for the results.")]

_COMPARISON_FILES = (
    "comparison.nc",
    "comparison.png",
    "evidence.csv",
    "assignments.csv",
    "parameters.csv",
)


def _prepare(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Fail now, not after the sampling, if the results have nowhere to go."""
    if not overwrite and (found := [name for name in names if (folder / name).exists()]):
        raise gb.InputError(
            f"{folder / found[0]} exists. Choose another --output, or add --overwrite."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise gb.InputError(
            f"{folder} cannot be written ({error.strerror}). Choose another --output."
        ) from error


def _compare(
    study: "gb.Study", output: Path, overwrite: bool, **options: Any
) -> "ClusterComparison":
    import matplotlib

    from groupbayes.io.csv import write_csv

    matplotlib.use("agg")
    _prepare(output, _COMPARISON_FILES, overwrite)
    print(study, flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)  # the summary lists every problem
        result = gb.compare_clusters(study, **options)
    print(f"\n{result}\n")
    saved, figure, *tables = (output / name for name in _COMPARISON_FILES)
    result.save(saved, overwrite=True)
    result.plot().savefig(figure, dpi=130)
    best = result.best
    evidence = result.table.assign(converged=result.diagnostics.converged)
    parameters = best.parameters.assign(explained_variance=best.explained_variance)
    for table, path in zip((evidence, best.assignments, parameters), tables, strict=True):
        write_csv(table, path)
    print(f"Wrote {', '.join(_COMPARISON_FILES)} to {output}.")
    return result


@app.command()
def demo(
    output: Output = Path("groupbayes-demo"),
    draws: Draws = 1000,
    tune: Tune = 500,
    chains: Chains = 4,
    cores: Cores = None,
    random_seed: Seed = 1,
    progressbar: Progressbar = True,
    overwrite: Overwrite = False,
) -> None:
    """Simulate two subgroups, and compare independent subjects with K = 1 to 3."""
    study, truth = gb.simulate("linear", random_seed=random_seed)
    result = _compare(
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
    print(
        "The truth is K = 2. That fit against the true labels: "
        f"{result.fits[2].purity(truth.labels)}."
    )


@app.command()
def cluster(
    files: Annotated[list[str], Argument(help="SPM DCM files, a quoted pattern, or a GCM file.")],
    clusters: Annotated[
        str, Option(help="The candidates, separated by commas.")
    ] = "independent,1,2,3",
    clustered: Annotated[
        list[str] | None,
        Option(
            help="What to cluster: a name, a group such as B, or a wildcard. Repeat it for more. "
            "The default is A, B, C and D."
        ),
    ] = None,
    convention: Annotated[str, Option(help="spm, raman or huge.")] = "spm",
    model: Annotated[
        int | None, Option(help="The column, from 1, of a GCM with several models.")
    ] = None,
    output: Output = Path("groupbayes-results"),
    draws: Draws = 1000,
    tune: Tune = 500,
    chains: Chains = 4,
    cores: Cores = None,
    effort: Annotated[float, Option(help="Multiplies the work that goes into each draw.")] = 1.0,
    target_se: Annotated[
        float, Option(help="The wanted standard error of each log evidence.")
    ] = 0.4,
    random_seed: Seed = None,
    progressbar: Progressbar = True,
    overwrite: Overwrite = False,
) -> None:
    """Find out how many subgroups a DCM study has, and who belongs where."""
    _compare(
        gb.read_study(files, convention=convention, model=model),
        output,
        overwrite,
        clusters=[
            int(word) if word.isdecimal() else word for word in clusters.replace(",", " ").split()
        ],
        clustered=clustered or None,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        effort=effort,
        target_se=target_se,
        random_seed=random_seed,
        progressbar=progressbar,
    )


def main() -> None:
    try:
        app()
    except gb.InputError as error:
        sys.exit(f"groupbayes: {error}")
