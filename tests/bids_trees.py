"""Small trees of fMRIPrep's derivatives, with known series."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import signal

SCANS, TR, SPACE = 200, 2.0, "space-MNI152NLin2009cAsym_res-2"
AFFINE = nib.affines.from_matvec(4 * np.eye(3), [-20, -20, -20])
CENTRES = (2, 2, 2), (7, 7, 7)
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def write_run(root, stem, rng, motion=0.1):
    """Returns the regions' series without the confounds, in percent of the brain's mean."""
    folder = root.joinpath("derivatives/fmriprep", *stem.split("_task")[0].split("_"), "func")
    folder.mkdir(parents=True, exist_ok=True)
    confounds = pd.DataFrame(
        rng.normal(size=(SCANS, 9)), columns=[*MOTION, "csf", "white_matter", "cosine00"]
    )
    series, data = rng.normal(size=(SCANS, 2)), np.full((10, 10, 10, SCANS), 500.0)
    series = signal.lfilter([0.15], [1, -1.3, 0.42], series, axis=0)
    series -= series.mean(axis=0)
    for (x, y, z), own in zip(CENTRES, series.T, strict=True):
        data[x - 1 : x + 2, y - 1 : y + 2, z - 1 : z + 2] += 2 * own
        data[x, y, z] += 40 * (confounds["csf"] - confounds["csf"].mean()).to_numpy()
    for space in (SPACE, "space-T1w"):
        nib.save(
            nib.Nifti1Image(data.astype("f4"), AFFINE),
            folder / f"{stem}_{space}_desc-preproc_bold.nii.gz",
        )
    nib.save(
        nib.Nifti1Image(np.ones((10,) * 3, "u1"), AFFINE),
        folder / f"{stem}_{SPACE}_desc-brain_mask.nii.gz",
    )
    about = {"RepetitionTime": TR, "SliceTimingCorrected": True, "StartTime": 0.75}
    (folder / f"{stem}_{SPACE}_desc-preproc_bold.json").write_text(json.dumps(about))
    unused = {
        "framewise_displacement": [np.nan, *[motion] * (SCANS - 1)],
        "global_signal": series[:, 0],
    }
    table = folder / f"{stem}_desc-confounds_timeseries.tsv"
    confounds.assign(**unused).to_csv(table, sep="\t", index=False, na_rep="n/a")
    design = np.column_stack([np.ones(SCANS), confounds])
    return 0.4 * (series - design @ np.linalg.lstsq(design, series)[0])


def write_events(path, onset):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"onset\tduration\ttrial_type\n{onset}\t10\tfaces\n100\t10\thouses\n")


def write_tree(root):
    """Three subjects, whose true series are returned."""
    root.mkdir(exist_ok=True)
    (root / "dataset_description.json").write_text('{"Name": "test"}')
    (root / "task-faces_bold.json").write_text('{"EchoTime": 0.03, "RepetitionTime": 2}')
    (root / "participants.tsv").write_text(
        "participant_id\tage\tnote\nsub-1\t20\tn/a\nsub-2\t31\tx\nsub-10\t25\ty\n"
    )
    write_events(root / "task-faces_events.tsv", 20)
    write_events(root / "sub-2/func/sub-2_task-faces_run-01_events.tsv", 40)
    rng = np.random.default_rng(0)
    return [write_run(root, f"sub-{n}_task-faces_run-1", rng, 0.09 * n) for n in (1, 2, 10)]
