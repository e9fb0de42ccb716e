"""`Study.quality`."""

from collections import Counter
from typing import Any

import pandas as pd

from groupbayes.core.errors import listing
from groupbayes.core.results import TableResult
from groupbayes.subjects.quality import LIMITS, quality_table
from groupbayes.subjects.study import Study


class Quality(TableResult):
    """A DataFrame by (subject, region): measures of the data, and flag, which is the reason or "".

    It also has the `save`, `plot` and `settings` of every result.
    """

    @property
    def flagged(self) -> dict[str, str]:
        """Each subject who has a flag, with the reasons. `Study.exclude` takes it."""
        found: dict[str, list[str]] = {}
        for (subject, region), flag in self.table["flag"].items():
            if flag:
                named = len(self.index.unique("region")) > 1
                found.setdefault(subject, []).append(f"{region}: {flag}" if named else flag)
        return {subject: "; ".join(reasons) for subject, reasons in found.items()}

    def plot(self, *, ax: Any = None) -> Any:
        """Each measure by region, with its limit."""
        from groupbayes.plots.table_plots import plot_quality

        return plot_quality(self, LIMITS, ax)

    def _findings(self) -> list[str]:
        table, counts = self.table, Counter[str]()
        for name, limit in LIMITS.items():
            if name in table:
                counts[limit.flag] = limit.broken(table[name]).groupby(level=0).any().sum()
        reasons = listing((f"{flag} ({count})" for flag, count in (+counts).most_common()), 9)
        total = len(table.index.unique("subject"))
        if not reasons:
            return [f"The checks of quality flag none of the {total} subjects."]
        return [f"The checks of quality flag {len(self.flagged)} of {total} subjects: {reasons}."]

    def _summary(self) -> list[str | pd.DataFrame]:
        flagged = self.table[self.table["flag"] != ""]
        shown: list[str | pd.DataFrame] = [flagged.head(20).round(3)] if len(flagged) else []
        return [
            *self._findings(),
            *shown,
            *["The result itself has every row."] * (len(flagged) > 20),
        ]


def quality_of(study: Study) -> Quality:
    limits = {name: each.value for name, each in LIMITS.items()}
    table = quality_table(study._subjects, study._parameters)
    return Quality.of(table, {"limits": {name: limits[name] for name in limits if name in table}})
