"""What every result records about how it was made."""

import json
from importlib.metadata import version
from typing import Any

# Raise this when an earlier release would misread new files. Old files must still load.
FORMAT_VERSION = 3
_PACKAGES = ("groupbayes", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")


def versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


def provenance(kind: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Root attributes for a result's DataTree. netCDF holds no nesting, hence the JSON."""
    return {
        "groupbayes_result": kind,
        "groupbayes_format": FORMAT_VERSION,
        "settings": json.dumps(settings),
        "versions": json.dumps(versions()),
    }
