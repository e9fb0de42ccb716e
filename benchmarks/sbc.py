"""Simulation-based calibration with Gaussian subjects and with DCMs: sbc.py [STUDIES]."""

import sys
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import calibration

seeds = range(int(sys.argv[1]) if sys.argv[1:] else 300)
columns = {
    kind.__name__: calibration.p_values([calibration.ranks(kind, seed) for seed in seeds])
    for kind in (calibration.gaussian, calibration.dcm)
}
print(f"p values of uniform ranks, from {len(seeds)} studies each")
print(pd.DataFrame(columns, calibration.QUANTITIES).round(3).to_string())
