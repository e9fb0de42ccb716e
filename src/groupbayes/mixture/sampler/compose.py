"""Kernels that are made of kernels."""

from dataclasses import replace

import numpy as np

from groupbayes.mixture.kernels.collapsed import CollapsedKernel
from groupbayes.mixture.kernels.protocol import Info, Kernel, Tuning, merged, metropolis
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.pins import pin, release
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream

_ROUGH = 5.0  # times the median subject's roughness


class Sequence:
    def __init__(self, *kernels: Kernel) -> None:
        self.kernels = kernels

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        info: Info = {}
        for kernel in self.kernels:
            info = merged(info, kernel.step(state, target, rng))
        return info

    def adapt(self) -> None:
        for kernel in self.kernels:
            kernel.adapt()


class Corrected:
    """A kernel that is reversible under the target's cheap part, as a proposal for the whole.

    Its odds are then the change in the correction (Liu 2001, surrogate transitions). A subject
    whose surrogate is far rougher than the others' would spoil those, so it is pinned.
    """

    def __init__(self, kernel: CollapsedKernel, tuning: Tuning) -> None:
        self.kernel, self._tuning = kernel, tuning

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if not self.kernel.applies(state, target) or not (target.solves or target.joint):
            return self.kernel.step(state, target, rng)
        proposal = replace(state)  # the kernel replaces arrays, and writes into none
        roughness = self._tuning.get("roughness", np.zeros(len(state.labels)))
        pinned = roughness > max(_ROUGH * np.median(roughness), 1.0)
        inner = pin(proposal, target, pinned) if pinned.any() else target
        info = self.kernel.step(proposal, inner, rng)
        if proposal.position is state.position:
            return info
        if pinned.any():
            release(proposal, inner, pinned)
        target.refresh(proposal)
        gains = target.log_corrections(proposal.excess) - target.log_corrections(state.excess)
        accepted = metropolis(
            gains.sum() + target.log_joint(proposal) - target.log_joint(state), rng
        )
        if accepted:
            state.become(proposal)
        return {
            name: own._replace(accepted=own.accepted * accepted, cost=own.cost + target.solve_cost)
            for name, own in info.items()
        }

    def adapt(self) -> None:
        self.kernel.adapt()
