"""Several tables of log evidence, matched by the names of their models or subjects."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from groupbayes.core.errors import InputError, listing, unique_names
from groupbayes.tables.evidence import evidence_table


def matched_tables(
    what: str, tables: Any, criterion: str | None, axes: tuple[str, ...]
) -> dict[str, pd.DataFrame]:
    """Checked tables, each in the first one's order along `axes`."""
    if not isinstance(tables, Mapping) or len(tables) < 2:
        raise InputError(
            f'Give at least two {what}s, as in {{"first": table, "second": table}}; got '
            f"{listing(tables) if isinstance(tables, Mapping) else type(tables).__name__}."
        )
    names, matched = unique_names(f"The {what}s", tables, len(tables), ""), dict[str, Any]()
    for name, given in zip(names, tables.values(), strict=True):
        try:
            table = evidence_table(given, criterion)
        except InputError as error:
            raise InputError(f"{what.capitalize()} {name}: {error}") from error
        first = matched.get(names[0], table)
        for axis in axes:
            wanted, found = getattr(first, axis), getattr(table, axis)
            if odd := [
                *wanted.difference(found, sort=False),
                *found.difference(wanted, sort=False),
            ]:
                raise InputError(
                    f"{what.capitalize()}s {names[0]} and {name} differ in {wanted.name} "
                    f"{listing(odd)}. Give every {what} the same {wanted.name}s, by the same names."
                )
            table = table.reindex(wanted, axis=axis)
        scores = [each.attrs.get("criterion", "log_evidence") for each in (first, table)]
        if scores[0] != scores[1]:
            raise InputError(
                f"{what.capitalize()} {names[0]} holds {scores[0]} and {name} holds {scores[1]}. "
                "Use one criterion for all."
            )
        matched[name] = table
    return matched
