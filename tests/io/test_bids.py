"""fMRIPrep's derivatives, from a small tree with known series."""

import nibabel as nib
import numpy as np
import pytest
from bids_trees import (
    TR,
    write_run,
    write_tree,
)

import groupbayes as gb
from groupbayes.images import regions as region_module
from groupbayes.io import bids

SPHERES = {"V1": (-12, -12, -12, 4), "V5": (8, 8, 8, 4)}
TASK = {"inputs": ["faces"], "connections": ["A:V1->V5", "C:faces->V1"]}


@pytest.fixture
def tree(tmp_path):
    return tmp_path, write_tree(tmp_path)


def read(root, regions=SPHERES, **options):
    own = {"cache": root / "cache", "progressbar": False}
    return gb.Study.from_bids(root / "derivatives/fmriprep", regions, **own | options)


def adjusted(study):
    return [each.adjusted(each.bold) for each in study._subjects.recordings]


def test_series_timing_and_participants_come_from_the_files(tree):
    root, truth = tree
    study = read(root, **TASK)
    assert study.subjects == ["sub-1", "sub-2", "sub-10"]
    np.testing.assert_allclose(adjusted(study), truth, atol=1e-4)
    first, second, _ = study._subjects.recordings
    assert (first.te, first.times[1, 0]) == (0.03, TR + 0.75 - TR / 16)
    assert [each.inputs.argmax() * each.dt for each in (first, second)] == [20, 40]
    assert first.inputs.sum() * first.dt == 10
    flags = study.quality()["flag"].str.contains("motion").groupby("subject").all()
    assert list(flags.index[flags]) == ["sub-10"]
    model = gb.build_model(study, 1, formula="age", prior=gb.ClusterPrior(shape="gaussian"))
    assert model.coords["covariate"] == ("age",)
    assert "covariate" not in gb.build_model(study, "independent").coords


def test_masks_and_atlases_on_another_grid_give_the_same_series(tree):
    root, truth = tree
    atlas, affine = np.zeros((20, 20, 20), "i2"), nib.affines.from_matvec(2 * np.eye(3), [-20] * 3)
    atlas[2:7, 2:7, 2:7], atlas[12:17, 12:17, 12:14], atlas[12:17, 12:17, 14:17] = 3, 8, 9
    nib.save(nib.Nifti1Image(atlas, affine), root / "atlas.nii.gz")
    nib.save(nib.Nifti1Image((atlas == 3).astype("u1"), affine), root / "mask.nii")
    (root / "study.toml").write_text(
        'derivatives = "derivatives/fmriprep"\ncache = "cache"\ninputs = ["faces"]\n'
        'connections = ["C:faces->V1"]\n[regions]\nV1 = "mask.nii"\nV5 = ["atlas.nii.gz", [8, 9]]\n'
    )
    np.testing.assert_allclose(adjusted(gb.read_study(root / "study.toml")), truth, atol=1e-4)
    with pytest.raises(gb.InputError, match=r"Region V1: .* not a mask"):
        read(root, {"V1": root / "atlas.nii.gz"}, **TASK)
    with pytest.raises(gb.InputError, match="no label 4"):
        read(root, {"V1": (root / "atlas.nii.gz", 4)}, **TASK)


def test_the_eigenvariate_is_the_scaled_first_singular_vector():
    rng = np.random.default_rng(0)
    voxels = np.outer(rng.normal(size=50), [-1, -2, 0.5, -1]) + 0.3 * rng.normal(size=(50, 4))
    voxels -= voxels.mean(axis=0)
    sizes, axes = np.linalg.eigh(voxels @ voxels.T)
    wanted = axes[:, -1] * np.sign(axes[:, -1] @ voxels.sum(axis=1)) * np.sqrt(sizes[-1] / 4)
    np.testing.assert_allclose(region_module.eigenvariate(voxels, np.zeros((50, 0))), wanted)


def test_the_cache_serves_until_something_changes(tree, monkeypatch):
    (root, _), calls = tree, []
    monkeypatch.setattr(
        bids, "region_series", lambda *e: calls.append(1) or region_module.region_series(*e)
    )
    for regions, options, total in [
        (SPHERES, {}, 3),
        (SPHERES, {"centre_inputs": True}, 3),
        (SPHERES, {"confounds": ["csf"]}, 6),
        (SPHERES | {"V5": (8, 8, 8)}, {}, 9),
    ]:
        read(root, regions, **TASK, **options)
        assert len(calls) == total
    changed = write_run(root, "sub-2_task-faces_run-1", np.random.default_rng(5))
    np.testing.assert_allclose(adjusted(read(root, **TASK))[1], changed, atol=1e-4)
    assert len(calls) == 10


def test_rest_with_sessions_and_runs(tmp_path):
    rng = np.random.default_rng(0)
    for stem in (
        "1_ses-pre_task-rest_dir-AP",
        "1_ses-pre_task-rest_dir-PA",
        "1_ses-post_task-rest",
        "2_ses-pre_task-rest",
    ):
        write_run(tmp_path, f"sub-{stem}", rng)
    with pytest.raises(gb.InputError, match="sessions post, pre"):
        read(tmp_path)
    study = read(tmp_path, sessions=["ses-pre", "post"])
    assert study.subjects == ["sub-1", "sub-2"]
    assert "post-pre:A:V1->V5" in study.priors.index
    assert sum(len(each.names) for each in study._subjects.single_recordings()) == 4
    assert len(study.quality()) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"task": "face"}, "Did you mean faces"),
        ({"inputs": None}, "needs inputs="),
        ({"subjects": ["sub-7"]}, "subject 7"),
        ({"space": "MNI"}, "MNI152NLin2009cAsym_res-2, T1w"),
        ({"raw": "nowhere"}, "sub-1, run 1: there is no events.tsv"),
        ({"confounds": ["aroma*"]}, "matches aroma"),
        ({"regions": SPHERES | {"V5": (90, 0, 0)}}, "sub-1.*region V5 has no voxel"),
        ({"regions": {"V1": (1, 2.5)}}, "is no region"),
    ],
)
def test_mistakes_are_named(tree, change, message):
    with pytest.raises(gb.InputError, match=message):
        read(tree[0], **TASK | change)
