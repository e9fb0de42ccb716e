"""TOML files, and the checks of their keys."""

import tomllib
from pathlib import Path
from typing import Any

from groupbayes.errors import InputError, listing

_MOST_BYTES = 10_000_000


def read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("it has over 10 MB. Check that it is the right file.")
        raw = path.read_bytes()
        return tomllib.loads(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not UTF-8. Save the file as UTF-8.") from None
    except (OSError, RecursionError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"cannot be read as TOML: {error}. Repair the file.") from None


def with_keys(where: str, table: Any, required: set[str], optional: set[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table; got {table!r}.")
    if unknown := sorted(table.keys() - required - optional):
        raise InputError(
            f"{where} has the unknown key {unknown[0]!r}. Use "
            f"{', '.join(sorted(required | optional))}."
        )
    if missing := sorted(required - table.keys()):
        raise InputError(f"{where} lacks {listing(missing)}. Add what is missing.")
    return table


def filled(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind) or (kind is not bool and not value):
        raise InputError(f"{name} must be written as {example}; got {value!r}.")
    return value


def words(name: str, value: Any, example: str) -> list[str]:
    return [filled(name, each, str, example) for each in filled(name, value, list, example)]
