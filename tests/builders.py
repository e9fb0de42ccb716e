"""Small studies and files for the tests."""

import nibabel as nib
import numpy as np
import scipy.io

import groupbayes as gb
from groupbayes.mixture.model.hierarchy import make_hierarchy

MASKS = {"a": [[1, 0], [1, 1]], "c": [[1], [0]]}


def boxcar(bins, period=64):
    return (np.arange(bins) % period < period / 2).astype(float)[:, None]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def array_study(bold=None, **changes):
    """Two regions, one input, scans of 2 s and bins of 0.5 s."""
    bold = noise(3, 40, 2) if bold is None else bold
    options = {
        "inputs": boxcar(4 * max(map(len, bold))),
        "tr": 2.0,
        "dt": 0.5,
        "delays": changes.get("tr", 2.0),
        "regions": ["V1", "V5"],
    }
    return gb.Study.from_arrays(bold, **(options | MASKS | changes))


def small_dcm_study(subjects=12, scans=64, noise_sd=0.08, noise_subject=False):
    """Two clusters that differ in the connection from V1 to V5, and the true parameters."""
    blank = array_study(noise(subjects, scans, 2), convention="raman")
    theta = np.tile(blank.priors["mean"], (subjects, 1))
    theta[:, :4] = [-0.5, 0.6, -0.5, 0.6] + 0.04 * noise(subjects, 4, seed=1)
    theta[subjects // 2 :, 1] -= 0.8
    bold = np.array(list(blank.predict(theta).values()))
    if noise_subject:
        bold[-1] = 5 * noise(scans, 2, seed=3)
    return array_study(bold + noise_sd * noise(*bold.shape, seed=2), convention="raman"), theta


def two_groups():
    """Clusters at (0, -1) and (0, 1): ordering by the first coordinate cannot tell them apart."""
    means = np.repeat([[0.0, -1.0], [0.0, 1.0]], 10, axis=0) + 0.15 * noise(20, 2)
    return gb.Study.from_estimates(means, 0.005 * np.eye(2))


def hierarchy_of(study, clusters, prior=None, clustered=None, covariates=None):
    return make_hierarchy(study, clusters, prior, clustered, covariates)


def dcm_struct(seed=0, scans=40, **changes):
    """What SPM saves for a two-region DCM. A change to None removes the field."""
    dcm = {
        "a": np.array(MASKS["a"]),
        "b": np.array([[[0, 0], [0, 0]], [[0, 1], [0, 0]]]),
        "c": np.array([[1, 0], [0, 0]]),
        "d": np.zeros((2, 2, 0)),
        "U": {
            "u": np.hstack([boxcar(4 * scans), boxcar(4 * scans, 40)]),
            "dt": 0.5,
            "name": np.array(["Photic", "Motion"], dtype=object),
        },
        "Y": {
            "y": 100 + 3 * noise(scans, 2, seed=seed),
            "dt": 2.0,
            "X0": np.vander(np.arange(scans), 2) * 1.0,
            "name": np.array(["V1", "V5"], dtype=object),
        },
        "TE": 0.03,
        "delays": np.array([[1.0], [2.0]]),
        "options": {"nonlinear": 0, "two_state": 0, "stochastic": 0, "centre": 1},
    }
    for path, value in changes.items():
        *parents, name = path.split("__")
        struct = dcm[parents[0]] if parents else dcm
        struct[name] = value
        if value is None:
            del struct[name]
    return dcm


def write_mat(path, **variables):
    path.parent.mkdir(parents=True, exist_ok=True)
    scipy.io.savemat(path, variables)
    return path


def write_subjects(folder, count=3, **changes_to_last):
    return [
        write_mat(
            folder / f"sub-{n:02d}" / "DCM.mat",
            DCM=dcm_struct(n, **(changes_to_last if n == count else {})),
        )
        for n in range(1, count + 1)
    ]


def random_model(rng, regions, inputs, log_diagonal, nonlinear):
    """A random stable network, in the form that `references.scipy_bold` takes."""
    while True:
        model = {
            "A": rng.normal(0, 0.35, (regions, regions)),
            "B": rng.normal(0, 0.3, (regions, regions, inputs))
            * (rng.random((regions, regions, inputs)) < 0.4),
            "C": rng.uniform(0.2, 1.2, (regions, inputs)),
            "D": rng.normal(0, 0.5, (regions,) * 3)
            * (rng.random((regions,) * 3) < 0.2)
            * nonlinear,
            "kappa": 0.64 * np.exp(rng.normal(0, 0.1, 1 if log_diagonal else regions)),
            "tau": 2 * np.exp(rng.normal(0, 0.1, regions)),
            "epsilon": np.exp(rng.normal(0, 0.1, 1 if log_diagonal else regions)),
        }
        np.fill_diagonal(
            model["A"],
            rng.normal(0.4, 0.8, regions) if log_diagonal else -rng.uniform(0.4, 2, regions),
        )
        couplings = [model["A"] + model["B"] @ np.array(u) for u in np.ndindex((2,) * inputs)]
        for coupling in couplings if log_diagonal else []:
            np.fill_diagonal(coupling, -np.exp(np.diag(coupling)) / 2)
        if np.linalg.eigvals(couplings).real.max() < -0.15:
            return model


def study_of_model(model, scans, inputs, **options):
    """A one-subject study with the model's connections, and its parameters as one row."""
    masks = {name.lower(): model[name] != 0 for name in "ABCD"}
    regions = len(model["A"])
    names = {"regions": map(str, range(regions)), "input_names": map(str, range(inputs.shape[1]))}
    study = gb.Study.from_arrays(
        [noise(scans, regions)],
        inputs,
        **masks,
        **{k: list(v) for k, v in names.items()},
        **{"delays": options["tr"]} | options,
    )
    row = []
    for name in study.priors.index:
        kind, *places = name.replace("->", ":").split(":")
        index = tuple(map(int, places[::-1]))
        if kind in model:
            row.append(model[kind][index] if kind != "epsilon" else np.log(model[kind][index or 0]))
        else:
            row.append(
                np.log(
                    model["kappa"][index or 0] / 0.64
                    if kind == "decay"
                    else model["tau"][index] / 2
                )
            )
    return study, np.array([row])


AFFINE = np.array([[-3.0, 0, 0, 78], [0, 3, 0, -112], [0, 0, 3, -50], [0, 0, 0, 1]])


def image(values):
    """(voxel,) or (voxel, volume) as a row of voxels."""
    return nib.Nifti1Image(np.asarray(values, float)[:, None, None], AFFINE)


def voxels(found):
    return np.asarray(found.dataobj).reshape(-1, *found.shape[3:])
