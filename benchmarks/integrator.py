"""The integrator's speed against scalar Euler at 0.125 s, and its error against SciPy.

Usage: python benchmarks/integrator.py
"""

import sys
import time
from pathlib import Path

import numpy as np
from scalar_euler import euler_bold

import groupbayes as gb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from builders import boxcar, random_model, study_of_model
from references import scipy_bold

ROUNDS = 40
NETWORKS = 100


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def speed():
    study, truth = gb.simulate("linear", random_seed=1)
    subjects, theta = study._subjects, truth.parameters.to_numpy()
    inputs = subjects.recordings[0].inputs
    arguments = [
        (
            np.array([[p[0], p[1]], [0, p[2]]]),
            np.diag(p[3:5]),
            0.64 * np.exp(p[5:7]),
            2 * np.exp(p[7:9]),
            np.exp(p[9:]),
        )
        for p in theta
    ]

    def euler():
        return np.array([euler_bold(*each, inputs, 0.125, 16, 0.04) for each in arguments])

    def ours():
        return subjects.predict(theta)

    gap = np.abs(euler() - ours()).max() / ours().std()
    # Taking turns exposes both to the same load on the machine.
    slow, fast = np.median([[seconds(euler), seconds(ours)] for _ in range(ROUNDS)], axis=0) / len(
        theta
    )
    print(
        f"A subject of `linear`: Euler {slow * 1e6:.0f} us, groupbayes {fast * 1e6:.1f} us, ratio "
        f"{slow / fast:.1f}"
    )
    print(f"Euler's largest error: {gap:.2f} of the signal's SD")


def accuracy():
    errors, rng = [], np.random.default_rng(0)
    inputs = np.hstack([boxcar(800, 200), boxcar(800, 126)])
    while len(errors) < NETWORKS:
        spm, nonlinear = rng.random(2) < 0.5
        model = random_model(rng, int(rng.integers(2, 5)), 2, spm, nonlinear)
        study, theta = study_of_model(
            model, 50, inputs, tr=2.0, dt=0.125, convention="spm" if spm else "raman"
        )
        predicted = study._subjects.predict(theta)[0]
        if np.isfinite(predicted).all():  # a stable network can still drive flow below zero
            exact = scipy_bold(
                model, inputs, 0.125, study._subjects.recordings[0].times, log_diagonal=spm
            )
            errors.append(np.max(np.abs(predicted - exact) / exact.std(axis=0)))
    print(
        f"Error on {NETWORKS} random networks, in signal SDs: median {np.median(errors):.1e}, "
        f"largest {max(errors):.1e}"
    )


if __name__ == "__main__":
    speed()
    accuracy()
