"""Simulated data for the drug model and the learning model."""

import numpy as np
import pandas as pd
from scipy.special import expit


def concentration(time, dose, absorption, elimination, volume):
    curve = np.exp(-elimination * time) - np.exp(-absorption * time)
    return dose * absorption / (volume * (absorption - elimination)) * curve


def dosed(subjects, seed=0):
    rng, parts = np.random.default_rng(seed), []
    for n in range(subjects):
        time, dose = np.geomspace(0.3, 24, 9 + n % 3) * rng.uniform(0.8, 1.2), rng.uniform(3, 6)
        clean = concentration(time, dose, *np.exp(rng.normal([0.4, -2.5, -0.8], 0.2)))
        conc = rng.normal(clean, 0.5)
        parts.append(pd.DataFrame({"subject": f"s{n}", "time": time, "dose": dose, "conc": conc}))
    return pd.concat(parts, ignore_index=True)


def learners(subjects, trials=240, seed=0):
    """Slow and fast learners. The option that pays 80% of the time changes every 40 trials."""
    rng, groups, rows = np.random.default_rng(seed), np.arange(subjects) % 2, []
    for n, group in enumerate(groups):
        rate, sharpness = expit(rng.normal([-2, 0.7][group], 0.25)), np.exp(rng.normal(1.7, 0.2))
        values = np.zeros(2)
        for trial in range(trials):
            choice = int(rng.random() < expit(sharpness * (values[1] - values[0])))
            reward = float(rng.random() < (0.8 if choice == trial // 40 % 2 else 0.2))
            values[choice] += rate * (reward - values[choice])
            rows.append((f"s{n:02d}", choice, reward))
    return pd.DataFrame(rows, columns=["subject", "choice", "reward"]), groups
