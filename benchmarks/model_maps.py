"""Selection maps for 22 subjects and 9 models: speed, accuracy, and growth with the voxels."""

import resource
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from exceedance import by_quad
from scipy.special import digamma, softmax

import groupbayes as gb

VOXELS, SUBJECTS, MODELS = 53_268, 22, 9


def write_maps(folder, slabs, rng):
    """Each voxel has its own frequencies and its own strength of evidence."""
    shape = (276, 193, slabs)
    edges = np.cumsum(rng.dirichlet(np.ones(MODELS), shape), axis=-1)
    strength = rng.uniform(0, 5, shape)
    for subject in range(SUBJECTS):
        truth = np.sum(rng.random((*shape, 1)) > edges, axis=-1)
        for model in range(MODELS):
            data = (rng.normal(size=shape) + strength * (truth == model)).astype("f4")
            nib.Nifti1Image(data, np.eye(4)).to_filename(folder / f"m{model}_s{subject}.nii")
    return {f"m{model}": str(folder / f"m{model}_s*.nii") for model in range(MODELS)}


def variational_and_quad(table):
    alpha = np.ones(MODELS)
    while True:
        alpha, last = 1 + softmax(table + digamma(alpha), axis=1).sum(axis=0), alpha
        if np.linalg.norm(alpha - last) < 1e-3:  # SPM's tolerance
            return by_quad(alpha)


def true_exceedance(tables, rng, sweeps=20_000):
    """Plain Gibbs sampling, for all tables at once."""
    likelihood, alpha, total = softmax(tables, axis=2), np.ones((len(tables), MODELS)), 0
    for sweep in range(-200, sweeps):
        edges = np.cumsum(likelihood * rng.standard_gamma(alpha)[:, None], axis=2)
        labels = np.sum(rng.random((*tables.shape[:2], 1)) * edges[..., -1:] > edges, axis=2)
        alpha = 1 + np.eye(MODELS)[labels].sum(axis=1)
        total += gb.exceedance(alpha) * (sweep >= 0)
    return total / sweeps


def timed(images):
    start = time.process_time(), time.perf_counter()
    result = gb.compare_model_maps(images, random_seed=1, progressbar=False)
    cpu, wall = time.process_time() - start[0], time.perf_counter() - start[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{str(result).splitlines()[0]} {cpu:.1f} CPU s, {wall:.1f} s, peak {peak:.0f} MB")
    return result, cpu


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    noise = generator.normal(size=(MODELS, 2, 2, 2, SUBJECTS))
    gb.compare_model_maps(
        {k: nib.Nifti1Image(x, np.eye(4)) for k, x in enumerate(noise)}, progressbar=False
    )
    with tempfile.TemporaryDirectory() as name:
        maps, seconds = timed(write_maps(Path(name), 1, generator))
        tables = np.transpose(
            [
                [nib.load(f"{name}/m{k}_s{n}.nii").dataobj[:100, 0, 0] for n in range(SUBJECTS)]
                for k in range(MODELS)
            ]
        ).astype(float)
        start = time.process_time()
        baseline = [variational_and_quad(table) for table in tables]
        ratio = (time.process_time() - start) / len(tables) * VOXELS / seconds
        print(f"{ratio:.0f} times faster than the variational scheme with quad, in CPU time")
        truth = true_exceedance(tables, generator)
        for label, found in (
            ("ours", maps.exceedance().dataobj[:100, 0, 0]),
            ("variational", baseline),
        ):
            print(f"RMS error of exceedance, {label}: {np.sqrt(np.mean((found - truth) ** 2)):.4f}")
        timed(write_maps(Path(name), 10, generator))
