"""The `groupbayes` command. It imports the numerical code only once a command runs."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument

import groupbayes as gb
from groupbayes.cli import clusters, effects, follow_ups, maps, selection
from groupbayes.cli.options import Output, Overwrite
from groupbayes.report.outputs import CONVERGED

_NOT_CONVERGED = 3  # 1 is bad input, and 2 a mistyped option

app = typer.Typer(
    help="Bayesian inference about groups of subjects.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def report(
    results: Annotated[list[Path], Argument(help="Saved results, such as quality.nc fit.nc.")],
    output: Output = Path("groupbayes-report"),
    overwrite: Overwrite = False,
) -> None:
    """Write one HTML page with the results' findings, tables, plots, warnings and methods."""
    import matplotlib

    matplotlib.use("agg")
    print(f"Wrote {gb.write_report(list(map(gb.load, results)), output, overwrite=overwrite)}.")


for command in (
    clusters.demo,
    clusters.simulate,
    follow_ups.quality,
    clusters.cluster,
    effects.effects,
    follow_ups.outcomes,
    follow_ups.replicate,
    follow_ups.power,
    selection.bms,
    maps.maps,
    report,
):
    app.command()(command)


def main() -> None:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gb.ConvergenceWarning)  # summaries list every problem
            warnings.showwarning = show
            CONVERGED.set(True)
            app()
    except SystemExit as stop:
        sys.exit(stop.code if stop.code or CONVERGED.get() else _NOT_CONVERGED)
    except gb.InputError as error:
        sys.exit(f"groupbayes: {error}")
    except OSError as error:
        sys.exit(f"groupbayes: {error}. Check the path, its permissions and the free space.")
