"""The command for group model selection."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import groupbayes as gb
from groupbayes.cli import options as shared

_TABLES = ("summary", "models", "attributions", "fixed_effects", "positive_evidence")


def _names(files: list[Path]) -> list[str]:
    stems = [each.stem for each in files]
    names = stems if len(set(stems)) == len(stems) else list(map(str, files))
    if len(set(names)) < len(names):
        raise gb.InputError("A file is given twice. Give each group or condition its own.")
    return names


def bms(
    files: Annotated[
        list[Path], Argument(help="Log evidences, subject x model: CSV, TSV, xlsx or MAT.")
    ],
    between: Annotated[
        str | None, Option(help="groups or conditions: what several files stand for.")
    ] = None,
    family: Annotated[
        list[str] | None, Option(metavar="NAME=MODEL,MODEL", help="Repeat it for each family.")
    ] = None,
    prior: Annotated[str, Option(help="One Dirichlet count, or one for each candidate.")] = "1",
    method: Annotated[str, Option(help="sampled, exact or variational.")] = "sampled",
    criterion: Annotated[str | None, Option(help="log_evidence, bic, aic or negative.")] = None,
    transpose: Annotated[bool, Option("--transpose", help="The rows are models.")] = False,
    models: Annotated[str | None, Option(help="Keep only these, separated by commas.")] = None,
    header: Annotated[bool | None, Option(help="Whether the first row holds names.")] = None,
    subject: Annotated[
        str | None, Option(help="The column of subjects: its name, true (the first) or false.")
    ] = None,
    value: Annotated[str | None, Option(help="The column of values in a long table.")] = None,
    sheet: Annotated[str | None, Option(help="Of a workbook.")] = None,
    variable: Annotated[str | None, Option(help="Of a MAT file.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark.")] = None,
    encoding: Annotated[str | None, Option(help="Of a text file.")] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Also write the results to this folder.")
    ] = None,
    draws: shared.Draws = 1000,
    tune: shared.Tune = 200,
    chains: shared.Chains = 4,
    cores: shared.Cores = None,
    random_seed: shared.Seed = None,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Find the most frequent model, or compare groups or conditions."""
    from groupbayes.report.outputs import prepare, result_files, show, write_result

    if between not in (("groups", "conditions") if len(files) > 1 else (None,)):
        raise gb.InputError("Give one file, or several with --between groups or conditions.")
    tables = {
        name: gb.read_evidence(
            path,
            criterion=criterion,
            transpose=transpose,
            models=None if models is None else shared.items(models),
            header=header,
            subject={"true": True, "false": False}.get(str(subject).lower(), subject),
            value=value,
            sheet=sheet,
            variable=variable,
            decimal=decimal,
            encoding=encoding,
        )
        for name, path in zip(_names(files), files, strict=True)
    }
    families = shared.named("--family", family or [])
    options: dict[str, Any] = {
        "families": {name: shared.items(text) for name, text in families.items()} or None,
        "prior": shared.prior_counts(prior),
        "method": method,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "random_seed": random_seed,
        "progressbar": progressbar,
    }
    names = result_files("selection", _TABLES)
    if output:
        prepare(output, names, overwrite)
    compare = getattr(gb, f"compare_{between or 'models'}")
    result = compare(tables if between else tables.popitem()[1], **options)
    if output:
        write_result(result, output, names)
    else:
        show(result)
