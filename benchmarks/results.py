"""The latest results, from which `scripts/figures_page.py` fills the tables of the manual."""

from pathlib import Path

import pandas as pd
from filelock import FileLock

FOLDER = Path(__file__).parent / "results"


def record(name, key, values):
    """Add a row to the table of this name, in place of any earlier row with the same `key`."""
    print(*(f"{column} {each}" for column, each in (key | values).items()), sep=", ", flush=True)
    path, rows = FOLDER / f"{name}.csv", [pd.DataFrame([key | values]).astype(str)]
    with FileLock(FOLDER / ".lock"):  # benchmarks may run side by side
        if path.exists():
            rows.insert(0, pd.read_csv(path, dtype=str))
        pd.concat(rows).drop_duplicates(list(key), keep="last").to_csv(path, index=False)
