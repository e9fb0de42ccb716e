"""Fill the marked tables of docs/validation.md from benchmarks/results/."""

import re
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[1]
PAGE, RESULTS = ROOT / "docs/validation.md", ROOT / "benchmarks/results"
_MARKED = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.S)


def real_studies(rows):
    rows = rows.sort_values(["study", "task", "seed"])
    return {
        "Study": "`" + rows["study"] + "`",
        "Task": "`" + rows["task"] + "`",
        "Seed": rows["seed"],
        "Answer": rows["answer"],
        "Converged": rows["converged"].map({"True": "Yes", "False": "**No**"}),
        "Largest R-hat": rows["rhat"],
        "Smallest ESS": rows["ess"],
        "CPU minutes": rows["minutes"],
    }


def detection(rows):
    rows = rows.assign(
        right=rows["true_k"] == rows["leading_k"], claimed=rows["chance_of_one"].astype(float) < 0.1
    )
    cases = rows.groupby(["true_k", "kind", "subjects"], as_index=False).agg(
        studies=("seed", "size"), right=("right", "sum"), claimed=("claimed", "sum")
    )
    return {
        "Kind": "`" + cases["kind"] + "`",
        "Subjects": cases["subjects"],
        "True K": cases["true_k"],
        "Studies": cases["studies"],
        "The true K is the most probable": cases["right"],
        "P(K > 1) is above 0.9": cases["claimed"],
    }


def choice_of_k(rows):
    rows = rows.assign(
        right=rows["true_k"] == rows["leading_k"], converged=rows["converged"] == "True"
    ).astype({"covered": float, "minutes": float})
    cases = rows.groupby(["case", "route"], as_index=False)
    totals, means = cases[["right", "converged"]].sum(), cases[["covered", "minutes"]].mean()
    return {
        "Case": "`" + totals["case"] + "`",
        "Route": totals["route"],
        "Studies": cases.size()["size"],
        "The true K wins": totals["right"],
        "Converged": totals["converged"],
        "Coverage": means["covered"].map("{:.0%}".format),
        "CPU minutes each": means["minutes"].round(1),
    }


def group_means(rows):
    return {
        "Study": "`" + rows["study"] + "`",
        "Ours": rows["ours"],
        "SPM's PEB": rows["peb"],
        "Largest R-hat of the series' fit": rows["rhat"],
    }


def idle_covariates(rows):
    return {
        "Data": rows["data"],
        "Idle covariates": rows["idle"],
        "95% intervals that cover": rows["covered"],
        "Of the real effects": rows["real_covered"],
        "Their mean size, over the true one": rows["size"],
    }


TABLES = {
    each.__name__: each
    for each in (real_studies, group_means, detection, choice_of_k, idle_covariates)
}


def table(name):
    columns = TABLES[name](pd.read_csv(RESULTS / f"{name}.csv", dtype=str, keep_default_na=False))
    rows = [columns, ["---"] * len(columns), *zip(*columns.values(), strict=True)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def filled(page):
    return _MARKED.sub(lambda found: f"{found[1]}\n{table(found[2])}\n{found[3]}", page)


if __name__ == "__main__":
    PAGE.write_text(filled(PAGE.read_text("utf-8")), "utf-8")
