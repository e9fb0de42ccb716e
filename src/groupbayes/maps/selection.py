"""Group model selection at every voxel, from the subjects' log-evidence maps."""

from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from joblib import cpu_count
from scipy.special import expit

from groupbayes.core.calls import public_call
from groupbayes.core.checkpoints import Checkpoint, seed_to_resume
from groupbayes.core.diagnostics import Diagnostics, as_json
from groupbayes.core.errors import (
    InputError,
    listing,
    naming,
    positive_number,
    unique_names,
    warn_doubtful,
    whole_number,
)
from groupbayes.core.execution import checked_executor, finished, progress_bars
from groupbayes.core.paths import without_shared_folder
from groupbayes.core.provenance import provenance
from groupbayes.core.results import Result
from groupbayes.core.seeds import root_seed
from groupbayes.core.text import is_subject_word
from groupbayes.images.grids import Grid, Image, Source, open_images
from groupbayes.images.stack import Stack
from groupbayes.maps.names import matched_models
from groupbayes.maps.voxel_selection import Selection, is_exact, select
from groupbayes.selection.space import make_space

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

_CHUNK_VALUES = 400_000
_MOST_VOXELS = 2048  # a chunk


class ModelMaps(Result):
    """Its methods return images like those given: of one model, or with a volume for each model."""

    @cached_property
    def _grid(self) -> Grid:
        return Grid.from_dataset(self._tree["grid"])

    @property
    def models(self) -> list[str]:
        """The models' names, in the order of the volumes."""
        return self.settings["models"]

    def _values(self, name: str) -> np.ndarray:
        return np.asarray(self._tree["selection"][name])

    def _image(self, values: np.ndarray, model: Any) -> Image:
        if model is not None and str(model) not in self.models:
            raise InputError(
                f"There is no model {model!r}. Choose among {listing(self.models, 20)}."
            )
        return self._grid.image(
            values if model is None else values[:, self.models.index(str(model))]
        )

    def _protected(self) -> np.ndarray:
        risk = expit(-self._values("log_bayes_factor"))[:, None]
        return (1 - risk) * self._values("exceedance") + risk / len(self.models)

    def frequency(self, model: Any = None) -> Image:
        """The posterior mean frequency in the population."""
        return self._image(self._values("frequency"), model)

    def exceedance(self, model: Any = None) -> Image:
        """The probability of being the most frequent model."""
        return self._image(self._values("exceedance"), model)

    def protected_exceedance(self, model: Any = None) -> Image:
        """The same, allowing that all models may be equally frequent."""
        return self._image(self._protected(), model)

    def omnibus_risk(self) -> Image:
        """The probability that all models are equally frequent."""
        return self._grid.image(expit(-self._values("log_bayes_factor")))

    def se(self) -> Image:
        """The largest Monte Carlo error among the voxel's exceedances and its risk."""
        return self._grid.image(self._values("se"))

    @property
    def table(self) -> pd.DataFrame:
        """For each model: its mean frequency, and the voxels where it is protected above 0.95."""
        columns = {
            "mean_frequency": np.nanmean(self._values("frequency"), axis=0),
            "voxels_won": np.sum(self._protected() > 0.95, axis=0),
        }
        return pd.DataFrame(columns, pd.Index(self.models, name="model"))

    def plot(self, *, ax: "Place" = None) -> "Figure":
        """The protected exceedance of the models that win most voxels."""
        from groupbayes.plots.brain_plots import plot_model_maps

        return plot_model_maps(self, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        errors = f"with Monte Carlo errors of at most {np.nanmax(self._values('se')):.2g}"
        return [
            f"Comparison of {self.settings['subjects']} subjects and {len(self.models)} models at "
            f"{len(self._grid.voxels):,} voxels, "
            f"{'by the exact sum' if self.settings['method'] == 'exact' else errors}.",
            self.table.round(3),
            *self.settings.get("notes", []),
            *self.diagnostics.problems,
        ]


def _by_model(images: Any) -> tuple[dict[str, list[Source]], str]:
    """Each model's images, in one order of subjects, and a note on how they were matched."""
    paired = not isinstance(images, Mapping)
    if isinstance(images, list | tuple | np.ndarray) and all(
        isinstance(row, list | tuple | np.ndarray) for row in images
    ):
        if len(set(map(len, images))) > 1:
            raise InputError(
                "The rows, one for each subject, differ in length. Give each every model."
            )
        images = {f"m{k + 1}": column for k, column in enumerate(zip(*images, strict=True))}
    if not isinstance(images, Mapping | pd.DataFrame):
        raise InputError(
            'Map each model to its subjects\' images, as in {"a": "*/a.nii", "b": "*/b.nii"}, '
            "or give a table of them, subject x model."
        )
    given = [(name, each) for name, each in images.items() if not is_subject_word(name)]
    names = unique_names("The models", [name for name, _ in given], len(given), "")
    if len(names) < 2:
        raise InputError(f"Give at least two models; got {len(names)}.")
    found = {
        name: naming(f"Model {name}", open_images, each)
        for name, (_, each) in zip(names, given, strict=True)
    }
    found, note = matched_models(found, paired)
    counts = {name: sum(each.volumes for each in sources) for name, sources in found.items()}
    if odd := [name for name in names if counts[name] != counts[names[0]]]:
        raise InputError(
            f"Model {odd[0]} has {counts[odd[0]]} images and model {names[0]} has "
            f"{counts[names[0]]}. Give every model the same subjects, in the same order."
        )
    return found, note


def _as_tree(found: Selection) -> xr.DataTree:
    dims = ("voxel", "model")
    return xr.DataTree(
        xr.Dataset({name: (dims[: each.ndim], each) for name, each in found._asdict().items()})
    )


def _problems(errors: np.ndarray, target_se: float) -> Diagnostics:
    problems = []
    if rough := int(np.sum(errors > target_se)):
        problems.append(
            f"At {rough} voxels the Monte Carlo error is above {target_se:g}, and up to "
            f"{np.nanmax(errors):.2g}; se() maps it. Use compare_models for those that matter."
        )
    if lost := int(np.isnan(errors).sum()):
        problems.append(f"At {lost} voxels a subject has every model ruled out. They are NaN.")
    return Diagnostics(not rough, np.nan, np.nan, problems)


@public_call
def compare_model_maps(
    images: Any,
    *,
    mask: Any = None,
    keep_zeros: bool = False,
    prior: Any = 1.0,
    target_se: float = 0.01,
    cores: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> ModelMaps:
    """Random-effects model selection at every voxel, with the true posterior.

    Parameters
    ----------
    images : mapping from each model to its images, or a table of them, subject x model
        Log-evidence maps. A model's images are a pattern, a list or a 4D image. Subjects are
        matched by the names in the paths, and taken in order where there are none.
    mask : image, optional
    keep_zeros : bool
        Count zeros as data, also where they look like the outside of a subject's mask.
    prior : number, list or mapping by model
        The Dirichlet counts.
    target_se : float
        Each voxel is sampled until its exceedances and its risk are this precise.
    cores, random_seed, progressbar
        As in `pm.sample`. The result does not depend on `cores`.
    executor : concurrent.futures.Executor, optional
        Runs the chunks of voxels.
    checkpoint : path, optional
        A folder that keeps finished chunks. The same call resumes from it.

    Returns
    -------
    ModelMaps

    Examples
    --------
    Eight subjects favour model a in the first voxel, and b in the second. For files, give
    patterns such as {"a": "sub-*/a.nii", "b": "sub-*/b.nii"}.

    >>> import nibabel as nib
    >>> import numpy as np
    >>> a = np.repeat([-10.5, -20.5], 8).reshape(2, 1, 1, 8)
    >>> images = {"a": nib.Nifti1Image(a, np.eye(4)), "b": nib.Nifti1Image(a[::-1], np.eye(4))}
    >>> maps = compare_model_maps(images, cores=1, progressbar=False)
    >>> maps.protected_exceedance("a").get_fdata().ravel().round(2).tolist()
    [0.98, 0.02]
    """
    target_se, executor = positive_number("target_se", target_se), checked_executor(executor)
    cores = cpu_count() if cores is None else whole_number("cores", cores, 1)
    seed, (sources, note) = root_seed(seed_to_resume(checkpoint, random_seed)), _by_model(images)
    every = [each for own in sources.values() for each in own]
    counts = make_space(pd.Index(list(sources), name="model"), None, prior).prior
    with (
        progress_bars(progressbar) as bars,
        closing(Stack(every, mask, keep_zeros, len(sources))) as stack,
        ThreadPoolExecutor(cores) as threads,
    ):
        subjects, size = (
            stack.volumes // len(sources),
            int(np.clip(_CHUNK_VALUES // stack.volumes, 64, _MOST_VOXELS)),
        )
        settings = {
            "models": list(sources),
            "subjects": subjects,
            "prior": counts.tolist(),
            "method": "exact" if is_exact(subjects, len(sources)) else "sampled",
            "target_se": target_se,
            "random_seed": seed,
        }
        store = Checkpoint(checkpoint, lambda: settings | {"data": stack.digest})
        pieces = [store.get(f"chunk{index}") for index in range(-(-len(stack.grid.voxels) // size))]
        missing = [index for index, piece in enumerate(pieces) if piece is None]
        tasks = (
            (chunk.reshape(len(chunk), len(sources), subjects).mT, counts, target_se, seed, index)
            for index, chunk in enumerate(stack.chunks(size))
            if pieces[index] is None
        )
        task = bars.add_task(f"Models at {len(stack.grid.voxels):,} voxels", total=len(missing))
        for place, found in finished(select, tasks, executor or threads):
            pieces[missing[place]] = store.put(f"chunk{missing[place]}", _as_tree(found))
            bars.advance(task)
    joined = xr.concat([piece.to_dataset() for piece in pieces if piece is not None], "voxel")
    checks = _problems(joined["se"].values, target_se)
    checks.problems.extend(stack.problems())
    tree = xr.DataTree.from_dict({"grid": stack.grid.to_dataset(), "selection": joined})
    short = iter(without_shared_folder([each.name for each in every]))
    files = {name: [next(short) for _ in own] for name, own in sources.items()}
    tree.attrs = provenance(
        "ModelMaps", settings | {"images": files, "notes": [note, *stack.notes()]}
    ) | {"diagnostics": as_json(checks)}
    warn_doubtful(checks.problems)
    return ModelMaps(tree)
