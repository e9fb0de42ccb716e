"""The drug model against plain PyMC, for posterior and speed: theophylline.py Theoph.csv."""

import sys
import timeit

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.ode import DifferentialEquation

import groupbayes as gb


def closed_form_model(data, priors):
    """The hierarchy of `fit` with K = 1 and its default prior, written out and not centred."""
    who, (mean, sd) = pd.factorize(data["Subject"])[0], priors[["mean", "sd"]].to_numpy().T
    with pm.Model() as model:
        within_sd = pm.HalfNormal("within_sd", 0.3 * sd[:3])
        unit = pm.Wishart("unit", 12, scale_chol=np.eye(3) / 12**0.5)
        root = within_sd[:, None] * pt.linalg.cholesky(pt.linalg.inv(unit))
        centre = pm.Deterministic(
            "cluster_mean", mean[:3] + root @ pm.Normal("a", 0, 10**0.5, shape=3)
        )
        logs = centre + pm.Normal("b", shape=(12, 3)) @ root.T
        noise = pm.Normal("noise", mean[3], sd[3], shape=(12, 1))
        theta = pm.Deterministic("theta", pt.concatenate([logs, noise], axis=1))
        up, down, volume, noise_sd = (pt.exp(theta[who, column]) for column in range(4))
        curve = pt.exp(-down * data["Time"].values) - pt.exp(-up * data["Time"].values)
        level = data["Dose"].values * up / (volume * (up - down)) * curve
        pm.Normal("conc", level, noise_sd, observed=data["conc"].values)
    return model


def agreement(study, data):
    options = {"random_seed": 1, "progressbar": False}
    fit = gb.fit(study, 1, **options)
    start = {"a": np.zeros(3), "b": np.zeros((12, 3))}
    model = closed_form_model(data, study.priors)
    plain = pm.sample(2000, chains=4, model=model, initvals=start, target_accept=0.95, **options)
    names = ["cluster_mean", "within_sd", "theta"]
    ours, theirs = (
        az.summary(each, var_names=names, round_to="none").astype(float)
        for each in (fit.idata, plain)
    )
    gaps = ours["mean"].values - theirs["mean"].values
    z = gaps / np.hypot(ours["mcse_mean"].values, theirs["mcse_mean"].values)
    ratios = ours["sd"].values / theirs["sd"].values
    print(fit, f"NUTS: largest R-hat {theirs['r_hat'].max():.3f}", sep="\n")
    print(f"{len(z)} means differ by at most {np.max(np.abs(gaps) / theirs['sd'].values):.3f} SD")
    print(f"or {np.abs(z).max():.1f} MCSE. SD ratios are {ratios.min():.2f} to {ratios.max():.2f}.")


def speed(study, data):
    def rhs(x, t, p):
        return [-p[0] * x[0], p[0] * x[0] - p[1] * x[1]]

    theta, total = pt.matrix(), 0
    for n, (_, own) in enumerate(data.groupby("Subject", sort=False)):
        ode = DifferentialEquation(rhs, own["Time"].values, n_states=2, n_theta=2, t0=-1e-12)
        up, down, volume, noise_sd = (pt.exp(theta[n, column]) for column in range(4))
        level = ode(y0=[own["Dose"].iloc[0], 0.0], theta=[up, down])[:, 1] / volume
        total += pm.logp(pm.Normal.dist(level, noise_sd), own["conc"].values).sum()
    theirs = pytensor.function([theta], [total, pt.grad(total, theta)], mode="CVM")
    point = np.tile(study.priors["mean"], (12, 1))
    ours = study._subjects.gradient
    gap = np.abs(ours(point)[1] - theirs(point)[1]).max() / np.abs(ours(point)[1]).max()
    fast, slow = (min(timeit.repeat(lambda f=f: f(point), number=3)) / 3 for f in (ours, theirs))
    print(
        f"Value and gradient: {fast * 1e3:.2f} ms against {slow * 1e3:.0f} ms, {slow / fast:.0f}x"
    )
    print(f"The gradients differ by {gap:.0e} of the largest.")


if __name__ == "__main__":
    given = gb.ready_model("drug").study(sys.argv[1]), pd.read_csv(sys.argv[1])
    agreement(*given)
    speed(*given)
