"""One oral dose, absorbed from the gut into one compartment and cleared from there.

The data need the columns subject, time, dose and conc. The priors suit hours, mg/kg and mg/L.
"""

from math import exp
from typing import Any

import groupbayes as gb

PRIORS = {"log_absorption": (0.5, 1.0), "log_elimination": (-2.5, 0.7), "log_volume": (-0.7, 0.7)}


def initial(p: Any, c: Any) -> tuple[float, float]:
    return c.dose, 0.0


def rhs(t: float, x: Any, p: Any, c: Any) -> tuple[float, float]:
    absorbed = exp(p.log_absorption) * x[0]
    return -absorbed, absorbed - exp(p.log_elimination) * x[1]


def observe(t: float, x: Any, p: Any, c: Any) -> float:
    return x[1] / exp(p.log_volume)


def study(data: Any) -> gb.Study:
    return gb.Study.from_ode(data, rhs, initial, observe, PRIORS, observed="conc", constants="dose")
