"""The commands before a fit and after it: quality, outcomes, replication and power."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import groupbayes as gb
from groupbayes.cli import options as shared
from groupbayes.cli import studies

SavedFit = Annotated[str, Argument(help="A saved fit, such as fit.nc.")]


def _written(stem: str, output: Path, overwrite: bool, make: Any) -> None:
    from groupbayes.report.outputs import prepare, result_files, write_result

    prepare(output, files := result_files(stem, [stem]), overwrite)
    write_result(make(), output, files)


def quality(
    files: Annotated[
        list[str] | None,
        Argument(help="SPM DCM files, a quoted pattern, a GCM file or a study TOML."),
    ] = None,
    session: studies.Sessions = None,
    run: studies.Runs = None,
    estimates: studies.Estimates = False,
    model: studies.Model = None,
    subjects: studies.Subjects = None,
    regions: studies.Regions = None,
    output: shared.Output = Path("groupbayes-quality"),
    overwrite: shared.Overwrite = False,
) -> None:
    """Flag flat, spiky or duplicated series, missing responses, motion and empty estimates."""
    reading = {"model": model, "estimates": estimates, "subjects": subjects, "regions": regions}
    _written(
        "quality",
        output,
        overwrite,
        lambda: studies.read_study(files, session, run, **reading).quality(),
    )


def outcomes(
    fit: SavedFit,
    table: Annotated[Path, Argument(help="A table with a row for each subject.")],
    columns: Annotated[str, Argument(help="The outcomes, separated by commas.")],
    output: shared.Output = Path("groupbayes-outcomes"),
    overwrite: shared.Overwrite = False,
) -> None:
    """Ask whether a fit's subgroups differ in things that they were not fitted to."""
    _written(
        "outcomes",
        output,
        overwrite,
        lambda: studies.saved_fit(fit).outcomes(table, shared.items(columns)),
    )


def replicate(
    fit: SavedFit,
    other: Annotated[str, Argument(help="The saved fit of a second sample.")],
    output: shared.Output = Path("groupbayes-replication"),
    overwrite: shared.Overwrite = False,
) -> None:
    """Ask whether two samples have the same subgroups."""
    _written(
        "replication",
        output,
        overwrite,
        lambda: studies.saved_fit(fit).replicate(studies.saved_fit(other)),
    )


def power(
    fit: SavedFit,
    subjects: Annotated[str, Option(help="The sizes to try, separated by commas.")],
    effect: Annotated[
        list[str], Option(metavar="PARAMETER=GAP", help="Between two groups. Repeat it for more.")
    ],
    subgroups: Annotated[bool, Option("--subgroups", help="The groups are not known.")] = False,
    simulations: Annotated[int | None, Option(help="For each size.")] = None,
    output: shared.Output = Path("groupbayes-power"),
    cores: shared.Cores = None,
    random_seed: shared.Seed = None,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Find how many subjects a study like a fitted one needs."""
    sizes = [int(each) if each.isdecimal() else each for each in shared.items(subjects)]
    gaps = {
        name: shared.numbers("--effect", text)
        for name, text in shared.named("--effect", effect).items()
    }
    if any(len(each) != 1 for each in gaps.values()):
        raise gb.InputError("Give each --effect one number, with a decimal point.")
    options: dict[str, Any] = {"subgroups": subgroups, "simulations": simulations, "cores": cores}
    options |= {"random_seed": random_seed, "progressbar": progressbar, "subjects": sizes}
    options["effect"] = {name: each[0] for name, each in gaps.items()}
    _written("power", output, overwrite, lambda: gb.power(studies.saved_fit(fit), **options))
