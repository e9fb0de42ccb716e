"""Faults that are planted in a simulated study get their flags, and nothing else does."""

import numpy as np
import pandas as pd
import pytest
from builders import noise

import groupbayes as gb

INPUTS = np.tile(np.repeat([1.0, 0], 160), 10)[:, None]
NETWORK = {"tr": 2, "dt": 0.125, "a": np.ones((2, 2)), "c": [1, 1], "regions": ["V1", "V5"]}


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    blank = gb.Study.from_arrays(list(rng.normal(size=(8, 200, 2))), INPUTS, **NETWORK)
    theta = np.tile(0.3 * blank.priors.index.str.startswith("C:"), (8, 1))
    clean = np.array(list(blank.predict(theta).values()))
    bold = clean + 0.5 * clean.std() * rng.normal(size=clean.shape)
    bold[1, :, 0] *= 0.01
    bold[2, 50, 1] += 10 * clean.std()
    bold[4, :, 1] = 3 * bold[3, :, 0] + 1
    bold[5, :, 1] -= clean[5, :, 1]
    bold[6, 100:170, 0] = bold[6, 99, 0]
    return gb.Study.from_arrays(list(bold), INPUTS, **NETWORK)


def test_each_planted_fault_is_flagged_with_its_reason(study, tmp_path):
    quality = gb.load(study.quality().save(tmp_path / "quality.nc"))
    assert quality.flagged == {
        "sub-2": "V1: nearly flat",
        "sub-3": "V5: has a spike",
        "sub-4": "V1: duplicates sub-5, V5",
        "sub-5": "V5: duplicates sub-4, V1",
        "sub-6": "V5: no response to the task",
        "sub-7": "V1: repeats its values",
    }
    assert quality.loc[("sub-1", "V1"), "flag"] == ""
    assert type(quality[quality["flag"] != ""]) is pd.DataFrame
    assert "flag 6 of 8 subjects" in repr(quality)


def test_noise_seldom_passes_for_a_response():
    rng = np.random.default_rng(1)
    bold = rng.normal(size=(150, 201, 2))
    table = gb.Study.from_arrays(
        list(bold[:, 1:] + 0.4 * bold[:, :-1]), INPUTS, **NETWORK
    ).quality()
    assert (table["response_p"] < 0.05).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)
    assert set(table["flag"]) <= {"", "no response to the task"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_a_result_records_who_was_left_out(tmp_path):
    study = gb.Study.from_estimates([0.1, 0.5, 0.2, 0.3, 9.0], [0.01, 1e4, 0.01, 0.01, 0.01])
    quality = study.quality()
    kept = study.exclude(quality.flagged).exclude("sub-5", "<b>asleep")
    fit = gb.fit(kept, 1, draws=10, tune=10, cores=1, progressbar=False)
    assert fit.settings["excluded"] == {
        "sub-2": "the data say almost nothing",
        "sub-5": "<b>asleep",
    }
    page = gb.write_report([quality, fit], tmp_path).read_text()
    assert "left out 2 more: sub-2 (the data say almost nothing), sub-5 (&lt;b&gt;asleep)" in page
    assert page.index("flag 1 of 5 subjects") < page.index("<figure>")
    assert {"1-quality.csv", "2-population.csv"} <= {each.name for each in tmp_path.iterdir()}
    with pytest.raises(gb.InputError, match="no subject sub-5"):
        kept.exclude(["sub-5"])


def test_a_report_of_flags_does_not_say_that_the_checks_passed(tmp_path):
    study = gb.Study.from_estimates(noise(6, 2), 1e4).with_priors({"*": (0, 1)})
    page = gb.write_report(study.quality(), tmp_path).read_text("utf-8")
    assert "flag 6 of 6 subjects" in page
    assert "checks passed" not in page
