"""Outcomes that subgroups were not fitted to, and their replication in a second sample."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import groupbayes as gb
from groupbayes.core.diagnostics import Diagnostics
from groupbayes.mixture.results.outcomes import outcomes_of
from groupbayes.mixture.results.replication import adjusted_rand
from groupbayes.numerics.streams import kernel_stream

pytestmark = pytest.mark.filterwarnings("ignore::groupbayes.SamplingWarning")
BRIEF = {"draws": 60, "tune": 80, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
GROUPS = np.repeat([0, 1], [24, 16])


def tested(labels, table):
    names, checks = list(map(str, range(labels.shape[-1]))), Diagnostics(True, 1, 1e3, [])
    return outcomes_of(labels, names, {}, checks, pd.DataFrame(table), None, kernel_stream(0))


tested.__test__ = False


def test_the_bayes_factors_are_means_over_the_labels():
    labels, score = (
        np.array([[[0, 0, 0, 1, 1, 1], [0, 0, 1, 1, 1, 1]] * 4] * 2),
        [1, 3, 2, 50, 4, 9],
    )
    found = tested(labels, {"score": score, "ill": [0, 0, 0, 1, 1, 0]})["log_bayes_factor"]
    y = stats.norm.ppf((stats.rankdata(score) - 0.5) / 6)

    def evidence(own, sd):
        shape = np.eye(6) + sd**2 * np.equal.outer(own, own) + 1e6

        def density(log_variance):
            return stats.multivariate_normal.pdf(y, cov=np.exp(log_variance) * shape)

        # A flat prior on the mean does not scale with the variance.
        return integrate.quad(lambda v: 1e3 * np.exp(v / 2) * density(v), -8, 10)[0]

    exact = np.mean([evidence(own, 0.5) / evidence(own, 0) for own in labels[0, :2]])
    assert found["score"] == pytest.approx(np.log(exact), abs=1e-3)
    assert found["ill"] == pytest.approx(np.log((1 / 4 / 12 + 1 / 3 / 30) / 2 * 105))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(20, 20), (85, 12, 3)])
def test_unrelated_outcomes_seldom_reach_a_bayes_factor_of_ten(sizes):
    rng, count = np.random.default_rng(0), sum(sizes)
    labels = np.tile(np.repeat(range(len(sizes)), sizes), (1, 4, 1))
    kinds = {
        "normal": lambda: rng.normal(size=count),
        "skewed": lambda: rng.lognormal(0, 2, count) * (rng.random(count) < 0.4),
        "binary": lambda: rng.permutation(count) < 6,
        "sites": lambda: rng.choice(list("abcd"), count),
    }
    for make in kinds.values():
        factors = tested(labels, {str(n): make() for n in range(200)})["log_bayes_factor"]
        assert np.mean(factors > np.log(10)) <= 0.05


def sample(seed, axis):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 2)) + 9 * np.outer(GROUPS - 0.4, axis)
    return gb.Study.from_estimates(x, 0.04)


@pytest.fixture(scope="module")
def fit(once):
    return once("outcomes", lambda: gb.fit(sample(0, [1, 0]), 2, **BRIEF))


@pytest.mark.slow
def test_outcomes_are_matched_by_name_and_may_be_missing(fit, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"subject": fit.assignments.index, "HAMD": rng.normal(10 + 6 * GROUPS, 2)})
    table["relapse"], table["age"] = np.where(GROUPS, "yes", "no"), rng.normal(size=40)
    table.loc[:2, "HAMD"] = np.nan
    table[::-1].to_csv(tmp_path / "table.tsv", sep="\t", index=False, na_rep="n/a")
    found = gb.load(fit.outcomes(tmp_path / "table.tsv").save(tmp_path / "outcomes.nc"))
    means = table.groupby(GROUPS)["HAMD"].mean()
    assert found.at["HAMD", "gap"] == pytest.approx(means[1] - means[0], abs=0.3)
    assert found.loc["HAMD", ["highest", "lowest", "subjects"]].tolist() == [2, 1, 37]
    assert found.at["relapse", "gap"] == pytest.approx(17 / 18 - 1 / 26, abs=0.03)
    assert list(found["log_bayes_factor"] > 5) == [True, True, False]
    assert "the share of relapse = yes" in gb.write_report([fit, found], tmp_path).read_text()


def test_the_adjusted_rand_index():
    from sklearn.metrics import adjusted_rand_score

    first, second = np.random.default_rng(0).integers(3, size=(2, 30))
    counts = pd.crosstab(first, first * second % 4).to_numpy()
    assert adjusted_rand(counts) == pytest.approx(adjusted_rand_score(first, first * second % 4))


@pytest.mark.slow
def test_replication_tells_the_same_subgroups_from_others(fit, tmp_path):
    same = fit.replicate(gb.fit(sample(1, [1, 0]), 2, **BRIEF))
    assert (same.agreement, list(same.table["overlap"])) == (1, [1, 1])
    assert "have the same subgroups" in gb.write_report(same, tmp_path).read_text()
    pd.testing.assert_frame_equal(gb.load(same.save(tmp_path / "same.nc")).table, same.table)
    assert "no better than chance" in repr(fit.replicate(gb.fit(sample(2, [0, 1]), 2, **BRIEF)))
    single = gb.fit(sample(3, [0, 0]), 1, **BRIEF)
    assert np.isnan((found := single.replicate(fit)).agreement)
    assert "the other sample has 2 clusters, and this sample has only one" in repr(found)
    assert "no subgroups" in repr(single.outcomes({"score": range(40)}))
    assert "are in both samples" in repr(fit.replicate(fit))
