"""Steer a learned number of clusters during tuning, so that no subgroup is missed."""

from groupbayes.mixture.model.state import Population
from groupbayes.mixture.moves.telescoping import occupied

# A number of clusters that is learned starts at 2. It is held, and grows after these shares of the
# tuning, because spare clusters merge far more readily than missing ones appear.
_GROWTH = (0.08, 0.12, 0.16, 0.2)
# A common factor would hide clusters that lie along it, so factors wait until those are found. The
# count is then free for a while, to shed slices, and held again with spare clusters, which can find
# what the correlations hid.
FACTORS_WAIT, _SECOND_HOLD, _SPARE = 0.25, (0.4, 0.55), 2


def held_count(population: Population, drawn: int, tune: int) -> int | None:
    """The fewest clusters that this draw should hold, or None if their number is free."""
    share, (start, end) = drawn / max(tune, 1), (int(each * tune) for each in _SECOND_HOLD)
    if share <= FACTORS_WAIT:
        return 2 + sum(share > each for each in _GROWTH)
    if start < drawn <= end:
        return occupied(population) + _SPARE if drawn == start + 1 else 0
    return None
