"""The files and the variables that the manual's examples take for granted."""

import nibabel as nib
import numpy as np
import pandas as pd
from builders import AFFINE, dcm_struct, noise, write_mat
from toml_studies import EVENTS, write_rows

import groupbayes as gb

NAMES = [f"sub-{n:02d}" for n in range(1, 17)]
REST_REGIONS = ["PCC", "mPFC", "LIPC", "RIPC"]


def estimated_dcm(n, seed):
    """Every other subject is in the same subgroup. Both inputs modulate V1 -> V5."""
    dcm = dcm_struct(seed, b=np.array([[[0, 0], [0, 0]], [[1, 1], [0, 0]]]))
    means = {
        key.upper(): dcm[key] * (n % 2 - 0.5 + noise(*dcm[key].shape, seed=seed) / 10)
        for key in "abc"
    }
    free = np.diag(np.concatenate([np.ravel(dcm[key], "F") for key in "abc"]) * 1.0)
    prior = {"pE": {key: 0 * each for key, each in means.items()}, "pC": free}
    return dcm | {"Ep": means, "Cp": free / 100, "F": 0.0, "M": prior}


def write_dcms(root):
    places = ["data/{}", "data/{}/run-1", "data/{}/run-2", "placebo/{}", "drug/{}"]
    for number, place in enumerate(places):
        for n, name in enumerate(NAMES):
            dcm = estimated_dcm(n, 100 * number + n)
            write_mat(root / place.format(name) / "DCM.mat", DCM=dcm)
    write_mat(root / "GCM.mat", GCM=np.array([[estimated_dcm(n, n)] for n in range(len(NAMES))]))
    kept = np.array([[1, 1], [1, 0], [0, 1], [0, 0]])
    templates = [{"a": dcm["a"], "b": dcm["b"] * each, "c": dcm["c"]} for each in kept]
    write_mat(root / "GCM_templates.mat", GCM=np.array([templates]))


def write_series(root):
    for n, name in enumerate(NAMES[:8]):
        dcm, folder = dcm_struct(n), root / name
        inputs = dcm["U"] | {"u": np.vstack([np.zeros((32, 2)), dcm["U"]["u"]])}
        write_mat(folder / "SPM.mat", SPM={"Sess": {"U": inputs}, "xY": {"RT": 2}})
        for region, series in zip(["V1", "V5"], dcm["Y"]["y"].T, strict=True):
            voi = {"u": series[:, None], "X0": dcm["Y"]["X0"], "Sess": 1}
            write_mat(folder / f"VOI_{region}_1.mat", xY=voi)
        for number, stem in enumerate(["", "ses-placebo/run-1_", "ses-drug/run-1_"]):
            events = folder / (
                f"{stem}events.tsv" if stem else f"func/{name}_task-motion_events.tsv"
            )
            events.parent.mkdir()
            write_rows(events, EVENTS)
            series = noise(40, 2, seed=n + 10 * number).tolist()
            write_rows(folder / f"{stem}series.tsv", [["V1", "V5"], *series])
    for n, name in enumerate(NAMES):
        write_rows(root / f"{name}.tsv", [REST_REGIONS, *noise(120, 4, seed=n).tolist()])


def write_images(root):
    def save(path, values):
        path.parent.mkdir(exist_ok=True)
        nib.save(nib.Nifti1Image(values, AFFINE), path)

    save(root / "mask.nii", np.ones((4, 4, 4)))
    for n, name in enumerate(NAMES):
        save(root / f"con_{n}.nii", n % 2 + noise(4, 4, 4, seed=n))
        for number, model in enumerate("ab"):
            save(root / name / f"{model}.nii", noise(4, 4, 4, seed=2 * n + number))
    design = pd.DataFrame(np.eye(2)[np.arange(len(NAMES)) % 2], columns=["faces", "houses"])
    design.to_csv(root / "design.csv", index=False)


def evidences(seed):
    return pd.DataFrame(3 * noise(len(NAMES), 3, seed=seed), NAMES, ["m1", "m2", "m3"])


def write_files(root):
    write_dcms(root)
    write_series(root)
    write_images(root)
    people = pd.DataFrame(10 * noise(len(NAMES), 2) + 40, NAMES, ["age", "HAMD"])
    people = people.assign(group=["control"] * 8 + ["patient"] * 8, sex=list("FFMM") * 4)
    people["relapse"] = np.where(noise(len(NAMES), seed=1) > 0, "yes", "no")
    people.to_csv(root / "participants.tsv", sep="\t", index_label="participant_id")
    for seed, name in enumerate(["lme", "patients", "controls"]):
        evidences(seed).to_csv(root / f"{name}.csv", index_label="subject")
    evidences(3).abs().to_excel(root / "bic.xlsx", index_label="subject")


def estimates(folder="data"):
    return gb.read_study(f"{folder}/sub-*/DCM.mat", estimates=True)


def trials():
    table = pd.DataFrame({"subject": np.repeat(NAMES[:6], 20), "time": np.tile(range(1, 21), 6)})
    conc = 5 * np.exp(-table["time"] / 8) + noise(120) / 10
    return table.assign(correct=1 * (noise(120) < 0.8), dose=5.0, conc=conc)
