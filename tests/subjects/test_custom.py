"""Users' own ODEs and likelihoods, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from builders import noise
from exact_decay import decay_study
from scipy import stats
from scipy.integrate import solve_ivp
from toy_data import concentration, dosed, learners

import groupbayes as gb

QUIET = {"random_seed": 1, "progressbar": False}
DRUG = gb.ready_model("drug")


@pytest.fixture(scope="module")
def drug():
    data = dosed(subjects=5)
    return DRUG.study(data.sample(frac=1, random_state=0)).select(data["subject"].unique()), data


def closed_form(data, theta):
    own = theta[pd.factorize(data["subject"])[0]].T
    mean = concentration(data["time"], data["dose"], *np.exp(own[:3]))
    terms = pd.Series(stats.norm.logpdf(data["conc"], mean, np.exp(own[3])), data.index)
    return terms.groupby(data["subject"]).sum().to_numpy()


def test_the_ode_and_its_gradient_match_the_closed_form(drug):
    study, data = drug
    theta = study.priors["mean"].to_numpy() + 0.3 * noise(5, 4)
    value, gradient = pickle.loads(pickle.dumps(study))._subjects.gradient(theta)
    np.testing.assert_allclose(value, closed_form(data, theta), rtol=1e-6)
    slopes = [closed_form(data, theta + h) - closed_form(data, theta - h) for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(gradient, np.transpose(slopes) / 2e-6, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_the_pymc_model_has_that_density_and_gradient(drug):
    study, data = drug
    model, sds = gb.build_model(study, "independent"), study.priors["sd"].to_numpy()
    theta = study.priors["mean"].to_numpy() + 0.3 * noise(5, 4)
    point = {"unclustered_theta_scaled__": theta / (0.1 * sds)}
    likelihood = model.compile_logp(model.potentials)(point)
    assert likelihood == pytest.approx(closed_form(data, theta).sum(), rel=1e-6)
    slopes = model.compile_dlogp()(point).reshape(5, 4) / (0.1 * sds)
    pull = (theta - study.priors["mean"].to_numpy()) / sds**2
    np.testing.assert_allclose(slopes + pull, study._subjects.gradient(theta)[1], rtol=1e-8)


@pytest.mark.slow
def test_autocorrelated_noise_follows_the_gaps_between_the_values_seen():
    times = np.array([0.3, 1, 1.2, 3, 4.5, 0.5, 0.9, 2])
    values = noise(8, 2)
    values[[0, 2], 1] = np.nan
    data = pd.DataFrame(
        {"id": list("aaaaabbb"), "time": times, "u": values[:, 0], "v": values[:, 1]}
    )
    functions = (
        lambda t, x, p, c: -p.k * x[0],
        lambda p, c: 1.0,
        lambda t, x, p, c: (x[0], 2 * x[0]),
    )
    options = {"observed": ["u", "v"], "autocorrelated": True, "compiled": False}
    study = gb.Study.from_ode(data, *functions, {"k": (1, 1)}, **options)
    assert list(study.priors.index[3:]) == ["log_noise_time:u", "log_noise_time:v"]

    def exact(theta):
        totals = np.zeros(2)
        for n, c in np.ndindex(2, 2):
            rows = (data["id"] == "ab"[n]).to_numpy() & ~np.isnan(values[:, c])
            t, (sd, time) = times[rows], np.exp(theta[n, 1 + c :: 2])
            mean, covariance = (
                (1 + c) * np.exp(-theta[n, 0] * t),
                np.exp(-abs(t - t[:, None]) / time),
            )
            totals[n] += stats.multivariate_normal.logpdf(values[rows, c], mean, sd**2 * covariance)
        return totals

    theta = 0.5 + 0.3 * noise(2, 5)
    value, gradient = study._subjects.gradient(theta)
    np.testing.assert_allclose(value, exact(theta), rtol=1e-6)
    slopes = [exact(theta + h) - exact(theta - h) for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(gradient, np.transpose(slopes) / 2e-6, atol=1e-4)
    assert np.linalg.eigvalsh(study._subjects.expand(theta).precision).min() > -1e-9
    report = study._subjects.report(np.tile(theta, (20, 50, 1, 1)), np.random.default_rng(0))
    replicas = report.groups["posterior_predictive"]["y"].values[:, :, 0, 1:3, 0].reshape(-1, 2)
    assert np.corrcoef(replicas.T)[0, 1] == pytest.approx(
        np.exp(-0.2 / np.exp(theta[0, 3])), abs=0.04
    )
    with pytest.raises(gb.InputError, match="two rows at one time"):
        gb.Study.from_ode(data.replace(1.2, 1.0), *functions, {"k": (1, 1)}, **options)


def pulse(t):
    return 1.0 if 3 < t < 3.2 else 0.0


def oscillator(t, x, p, c):
    return [x[1], p.push * pulse(t) - x[0] - p["damping"] * x[1] * (x[0] ** 2 - 1)]


@pytest.mark.parametrize("compiled", [True, False])
def test_a_brief_input_several_channels_and_missing_values(compiled):
    times = np.array([0, 1, 1, 4.5, 9])
    data = pd.DataFrame({"id": "a", "time": times, "x": noise(5), "v": [1, np.nan, 0, 2, 1]})
    study = gb.Study.from_ode(
        data,
        oscillator,
        lambda p, c: (0, 0.0),
        lambda t, x, p, c: x,
        {"push": (2, 1), "damping": (0.5, 1), "log_noise_sd:x": (0, 1), "log_noise_sd:v": (0, 1)},
        observed=["x", "v"],
        max_step=0.1,
        compiled=compiled,
    )
    p, x, exact = pd.Series({"push": 2, "damping": 0.5}), [0, 0], np.zeros((5, 2))
    for row, span in ((3, (3, 3.2)), (3, (3.2, 4.5)), (4, (4.5, 9))):
        x = exact[row] = solve_ivp(oscillator, span, x, args=(p, None), rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    theta = np.array([[2, 0.5, 0, 0]])
    np.testing.assert_allclose(study.predict(theta)["a"], exact, atol=1e-4)
    expected = np.nansum(stats.norm.logpdf(data[["x", "v"]], exact))
    assert study._subjects.log_likelihood(theta)[0] == pytest.approx(expected, abs=1e-3)


def test_an_ode_that_blows_up_has_likelihood_zero_and_spares_the_others():
    data = pd.DataFrame({"id": list("aabb"), "time": [1, 2] * 2, "y": noise(4)})
    functions = lambda t, x, p, c: p.k * x[0] ** 2, lambda p, c: 1.0, lambda t, x, p, c: x[0]
    study = gb.Study.from_ode(data, *functions, {"k": (0, 1)}, observed="y")
    found = study._subjects.log_likelihood(np.array([[1.0, 0], [-1.0, 0]]))
    assert found[0] == -np.inf
    assert found[1] == pytest.approx(stats.norm.logpdf(data["y"][2:], [1 / 2, 1 / 3]).sum())


@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")  # short, and a true tie
@pytest.mark.slow
def test_the_evidence_of_an_ode_study_is_the_integral_on_a_grid():
    study, prior, alone, together = decay_study()
    table = gb.compare_clusters(
        study, ["independent", 1], prior=prior, target_se=0.15, draws=400, tune=100, **QUIET
    ).table
    np.testing.assert_array_less(
        abs(table["log_evidence"] - [alone.sum(), together]), 4 * table["se"]
    )
    assert table["se"].max() <= 0.15
    own = gb.subject_evidence(study, tune=100, **QUIET)  # enough draws to be continued in a tail
    errors = np.array(list(own.attrs["se"]["log_evidence"].values()))
    assert errors.max() < 0.05
    with pytest.raises(gb.InputError, match="Raise draws"):
        gb.subject_evidence(study, draws=10)
    np.testing.assert_array_less(abs(own["log_evidence"] - alone), 4 * errors)


@pytest.mark.slow
def test_two_groups_of_learners_are_recovered():
    data, groups = learners(subjects=16)
    fit = gb.fit(gb.ready_model("learning").study(data), 2, draws=600, tune=200, **QUIET)
    assert fit.purity(groups).purity == 1


def bernoulli(p, data):
    return np.sum(data.hit * p.logit - np.log1p(np.exp(p.logit)))


@pytest.mark.parametrize("compiled", [True, False])
def test_a_likelihood_and_its_expansion(compiled):
    data = {
        "Subject": list("abbab"),
        "hit": [True, False, True, True, False],
        "note": list("vwxyz"),
    }
    subjects = gb.Study.from_likelihood(
        data, bernoulli, {"logit": (0, 2)}, compiled=compiled
    )._subjects
    _, value, gradient, precision = subjects.expand(np.zeros((2, 1)))
    np.testing.assert_allclose(value, np.log([1 / 4, 1 / 8]))
    np.testing.assert_allclose(gradient.ravel(), [1, -0.5], rtol=1e-6)
    np.testing.assert_allclose(precision.ravel(), [0.5, 0.75], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": lambda t, x: x}, r"rhs must be a function of \(t, x, p, c\)"),
        ({"rhs": lambda t, x, p, c: x[0]}, "rhs gives .* Return 2 finite values"),
        ({"rhs": lambda t, x, p, c: p.typo}, "s0: rhs fails.*typo.*log_absorption"),
        ({"observe": lambda t, x, p, c: stats.norm.cdf(x[0])}, "compiled=False"),
        ({"observed": "level"}, "no columns named level"),
        ({"constants": "time"}, "subject s0 has 9 values of the constant time"),
        ({"start_time": 1}, "subject s0 has the time"),
        ({"priors": {"a": 1}}, r"prior of a must be a finite \(mean, sd\)"),
        ({"data": dosed(2).assign(conc="high")}, "subject s0 has conc = high in row 1"),
    ],
)
def test_mistakes_in_an_ode_are_named(change, message):
    given = {name: getattr(DRUG, name) for name in ("rhs", "initial", "observe")}
    given |= {"data": dosed(2), "priors": DRUG.PRIORS, "observed": "conc", "constants": "dose"}
    with pytest.raises(gb.InputError, match=message):
        gb.Study.from_ode(**given | change)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, data: np.ones(3), r"shape \(3,\). Return the total"),
        (lambda p, data: data.size * p.a, r'Write data\["size"\]'),
        (lambda p, data: np.random.rand(), "no random numbers"),  # noqa: NPY002
        (lambda p, data: data.gap.sum(), "Subject 1, at a = 0: .* missing values"),
    ],
)
def test_mistakes_in_a_likelihood_are_named(function, message):
    data = {"id": [1, 1], "size": [3, 4], "gap": [1, np.nan]}
    with pytest.raises(gb.InputError, match=message):
        gb.Study.from_likelihood(data, function, {"a": (0, 1)}, compiled=False)
