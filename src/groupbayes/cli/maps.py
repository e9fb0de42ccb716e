"""The command for maps."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import groupbayes as gb
from groupbayes.cli import options as shared

_EFFECT_MAPS = ("mean", "sd", "probability")
_MODEL_MAPS = ("frequency", "exceedance", "protected_exceedance", "omnibus_risk", "se")


def _row(text: str) -> Any:
    """A regressor's name, or weights."""
    try:
        return shared.numbers("--contrast", text)
    except gb.InputError:
        return text.strip()


def _contrasts(texts: list[str]) -> dict[str, list[Any]]:
    found = shared.named("--contrast", texts)
    if odd := [name for name in found if not re.fullmatch(r"\w[\w.-]*", name)]:
        raise gb.InputError(f"The contrast {odd[0]!r} names files. Use letters, digits, _ and -.")
    return {name: list(map(_row, text.split(";"))) for name, text in found.items()}


def _suffix(pattern: str) -> str:
    """The maps get the format of the images."""
    from groupbayes.images.grids import open_images

    return open_images(pattern)[0].suffix


def _glm(
    images: list[str], contrasts: dict[str, Any], output: Path, overwrite: bool, **options: Any
) -> None:
    from groupbayes.report.outputs import prepare, result_files, write_result

    threshold, suffix = options.pop("threshold"), _suffix(images[0])
    wanted = {
        f"{name}_{kind}{suffix}": (kind, rows)
        for name, rows in contrasts.items()
        for kind in ("log_bayes_factor", *_EFFECT_MAPS * (len(rows) == 1))
    }
    files = result_files("maps", ["prior"])
    prepare(output, [*files, f"log_evidence{suffix}", *wanted], overwrite)
    result = gb.fit_maps(images, **options)
    found = {f"log_evidence{suffix}": result.log_evidence()}
    for name, (kind, rows) in wanted.items():
        found[name] = getattr(result, kind)(rows, *[threshold] * (kind == "probability"))
    write_result(result, output, files, found, *list(contrasts.values())[:1])


def _models(models: dict[str, str], output: Path, overwrite: bool, **options: Any) -> None:
    from groupbayes.report.outputs import prepare, result_files, write_result

    suffix = _suffix(next(iter(models.values())))
    files, names = result_files("maps", ["models"]), [each + suffix for each in _MODEL_MAPS]
    prepare(output, files + names, overwrite)
    result = gb.compare_model_maps(models, **options)
    images = {name: getattr(result, name.removesuffix(suffix))() for name in names}
    write_result(result, output, files, images)


def maps(
    images: Annotated[
        list[str] | None, Argument(help="For a GLM: 3D images, a quoted pattern or a 4D image.")
    ] = None,
    design: Annotated[Path | None, Option(help="A table with a row for each image.")] = None,
    constant: Annotated[bool, Option(help="Whether the design must span a constant.")] = True,
    factor: Annotated[
        list[str] | None, Option(help="A numeric column that gets an indicator for each level.")
    ] = None,
    contrast: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=ROW;ROW",
            help="A row is a regressor's name, or a weight for each. Repeat it for more.",
        ),
    ] = None,
    threshold: Annotated[float, Option(help="The effect size for probability maps.")] = 0.0,
    ar_order: Annotated[int, Option(help="For a first level: the order of the AR noise.")] = 0,
    method: Annotated[
        str | None, Option(help="integrated (the default), or the paper's plug-in.")
    ] = None,
    covariance: Annotated[str, Option(help="exact or taylor.")] = "exact",
    model: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=PATTERN",
            help="For model selection, instead of a GLM: the subjects' log-evidence maps.",
        ),
    ] = None,
    prior: Annotated[str, Option(help="One Dirichlet count, or one for each model.")] = "1",
    mask: Annotated[Path | None, Option(help="Use only the voxels that are not zero.")] = None,
    keep_zeros: Annotated[
        bool, Option("--keep-zeros", help="Count the zeros outside a subject's mask as data.")
    ] = False,
    output: shared.Output = Path("groupbayes-maps"),
    cores: shared.Cores = None,
    checkpoint: shared.Checkpoint = None,
    scheduler: shared.Scheduler = None,
    random_seed: shared.Seed = None,
    progressbar: shared.Progressbar = True,
    overwrite: shared.Overwrite = False,
) -> None:
    """Map Bayes factors of a GLM, or the most frequent model."""
    for_glm = [images, design, factor, contrast, threshold, ar_order, method, covariance != "exact"]
    if any(for_glm) if model else not (images and design) or checkpoint or prior != "1":
        raise gb.InputError(
            "Give images and --design for a GLM, or --model for each model, but not the options of "
            "both. --prior and --checkpoint go with --model."
        )
    with shared.dask_executor(scheduler) as executor:
        both: dict[str, Any] = {"mask": mask, "executor": executor, "progressbar": progressbar}
        both["keep_zeros"] = keep_zeros
        if model:
            _models(
                shared.named("--model", model),
                output,
                overwrite,
                prior=shared.prior_counts(prior),
                cores=cores,
                checkpoint=checkpoint,
                random_seed=random_seed,
                **both,
            )
        else:
            _glm(
                images or [],
                _contrasts(contrast or []),
                output,
                overwrite,
                design=design,
                constant=constant,
                factors=factor or (),
                threshold=threshold,
                ar_order=ar_order,
                method=method,
                covariance=covariance,
                **both,
            )
