"""Time and memory of `compare_models`, and whether its errors cover the exact answer."""

import resource
import time

import numpy as np

import groupbayes as gb


def table(subjects, models, seed):
    rng = np.random.default_rng(seed)
    truth = rng.choice(models, subjects, p=rng.dirichlet(np.ones(models)))
    return rng.normal(size=(subjects, models)) + 2 * np.eye(models)[truth]


def coverage(runs=40):
    scores = []
    for seed in range(runs):
        values = table(16, 4, seed)
        exact = gb.compare_models(values, method="exact")
        found = gb.compare_models(values, random_seed=seed, progressbar=False)
        errors, top = found.table - exact.table, exact.table["exceedance"].idxmax()
        scores.append(
            [
                errors[name][top] / found.table[f"{name}_se"][top]
                for name in ("frequency", "exceedance")
            ]
            + [(found.log_evidence - exact.log_evidence) / found.log_evidence_se]
        )
    spread = np.sqrt(np.mean(np.square(scores), axis=0)).round(2)
    print(f"RMS of error / reported error, for frequency, exceedance and evidence: {spread}")


if __name__ == "__main__":
    gb.compare_models(table(5, 3, 0), progressbar=False)
    for shape in ((22, 9), (10_000, 20)):
        start = time.perf_counter()
        result = gb.compare_models(table(*shape, 1), random_seed=1, progressbar=False, cores=1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{shape}: {time.perf_counter() - start:.1f} s, {peak:.0f} MB, evidence error "
            f"{result.log_evidence_se:.3f}. {result.diagnostics}"
        )
    coverage()
