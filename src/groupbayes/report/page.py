"""One self-contained HTML page for any result."""

import base64
import io
import json
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

import groupbayes as gb
from groupbayes.core.errors import InputError
from groupbayes.core.results import Result
from groupbayes.plots.effect_plots import has_effect_networks
from groupbayes.plots.fit_plots import has_networks
from groupbayes.plots.predictive import has_trials
from groupbayes.plots.spectra import has_spectra
from groupbayes.report.findings import findings_of
from groupbayes.report.methods import methods_of
from groupbayes.report.outputs import prepare
from groupbayes.report.style import STYLE
from groupbayes.report.tables import Captioned, tables_of
from groupbayes.tables.csv import write_csv

_MOST_ROWS, _MOST_COLUMNS = 500, 120
_TITLES = {
    "ClusterComparison": "How many subgroups?",
    "Fit": "Subjects and their population",
    "EffectComparison": "Which effects exist?",
    "Prediction": "Does it predict?",
    "Quality": "Quality of the data",
    "Outcomes": "Do the subgroups differ in outcomes?",
    "Replication": "Do the subgroups replicate?",
    "Power": "How many subjects?",
    "NewSubjects": "New subjects",
    "ModelComparison": "Group model selection",
    "GroupComparison": "Do the groups differ?",
    "ConditionComparison": "Do the conditions differ?",
    "SavageDickey": "Savage-Dickey test",
    "LogEvidence": "Log evidence",
    "Maps": "Bayes factor maps",
    "ModelMaps": "Model selection maps",
}


def _figures(result: Any) -> list[tuple[str, Figure]]:
    figures = [("Overview", result.plot())]
    fit = result.best if isinstance(result, gb.ClusterComparison) else result
    if isinstance(fit, gb.Fit):
        has_effects = "effects" in fit.idata.children
        is_mixture = fit.clusters == "auto" or fit.assignments.shape[1] > 1
        kinds = {
            "coassignment": ("Who shares a cluster", is_mixture),
            "differences": ("Where the clusters differ", fit.assignments.shape[1] > 1),
            "networks": ("The clusters' networks", has_networks(fit)),
            "effects": ("Effects of the covariates", has_effects),
            "effect-networks": ("The effects on the network", has_effects and has_networks(fit)),
            "series": (
                "Fitted and observed series",
                "fitted" in fit.idata.children and not has_spectra(fit),
            ),
            "spectra": ("Measured and predicted cross-spectra", has_spectra(fit)),
            "predictive": ("Observed and simulated responses", has_trials(fit)),
            "diagnostics": ("Diagnostics of the sampling", True),
        }
        figures += [(caption, fit.plot(kind)) for kind, (caption, has) in kinds.items() if has]
    if isinstance(result, gb.EffectComparison):
        kinds = {
            "networks": ("The probable effects on the network", has_effect_networks(result)),
            "models": ("The models", result.settings["model_count"]),
        }
        figures += [(caption, result.plot(kind)) for kind, (caption, has) in kinds.items() if has]
    return figures


def _figure(caption: str, figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    pyplot.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return (
        f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
    )


def _number(value: float) -> str:
    return f"{value:.1e}" if 0 < abs(value) < 5e-4 else f"{value:.3f}"


def _table(name: str, table: Captioned) -> str:
    shown = table.frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS].rename_axis(columns=None)
    with pd.option_context("display.max_colwidth", None):
        html = shown.to_html(border=0, float_format=_number, na_rep="")
    cut = "" if shown.shape == table.frame.shape else ", which has the whole table"
    return (
        f"<h3>{table.caption} <small>({name}.csv{cut})</small></h3>"
        f'<div class="scroll" tabindex="0">{html}</div>'
    )


def _status(result: Result) -> str:
    if isinstance(result, gb.Quality):  # nothing was sampled, and a pass would deny its flags
        return ""
    checks = result.diagnostics
    style, verdict = "", "The checks passed."
    if not checks.converged:
        style, verdict = "failed", "NOT CONVERGED. Do not publish these numbers."
    elif checks.problems:
        style, verdict = "doubt", "The checks passed, with warnings."
    problems = "".join(f"<li>{escape(each)}</li>" for each in checks.problems)
    listed = f"<ul>{problems}</ul>" if problems else ""
    return f'<div class="status {style}"><p><strong>{verdict}</strong></p>{listed}</div>'


def _title(result: Any) -> str:
    if isinstance(result, gb.Fit) and result.clusters == "auto":
        return "Are there subgroups?"
    if isinstance(result, gb.Fit) and "effects" in result.idata.children:
        return "The population and its effects"
    return _TITLES[type(result).__name__]


def _section(number: int, result: Any, tables: dict[str, Captioned]) -> list[str]:
    record = {"settings": result.settings, "versions": json.loads(result._tree.attrs["versions"])}
    return [
        f'<h2 id="result-{number}">{_title(result)}</h2>',
        _status(result),
        *(_figure(*each) for each in _figures(result)),
        *(_table(*each) for each in tables.items()),
        "<details><summary>Settings and versions</summary>",
        f"<pre>{escape(json.dumps(record, indent=1, ensure_ascii=False))}</pre></details>",
    ]


def _finding(number: int, result: Any) -> str:
    failed = "" if result.diagnostics.converged else " <strong>NOT CONVERGED.</strong>"
    warned = " It has warnings." * bool(result.diagnostics.problems and not failed)
    text = escape(" ".join(findings_of(result)))
    return f'<li><a href="#result-{number}">{_title(result)}</a>{failed}<br>{text}{warned}</li>'


def _page(results: list[Any], tables: list[dict[str, Captioned]]) -> str:
    title, (methods, references) = (
        "Report" if results[1:] else _title(results[0]),
        methods_of(results),
    )
    numbers = range(1, len(results) + 1)
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{STYLE}</style><main><h1>Findings</h1><ul>",
        *map(_finding, numbers, results),
        "</ul>",
        *(part for section in map(_section, numbers, results, tables) for part in section),
        "<h2>Methods</h2>",
        *(f"<p>{escape(each)}</p>" for each in methods),
        "<ul>",
        *(f"<li><small>{escape(each)}</small></li>" for each in references),
        "</ul></main></html>",
    ]
    return "\n".join(parts)


def write_report(result: Any, folder: str | Path, *, overwrite: bool = False) -> Path:
    """Write report.html, with the findings, plots, tables, warnings and methods, and CSV tables.

    Parameters
    ----------
    result : any result, or a list of them
        With several, each table's file begins with the number of its result.
    folder : path
    overwrite : bool
        Replace files that exist.

    Returns
    -------
    Path
        Of the page, which needs no other file and no network.
    """
    results = list(result) if isinstance(result, list | tuple) and result else [result]
    if odd := [type(each).__name__ for each in results if not isinstance(each, Result)]:
        raise InputError(f"Give a result, such as a Fit, or a list of them; got {odd[0]}.")
    tables = [
        {f"{number}-" * (len(results) > 1) + name: table for name, table in tables_of(each).items()}
        for number, each in enumerate(results, 1)
    ]
    folder, files = (
        Path(folder).expanduser(),
        {f"{n}.csv": t for own in tables for n, t in own.items()},
    )
    prepare(folder, ["report.html", *files], overwrite)
    (folder / "report.html").write_text(_page(results, tables), "utf-8")
    for name, table in files.items():
        write_csv(table.frame, folder / name)
    return folder / "report.html"
