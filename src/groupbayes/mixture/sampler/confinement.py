"""A reversible step that is taken back when it leaves a set still keeps the posterior."""

from collections.abc import Callable

from groupbayes.mixture.model.state import State
from groupbayes.mixture.moves.info import MoveInfo


def confined(
    state: State, is_inside: Callable[[], bool], move: Callable[[], MoveInfo | None]
) -> MoveInfo:
    """`move` changes `state`, which must start inside the set."""
    before, info = state.copy(), move() or MoveInfo()
    if is_inside():
        return info
    state.population, state.e = before.population, before.e
    state.excess, state.modes = before.excess, before.modes
    return info._replace(accepted=0.0)
