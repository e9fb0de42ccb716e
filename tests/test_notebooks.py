import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow
NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

LATERALITY = Path(__file__).parents[2] / "shared" / "data" / "laterality"
FEW_REAL_SUBJECTS = f"""
folder, fetch = {str(LATERALITY)!r}, gb.datasets.laterality
def few(path):
    study, covariates = fetch(path)
    return study.select(study.subjects[:8]), covariates[:8]
gb.datasets.laterality = few
"""
MADE_UP_SUBJECTS = """
import numpy as np, pandas as pd
whole, _ = gb.simulate("bilinear", random_seed=1)
few, values = whole.select(whole.subjects[:8]), np.random.default_rng(1).normal(size=(8, 4))
table = pd.DataFrame(values, few.subjects, ["LI", "Handedness", "Gender", "Age"])
gb.datasets.laterality = lambda path: (few, table)
published = next(name for name in few.priors.index if name.startswith("B:"))
"""
MADE_UP_CHILDREN = """
import pandas as pd
whole, _ = gb.simulate("rest", random_seed=1)
few = whole.select(whole.subjects[::5])
columns = {"diagnosis": ["ADHD", "Control"] * 4, "age": range(8), "sex": list("FFMMMFFM")}
gb.datasets.adhd_rest = lambda path: (few, pd.DataFrame(columns, few.subjects))
"""


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_has_clean_outputs_and_runs_with_fewer_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    texts = " ".join(output.get("text", "") for cell in cells for output in cell.outputs)
    assert not re.search(r"\.py:\d", texts)  # a warning, with a path of the author's machine
    (settings,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    draws = 100 if "own-ode" in path.stem else 30  # bridge sampling needs that many
    settings.source += f"\nsampling |= dict(draws={draws}, tune=10, chains=2, cores=1)"
    if "real-study" in path.stem:
        settings.source += FEW_REAL_SUBJECTS if LATERALITY.is_dir() else MADE_UP_SUBJECTS
    settings.source += MADE_UP_CHILDREN * ("resting" in path.stem)
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
