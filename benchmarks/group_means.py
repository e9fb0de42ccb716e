"""Are the group means from SPM's estimates near those from the series? group_means.py SHARED STUDY

STUDY is limbic or faces. SHARED holds data/, as for real_studies.py, and reference/peb_means.json.
The series get two chains of 100 draws, which is too short to converge.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_studies import FILES, OPTIONS, read
from results import record

import groupbayes as gb

BRIEF = {"draws": 100, "tune": 150, "chains": 2, "log_likelihood": False}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    shared, name = Path(sys.argv[1]), sys.argv[2]
    series, estimates = (
        gb.fit(read(shared / "data", each)[0], 1, random_seed=1, **BRIEF, **OPTIONS)
        for each in (name, f"{name}-estimates")
    )
    reference = json.loads((shared / "reference/peb_means.json").read_text("utf-8"))
    peb = pd.DataFrame(reference[Path(FILES[name]).parent.as_posix()]).iloc[0]
    means = pd.DataFrame({"peb": peb, "ours": estimates.cluster_means.iloc[0]})
    print(means.assign(series=series.cluster_means.iloc[0]).round(2))
    errors = np.sqrt((means.sub(series.cluster_means.iloc[0], axis=0) ** 2).mean())
    found = errors.map("{:.2f}".format).to_dict() | {"rhat": f"{series.diagnostics.max_rhat:.2f}"}
    record("group_means", {"study": name}, found)
