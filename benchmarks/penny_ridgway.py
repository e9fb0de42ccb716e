"""Penny and Ridgway 2013: the second-level comparisons, and the prior-precision simulation.

Usage: python benchmarks/penny_ridgway.py FOLDER, which holds fir.nii.gz and fir_design.csv.
"""

import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np

import groupbayes as gb

PAPER = {"constant": False, "method": "plug-in", "progressbar": False}


def values(image):
    data = np.asarray(image.dataobj)
    return data[np.isfinite(data)]


def faces(folder):
    stored = nib.load(folder / "fir.nii.gz")
    images = nib.Nifti1Image(stored.get_fdata(), stored.affine)  # so that no timing includes disk
    full = gb.fit_maps(images, folder / "fir_design.csv", factors="bin", **PAPER)

    def separate(*dropped):
        reduced = gb.fit_maps(images, full.design.drop(columns=list(dropped)), **PAPER)
        return np.asarray(reduced.log_evidence().dataobj)

    def agreement(title, ratio, refitted, published):
        plane = round((np.linalg.inv(stored.affine) @ [0, 0, -11, 1])[2])
        pair = np.array([ratio.dataobj, refitted])
        whole, one = (
            np.corrcoef(each[:, np.isfinite(each[0])])[0, 1] for each in (pair, pair[..., plane])
        )
        print(f"{title}: r = {whole:.4f}, and {one:.4f} in the paper's slice ({published})")

    late = ["bin[4]", "bin[5]", "bin[6]"]
    start = time.process_time()
    nested = np.asarray(full.log_evidence().dataobj) - separate(*late)
    refit, start = time.process_time() - start, time.process_time()
    maps = [full.log_bayes_factor(late) for _ in range(10)]
    contrast = (time.process_time() - start) / 10
    agreement("Nested", maps[0], nested, 0.994)
    refitted = separate("bin[4]") - separate("bin[3]")
    agreement("Non-nested", full.compare("bin[4]", "bin[3]"), refitted, 0.999)
    print(
        f"A contrast takes {contrast * 1e3:.1f} ms, a refit {refit:.2f} s: {refit / contrast:.0f} "
        "times"
    )


def prior_precisions(rng, repeats=100):
    design = np.kron(np.eye(5), np.ones((20, 1)))
    errors = {0.17: [], 0.33: [], 0.5: []}
    for _ in range(repeats):
        data = rng.normal(size=(1000, 5)) / np.sqrt(30) @ design.T + rng.normal(size=(1000, 100))
        images = nib.Nifti1Image(data.reshape(10, 10, 10, 100), np.eye(4))

        def fit(columns, spread, images=images):
            precision = 30 * rng.uniform(1 - spread, 1 + spread, columns.shape[1])
            return gb.fit_maps(
                images, columns, prior_precision=precision, noise_variance=1, **PAPER
            )

        truth = values(fit(design, 0).log_bayes_factor(["x1", "x2"]))
        for spread, found in errors.items():
            full, null = fit(design, spread), fit(design[:, 2:], spread)
            ratio = values(full.log_bayes_factor(["x1", "x2"]))
            separate = values(full.log_evidence()) - values(null.log_evidence())
            found.append([np.sqrt(np.mean((each - truth) ** 2)) for each in (ratio, separate)])
    published = ["0.07, 0.07", "0.14, 0.15", "0.24, 0.25"]
    for (spread, found), theirs in zip(errors.items(), published, strict=True):
        ratio, separate = np.mean(found, axis=0)
        print(
            f"U = {spread:.0%}: RMSE {ratio:.3f} by Savage-Dickey, {separate:.3f} by separate fits "
            f"({theirs})"
        )


if __name__ == "__main__":
    faces(Path(sys.argv[1]))
    prior_precisions(np.random.default_rng(1))
