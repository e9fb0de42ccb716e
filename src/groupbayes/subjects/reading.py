"""What came with a study's files, and who has been left out since."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Reading(NamedTuple):
    doubts: tuple[str, ...] = ()  # the warnings, which every result repeats
    covariates: Path | None = None
    formula: str | None = None
    participants: Path | None = None  # it serves as covariates once a formula picks some columns
    extraction: Mapping[str, Any] | None = None  # how the series came from images
    excluded: tuple[tuple[str, str], ...] = ()  # subjects, each with the reason

    def table(self, has_formula: bool) -> Path | None:
        return self.covariates or (self.participants if has_formula else None)

    def settings(self) -> dict[str, Any]:
        """What a result records."""
        found = {"extraction": self.extraction, "excluded": dict(self.excluded)}
        return {name: each for name, each in found.items() if each}


def joined_reading(readings: Sequence[Reading]) -> Reading:
    return readings[0]._replace(
        doubts=tuple(doubt for each in readings for doubt in each.doubts),
        excluded=tuple(pair for each in readings for pair in each.excluded),
    )
