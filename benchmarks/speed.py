"""CPU time with warm caches, beside that of version 0.1: speed.py TASK... [--data DATA].

linear               compare independent subjects with K = 1, 2 and 3
pain, laterality     compare K = 1 and 2; DATA is as for real_studies.py
auto-NAME            clusters="auto" on a simulated study or one of those two; 0.1 has none
auto-NUMBER          the same on estimates of 24 parameters in that many subjects, in two clusters

Version 0.1 is taken from this repository's history. Each run has one core and a process of its own.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tarfile
import time
import warnings
from pathlib import Path

import numpy as np

ROOT, RELEASE = Path(__file__).parents[1], "e62bdba"
FILES = {"laterality": "laterality/sub-*/DCM_full.mat", "pain": "pain/study.toml"}
OPTIONS = {"cores": 1, "progressbar": False}
WARM_UP = {"draws": 8, "tune": 8, "chains": 2, "effort": 0.05}


def released_source():
    """It stays in build/, with its compiled kernels."""
    if not (folder := ROOT / "build" / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "src", "models"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder / "src"


def measure(task, data, effort, seed):
    import groupbayes as gb

    warnings.simplefilter("ignore", gb.ConvergenceWarning)
    name = task.removeprefix("auto-")
    is_real = name in FILES
    if name.isdecimal():
        values, errors = np.random.default_rng(1).normal(size=(2, int(name), 24))
        values[::2, :2] += 4
        study = gb.Study.from_estimates(0.3 * values + 0.1 * errors, 0.01)
    else:
        study = (
            gb.read_study(data / FILES[name]) if is_real else gb.simulate(name, random_seed=1)[0]
        )

    def run(subjects, **options):
        if name != task:
            return gb.fit(subjects, "auto", random_seed=seed, **options, **OPTIONS)
        candidates = [1, 2] if is_real else ["independent", 1, 2, 3]
        return gb.compare_clusters(subjects, candidates, random_seed=seed, **options, **OPTIONS)

    run(study.select(study.subjects[:9]), **WARM_UP)
    start = time.process_time()
    result = run(study, effort=effort)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(result, f"{seconds:.0f} CPU s, {peak / 1024:.0f} MB\n", sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="+")
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=1, help="Of the chains, not of the data.")
    parser.add_argument("--here", action="store_true", help="Only the version that is imported.")
    given = parser.parse_args()
    for task in given.tasks:
        if given.here:
            measure(task, given.data, given.effort, given.seed)
            continue
        sources = {"now": ROOT / "src"} | ({} if "auto" in task else {RELEASE: released_source()})
        for version, source in sources.items():
            print(f"{task}, {version}:", flush=True)
            command = [sys.executable, __file__, task, "--here", "--data", given.data]
            command += ["--effort", str(given.effort), "--seed", str(given.seed)]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": str(source)}, check=True)
