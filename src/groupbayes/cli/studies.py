"""The options that say which study a command fits, and with which covariates."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import groupbayes as gb
from groupbayes.cli.options import items, named
from groupbayes.core.errors import listing, naming

Sessions = Annotated[
    list[str] | None,
    Option(metavar="NAME=FILES", help="One session's files. Repeat it, with the reference first."),
]
Runs = Annotated[
    list[str] | None, Option(metavar="FILES", help="One run's files. Repeat it for each run.")
]
Exclude = Annotated[
    list[str] | None, Option(help="Subjects to leave out, separated by commas, or repeat it.")
]
Clustered = Annotated[
    list[str] | None,
    Option(
        help="The parameters that the group model describes: a name, a group such as B, or a "
        "wildcard. Repeat it for more. The default is A, B, C and D."
    ),
]
Covariates = Annotated[
    Path | None, Option(help="A table with a row for each subject, or PEB's design matrix.")
]
Columns = Annotated[str | None, Option(help="Use only these of its columns, separated by commas.")]
Formula = Annotated[str | None, Option(help='Picks and combines them, as in "group * age + sex".')]
Subjects = Annotated[str | None, Option(help="Their names, in order, separated by commas.")]
Regions = Annotated[str | None, Option(help="Names in place of the files', separated by commas.")]
Estimates = Annotated[
    bool, Option("--estimates", help="Use SPM's estimates instead of the series.")
]
Convention = Annotated[str | None, Option(help="spm (the default), raman or huge.")]
Model = Annotated[int | None, Option(help="The column, from 1, of a GCM with several models.")]


def read_study(
    files: list[str] | None, sessions: list[str] | None, runs: list[str] | None, **options: Any
) -> "gb.Study":
    if sum(map(bool, (files, sessions, runs))) != 1:
        raise gb.InputError(
            "Give the study's files, or --session for each session, or --run for each run. For "
            "runs within sessions, write a study TOML."
        )
    options |= {key: items(options[key]) for key in ("subjects", "regions") if options[key]}
    if sessions:
        each = named("--session", sessions).items()
        return gb.Study.from_sessions({k: naming(k, gb.read_study, v, **options) for k, v in each})
    if runs:
        return gb.Study.from_runs([gb.read_study(each, **options) for each in runs])
    return gb.read_study(files, **options)


def chosen(
    study: "gb.Study",
    exclude: list[str] | None,
    covariates: Path | None,
    columns: str | None,
    formula: str | None,
) -> tuple["gb.Study", dict[str, Any]]:
    """The subjects who stay, and the arguments that give a fit their covariates."""
    from groupbayes.mixture.model.covariates import read_covariates

    table: Any = covariates
    wanted = None if columns is None else items(columns)
    if names := items(",".join(exclude or [])):
        if unknown := [name for name in names if name not in study.subjects]:
            raise gb.InputError(
                f"--exclude names {listing(unknown)}; the subjects are {listing(study.subjects)}."
            )
        if covariates is not None and covariates.suffix.lower() == ".mat":  # its rows go by order
            table = read_covariates(covariates, study.subjects, wanted)
        study = study.exclude(names)
    return study, {"covariates": table, "covariate_columns": wanted, "formula": formula}


def saved_fit(path: str, **given: Any) -> "gb.Fit":
    if used := [f"--{name.replace('_', '-')}" for name, value in given.items() if value]:
        raise gb.InputError(f"{path} is fitted already, so {used[0]} cannot apply. Leave it out.")
    result = gb.load(path)
    result = result.best if isinstance(result, gb.ClusterComparison) else result
    if not isinstance(result, gb.Fit):
        raise gb.InputError(f"{path} holds a {type(result).__name__}. Give a fit, such as fit.nc.")
    return result
