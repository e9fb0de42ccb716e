"""Which model each subject uses, with a population for each model.

attribution.py bandit TRIALS.csv    cbm's example, whose first ten subjects have one learning rate
attribution.py nested SEEDS         short runs, with all subjects from one of two nested models
attribution.py nutpie TRIALS.csv    one population, beside the same learning model in plain PyMC
"""

import sys
import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import groupbayes as gb

OPTIONS = {"cores": 1, "progressbar": False}
TWO_RATES, CBM_PRIOR = ["gain_rate", "loss_rate", "log_beta"], (0, 2.5)


def learning(gain_rate, loss_rate, log_beta, data):
    values, total, beta = np.zeros(2), 0.0, np.exp(log_beta)
    up, down = 1 / (1 + np.exp(-gain_rate)), 1 / (1 + np.exp(-loss_rate))
    for trial in data:
        total -= np.logaddexp(0.0, beta * (values[1 - trial.choice] - values[trial.choice]))
        error = trial.reward - values[trial.choice]
        values[trial.choice] += (up if error >= 0 else down) * error
    return total


def learners(trials):
    def one(p, data):
        return learning(p.rate, p.rate, p.log_beta, data)

    def two(p, data):
        return learning(p.gain_rate, p.loss_rate, p.log_beta, data)

    return {
        name: gb.Study.from_likelihood(trials, function, dict.fromkeys(parameters, CBM_PRIOR))
        for name, function, parameters in [
            ("one rate", one, ["rate", "log_beta"]),
            ("two rates", two, TWO_RATES),
        ]
    }


def bandit(path):
    found = gb.compare_models(learners(path), random_seed=1, **OPTIONS)
    simple = found.attributions["one rate"].to_numpy() > 0.5
    print(found, found.populations.round(2), sep="\n")
    print(f"Rightly attributed: {simple[:10].sum()} of 10 and {(~simple[10:]).sum()} of 30")
    print(f"{time.process_time():.0f} CPU s")


def line(p, data):
    return -0.5 * np.sum((data.y - p.level - p.slope * data.x) ** 2)


def bend(p, data):
    return -0.5 * np.sum((data.y - p.level - p.slope * data.x - p.bend * data.square) ** 2)


def nested(seeds):
    """Each of 20 subjects has 20 points on a line or a parabola, with noise of SD 1."""
    x, priors = np.linspace(-1.5, 1.5, 20), {"level": (0, 1), "slope": (0, 1)}
    for truth in ("line", "bend"):
        frequencies = []
        for seed in range(int(seeds)):
            rng = np.random.default_rng(seed)
            values = rng.normal(0.5, 0.3, (20, 3)) * [1, 1, truth == "bend"]
            y = values @ [x**0, x, x**2] + rng.normal(size=(20, 20))
            points = pd.DataFrame({"subject": np.repeat(range(20), 20), "y": y.ravel()})
            points = points.assign(x=np.tile(x, 20), square=np.tile(x**2, 20))
            studies = {
                "line": gb.Study.from_likelihood(points, line, priors),
                "bend": gb.Study.from_likelihood(points, bend, priors | {"bend": (0, 1)}),
            }
            brief = {"draws": 150, "tune": 100, "chains": 2, "random_seed": seed}
            with warnings.catch_warnings(action="ignore", category=gb.ConvergenceWarning):
                found = gb.compare_models(studies, **brief, **OPTIONS)
            frequencies.append(found.table.at[truth, "frequency"])
        wins = np.sum(np.array(frequencies) > 0.5)
        print(f"{truth} leads in {wins} of {seeds}:", np.round(frequencies, 2))


def plain_model(trials):
    """A correlated Normal population, not centred, as a user of PyMC would write it."""
    trials = trials.assign(trial=trials.groupby("subject").cumcount())
    choices, rewards = (
        trials.pivot(index="trial", columns="subject", values=name).to_numpy()
        for name in ("choice", "reward")
    )

    def step(choice, reward, values, up, down):
        error = (reward - values) * pt.stack([1 - choice, choice])
        return values + pt.where(error >= 0, up, down) * error

    with pm.Model() as model:
        root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(1.5))
        scores = pm.Normal("scores", shape=(3, choices.shape[1]))
        theta = pm.Normal("mean", *CBM_PRIOR, shape=3)[:, None] + root @ scores
        pm.Deterministic("theta", theta)
        start = pt.zeros((2, choices.shape[1]))
        later = pytensor.scan(
            step,
            [pt.as_tensor(choices[:-1] * 1.0), pt.as_tensor(rewards[:-1] * 1.0)],
            [start],
            [pt.sigmoid(theta[0]), pt.sigmoid(theta[1])],
            return_updates=False,
        )
        values = pt.concatenate([start[None], later])
        logits = pt.exp(theta[2]) * (values[:, 1] - values[:, 0])
        pm.Bernoulli("choices", logit_p=logits, observed=choices)
    return model


def beside_nutpie(path):
    """Compiling is not timed."""
    import nutpie

    study = learners(path)["two rates"]
    with warnings.catch_warnings(action="ignore", category=gb.ConvergenceWarning):
        gb.fit(study, 1, draws=5, tune=5, chains=2, **OPTIONS)
    began = time.process_time()
    ess = gb.fit(study, 1, random_seed=1, **OPTIONS).diagnostics.min_ess
    print(f"groupbayes: ESS {ess:.0f} in {time.process_time() - began:.0f} CPU s")
    compiled = nutpie.compile_pymc_model(plain_model(pd.read_csv(path)))
    began = time.process_time()
    draws = nutpie.sample(compiled, chains=4, cores=1, seed=1, progress_bar=False)
    spent = time.process_time() - began
    table = az.summary(draws, var_names=["mean", "root_stds", "theta"], kind="diagnostics")
    print(f"nutpie: ESS {table[['ess_bulk', 'ess_tail']].min(axis=None):.0f} in {spent:.0f} CPU s")


if __name__ == "__main__":
    {"bandit": bandit, "nested": nested, "nutpie": beside_nutpie}[sys.argv[1]](sys.argv[2])
