"""Kernels that are made of kernels."""

from dataclasses import replace

from groupbayes.mixture.kernels.protocol import Info, Kernel, merged, metropolis
from groupbayes.mixture.model.state import State
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream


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

    Its odds are then the change in the correction (Liu 2001, surrogate transitions).
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def step(self, state: State, target: Target, rng: Stream) -> Info:
        if not target.solves and target.joint is None:
            return self.kernel.step(state, target, rng)
        proposal = replace(state)  # the kernel replaces arrays, and writes into none
        info = self.kernel.step(proposal, target, rng)
        if proposal.position is state.position:
            return info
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
