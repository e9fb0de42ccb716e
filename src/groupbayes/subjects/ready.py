"""The Python models under models/."""

from importlib.util import module_from_spec, spec_from_file_location
from typing import Any

from groupbayes.core.errors import InputError, suggestion
from groupbayes.subjects.specification import models_folder


def ready_model(name: str) -> Any:
    """The module "drug" or "learning", whose `study(data)` gives a `Study`, or "iowa".

    That has three models of the Iowa gambling task, which its `studies(trials)` gives by name.

    Each is short, and meant to be copied as the start of your own.

    Examples
    --------
    >>> study = ready_model("drug").study("Theoph.csv")  # doctest: +SKIP
    """
    ready = {path.stem: path for path in sorted(models_folder().glob("*.py"))}
    if name not in ready:
        raise InputError(
            f"The ready models are {', '.join(ready)}; got {name!r}.{suggestion(name, ready)}"
        )
    spec: Any = spec_from_file_location(f"groupbayes_model_{name}", ready[name])
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
