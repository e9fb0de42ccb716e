"""Write tables that spreadsheets open without running the users' text as formulas."""

from pathlib import Path
from typing import Any

import pandas as pd


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in tuple("\t\r")
    )
    return f"'{value}" if risky else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    # The byte-order mark tells Excel that the names are UTF-8.
    table.map(_as_text).rename(index=_as_text, columns=_as_text).to_csv(path, encoding="utf-8-sig")
