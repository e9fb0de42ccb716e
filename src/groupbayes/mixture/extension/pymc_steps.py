"""The step methods that PyMC itself would choose for the new variables, given the held ones."""

from typing import Any

import numpy as np
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.step_methods.hmc import NUTS

_ACCEPTANCE = 0.99  # the held variables change the curvature from one step to the next


class _Held(BlockedStep):
    """Claims the held variables, so that PyMC gives them no step."""

    def __init__(self, vars: Any, **_: Any) -> None:
        self.vars = vars

    def step(self, point: Any) -> tuple[Any, list[Any]]:
        return point, []


class PymcSteps:
    """One chain at a time uses them."""

    def __init__(self, model: Any, free: list[str], start: dict[str, np.ndarray]) -> None:
        held = _Held([each for each in model.value_vars if each.name not in free], model=model)
        chosen = assign_step_methods(model, held)[1]
        steps = instantiate_steppers(
            model,
            [],
            chosen,
            step_kwargs={"nuts": {"target_accept": _ACCEPTANCE}} if NUTS in chosen else {},
            initial_point=start,
            compile_kwargs={"on_unused_input": "ignore"},
        )
        self._step = CompoundStep(steps if isinstance(steps, list) else [steps])
        self._untuned = self._step.sampling_state
        self._names, self.divergences = list(start), 0

    def begin(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Forget any earlier chain."""
        self._step.sampling_state = self._untuned
        self._step.setup_chain(rng, tune, draws)
        self._step.reset_tuning()

    def stop_tuning(self) -> None:
        self._step.stop_tuning()

    def step(self, point: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        point, stats = self._step.step({name: point[name] for name in self._names})
        self.divergences += sum(each.get("diverging", 0) for each in stats)
        return point
