"""Read the TOML file that specifies a simulated study."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from groupbayes.errors import (
    InputError,
    listing,
    positive_number,
    real_array,
    unique_names,
    whole_number,
)
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.dcm.network import Convention, Network, find_convention

_MOST_VALUES = 200_000_000  # subjects x input bins; a study of 1,000 hour-long runs needs a tenth


@dataclass(frozen=True, eq=False)
class Specification:
    network: Network
    convention: Convention
    inputs: np.ndarray  # (bin, input)
    tr: float
    dt: float
    te: float
    scans: int
    snr: float
    sizes: list[int]
    means: np.ndarray  # (cluster, connection)
    within_sd: np.ndarray  # (cluster,)


def find_specification(model: str | Path) -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds the models inside the package; a checkout holds them at its root.
    folder = package / "models" if (package / "models").is_dir() else package.parents[1] / "models"
    ready = {path.stem: path for path in sorted(folder.glob("*.toml"))}
    if isinstance(model, str) and model in ready:
        return ready[model]
    if Path(model).is_file():
        return Path(model)
    raise InputError(f"{model} is neither a TOML file nor a ready model: {', '.join(ready)}.")


def _fields(where: str, table: Any, required: set[str], optional: set[str]) -> dict[str, Any]:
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


def _filled(name: str, value: Any, kind: type, example: str) -> Any:
    if not isinstance(value, kind) or not value:
        raise InputError(f"{name} must be written as {example}; got {value!r}.")
    return value


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def _boxcar(name: str, table: Any, bins: int, dt: float) -> np.ndarray:
    """The share of each bin that the blocks cover, so that no brief event is lost."""
    table = _fields(f"input {name}", table, {"duration", "onset"}, {"period"})
    duration = positive_number(f"The duration of {name}", table["duration"])
    onsets = real_array(f"The onset of {name}", table["onset"]).ravel()
    if not onsets.size or not np.all((onsets >= 0) & (onsets < bins * dt)):
        raise InputError(
            f"The onset of {name} must lie from 0 to {bins * dt:g} s; got {table['onset']}."
        )
    if "period" in table:
        period = positive_number(f"The period of {name}", table["period"])
        if period < max(duration, dt):
            raise InputError(
                f"The period of {name} must be at least its duration and dt; got {period:g}."
            )
        onsets = np.concatenate([np.arange(onset, bins * dt, period) for onset in onsets])
    edges = np.arange(bins + 1) * dt
    return np.round(np.diff(sum(np.clip(edges - onset, 0, duration) for onset in onsets)) / dt, 9)


def _network(regions: tuple[str, ...], inputs: tuple[str, ...], named: set[str]) -> Network:
    """The network that has the named connections."""
    every = Network(regions, inputs, ())
    r, m = len(regions), len(inputs)
    masks = {
        eq.A: np.zeros((r, r, 1)),
        eq.B: np.zeros((r, r, m)),
        eq.C: np.zeros((r, m, 1)),
        eq.D: np.zeros((r, r, r)),
    }
    places = {
        every.name(kind, gate, target, source): (kind, (target, source, gate))
        for kind, mask in masks.items()
        for target, source, gate in np.ndindex(mask.shape)
    }
    for name in sorted(named):
        if name not in places:
            raise InputError(
                f"{name!r} is no connection among {listing(regions + inputs)}. Write it as "
                "A:from->to, B:input:from->to, C:input->region or D:region:from->to."
            )
        kind, place = places[name]
        masks[kind][place] = 1
    return Network.from_masks(masks[eq.A], masks[eq.B], masks[eq.C], masks[eq.D], regions, inputs)


def _parse(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not UTF-8. Save the file as UTF-8.") from None
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"cannot be read as TOML: {error}. Repair the file.") from None


def read_specification(path: Path) -> Specification:
    required = {"regions", "inputs", "clusters", "tr", "scans", "snr", "within_sd", "convention"}
    top = _fields("the file", _parse(path), required, {"dt", "te"})
    tr = positive_number("tr", top["tr"])
    dt = positive_number("dt", top.get("dt", tr / 16))
    scans = whole_number("scans", top["scans"], 4)
    regions = _filled("regions", top["regions"], list, '["V1", "V5"]')
    inputs = _filled("inputs", top["inputs"], dict, "[inputs.NAME] tables")
    clusters = [
        _fields(f"cluster {index}", table, {"subjects", "means"}, {"within_sd"})
        for index, table in enumerate(
            _filled("clusters", top["clusters"], list, "[[clusters]] tables"), 1
        )
    ]
    sizes = [whole_number("subjects", cluster["subjects"], 1) for cluster in clusters]
    bins = int(np.ceil(scans * tr / dt - 1e-9))
    if bins * sum(sizes) > _MOST_VALUES:
        raise InputError(
            f"{sum(sizes)} subjects with {bins} input bins each are too many. Raise dt or "
            "simulate fewer."
        )
    means = [
        _filled("means", cluster["means"], dict, "a [clusters.means] table") for cluster in clusters
    ]
    network = _network(
        unique_names("regions", regions, len(regions), ""), tuple(inputs), set().union(*means)
    )
    names = [network.name(*connection) for connection in network.connections]
    for index, table in enumerate(means, 1):
        _fields(f"cluster {index}", table, set(names), set())
    within_sd = np.array(
        [_number("within_sd", cluster.get("within_sd", top["within_sd"])) for cluster in clusters]
    )
    if np.any(within_sd < 0):
        raise InputError(f"within_sd must be zero or more; got {within_sd.min():g}.")
    return Specification(
        network=network,
        convention=find_convention(top["convention"]),
        inputs=np.column_stack([_boxcar(name, table, bins, dt) for name, table in inputs.items()]),
        tr=tr,
        dt=dt,
        te=positive_number("te", top.get("te", 0.04)),
        scans=scans,
        snr=positive_number("snr", top["snr"]),
        sizes=sizes,
        means=np.array([[_number(name, table[name]) for name in names] for table in means]),
        within_sd=within_sd,
    )
