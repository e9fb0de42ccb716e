"""Read the TOML file that specifies a simulated study."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from groupbayes.core.errors import (
    InputError,
    positive_number,
    real_array,
    suggestion,
    unique_names,
    whole_number,
)
from groupbayes.core.paths import refuse_placeholder
from groupbayes.subjects.dcm.network import Convention, Network, find_convention
from groupbayes.tables.toml import filled, with_keys

_MOST_VALUES = 200_000_000  # subjects x input bins; a study of 1,000 hour-long runs needs a tenth


class Clusters(NamedTuple):
    network: Network
    sizes: list[int]
    means: np.ndarray  # (cluster, connection)
    within_sd: np.ndarray  # (cluster,)

    @property
    def labels(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)


@dataclass(frozen=True, eq=False)
class Specification:
    clusters: Clusters
    convention: Convention
    inputs: np.ndarray  # (bin, input)
    tr: float
    dt: float
    te: float
    scans: int
    snr: float
    autocorrelation: float  # of the noise, from one scan to the next


def models_folder() -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds the models inside the package; a checkout holds them at its root.
    return package / "models" if (package / "models").is_dir() else package.parents[1] / "models"


def is_resting(top: dict[str, Any]) -> bool:
    return filled("resting", top.get("resting", False), bool, "true or false")


def find_specification(model: str | Path) -> Path:
    ready = {path.stem: path for path in sorted(models_folder().glob("*.toml"))}
    if isinstance(model, str) and model in ready:
        return ready[model]
    if Path(model).is_file():
        return Path(model)
    refuse_placeholder(Path(model))
    raise InputError(
        f"{model} is neither a TOML file nor a ready model: {', '.join(ready)}."
        + suggestion(model, ready)
    )


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not np.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return float(value)


def _boxcar(name: str, table: Any, bins: int, dt: float) -> np.ndarray:
    """The share of each bin that the blocks cover, so that no brief event is lost."""
    table = with_keys(f"input {name}", table, {"duration", "onset"}, {"period"})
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


def read_clusters(top: dict[str, Any], inputs: tuple[str, ...]) -> Clusters:
    regions = filled("regions", top["regions"], list, '["V1", "V5"]')
    clusters = [
        with_keys(f"cluster {index}", table, {"subjects", "means"}, {"within_sd"})
        for index, table in enumerate(
            filled("clusters", top["clusters"], list, "[[clusters]] tables"), 1
        )
    ]
    sizes = [whole_number("subjects", cluster["subjects"], 1) for cluster in clusters]
    means = [
        filled("means", cluster["means"], dict, "a [clusters.means] table") for cluster in clusters
    ]
    network = Network.from_names(
        unique_names("regions", regions, len(regions), ""), inputs, set().union(*means)
    )
    names = [network.name(*connection) for connection in network.connections]
    for index, table in enumerate(means, 1):
        with_keys(f"cluster {index}", table, set(names), set())
    within_sd = np.array(
        [_number("within_sd", cluster.get("within_sd", top["within_sd"])) for cluster in clusters]
    )
    if np.any(within_sd < 0):
        raise InputError(f"within_sd must be zero or more; got {within_sd.min():g}.")
    values = np.array([[_number(name, table[name]) for name in names] for table in means])
    return Clusters(network, sizes, values, within_sd)


def task_specification(top: dict[str, Any]) -> Specification:
    required = {"regions", "inputs", "clusters", "tr", "scans", "snr", "within_sd", "convention"}
    with_keys("the file", top, required, {"dt", "te", "autocorrelation", "resting"})
    tr = positive_number("tr", top["tr"])
    dt = positive_number("dt", top.get("dt", tr / 16))
    scans = whole_number("scans", top["scans"], 4)
    inputs = filled("inputs", top["inputs"], dict, "[inputs.NAME] tables")
    clusters, bins = read_clusters(top, tuple(inputs)), int(np.ceil(scans * tr / dt - 1e-9))
    if bins * sum(clusters.sizes) > _MOST_VALUES:
        raise InputError(
            f"{sum(clusters.sizes)} subjects with {bins} input bins each are too many. Raise dt "
            "or simulate fewer."
        )
    autocorrelation = _number("autocorrelation", top.get("autocorrelation", 0.0))
    if not -1 < autocorrelation < 1:
        raise InputError(f"autocorrelation must lie between -1 and 1; got {autocorrelation:g}.")
    return Specification(
        clusters=clusters,
        convention=find_convention(top["convention"]),
        inputs=np.column_stack([_boxcar(name, table, bins, dt) for name, table in inputs.items()]),
        tr=tr,
        dt=dt,
        te=positive_number("te", top.get("te", 0.04)),
        scans=scans,
        snr=positive_number("snr", top["snr"]),
        autocorrelation=autocorrelation,
    )
