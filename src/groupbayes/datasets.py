"""Public studies, fetched from their authors. The package holds only their checksums."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pooch

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, listing, naming
from groupbayes.core.paths import refuse_placeholder
from groupbayes.io.mat import read_variables, texts
from groupbayes.io.studies import read_study
from groupbayes.subjects.study import Study

__all__ = ["laterality"]

_REPOSITORY = "pzeidman/dcm-peb-example"
_SERVER = "https://raw.githubusercontent.com"
_LISTING = Path(__file__).with_name("laterality_files.csv")
_CACHE_VARIABLE = "GROUPBAYES_DATA"
_DESIGN = "design_matrix.mat"


class _File(NamedTuple):
    path: str  # in the repository
    commit: str
    sha256: str

    @property
    def name(self) -> str:
        """Its place in the cache, where the subjects' folders are at the top."""
        return self.path.removeprefix("GLM/")

    @property
    def url(self) -> str:
        return f"{_SERVER}/{_REPOSITORY}/{self.commit}/{self.path}"

    def is_at(self, path: Path) -> bool:
        return os.path.isfile(path) and pooch.file_hash(str(path)) == self.sha256


def _pinned() -> list[_File]:
    with _LISTING.open(encoding="ascii") as lines:
        return [_File(**row) for row in csv.DictReader(lines)]


def _restoring(file: _File) -> str:
    return f"In a clone of {_REPOSITORY}, run `git checkout {file.commit[:12]} -- {file.path}`."


def _local(files: list[_File], folder: Path) -> dict[str, Path]:
    if not os.path.isdir(folder):
        raise InputError(
            f"{folder} is not a folder. Give the one that holds {_DESIGN}, or leave out path to "
            "download the study."
        )
    paths = {
        file.name: folder / (file.path if os.path.lexists(folder / file.path) else file.name)
        for file in files
    }
    for path in paths.values():
        refuse_placeholder(path)
    if absent := [file for file in files if not os.path.isfile(paths[file.name])]:
        raise InputError(
            f"{folder} lacks {listing([file.name for file in absent], 3)}. The subjects' folders "
            f"belong there or under GLM. {_restoring(absent[0])} Or leave out path to download "
            "the study."
        )
    for file in files:
        if not file.is_at(paths[file.name]):
            raise InputError(
                f"{paths[file.name]} is not the published file: its checksum differs. "
                f"{_restoring(file)} To use files that you changed, call gb.read_study."
            )
    return paths


def _download(file: _File, folder: Path) -> None:
    from requests import RequestException

    instead = f"Try again later, or copy {_REPOSITORY} from GitHub and pass its folder as path."
    try:
        pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, folder)
    except RequestException as error:
        reply = error.response
        why = "there is no connection" if reply is None else f"the reply was {reply.status_code}"
        raise InputError(f"{file.url} cannot be downloaded: {why}. {instead}") from error
    except ValueError as error:
        raise InputError(
            f"{file.url} arrived with the wrong checksum, and was discarded. A proxy or a login "
            f"page may have replaced it. {instead}"
        ) from error


def _cached(files: list[_File]) -> dict[str, Path]:
    cache = os.environ.get(_CACHE_VARIABLE) or pooch.os_cache("groupbayes")
    folder = Path(cache).expanduser() / "laterality"
    log = pooch.get_logger()
    was_disabled = log.disabled
    try:
        if wanted := [file for file in files if not file.is_at(folder / file.name)]:
            log.info("Downloading %d files of %s to %s.", len(wanted), _REPOSITORY, folder)
        log.disabled = True  # it would add a line for each file
        for file in wanted:
            _download(file, folder)
    except OSError as error:
        raise InputError(
            f"The study cannot be kept in {folder} ({error}). Set the environment variable "
            f"{_CACHE_VARIABLE} to a folder that you can write to."
        ) from error
    finally:
        log.disabled = was_disabled
    return {file.name: folder / file.name for file in files}


@public_call
def laterality(path: str | os.PathLike[str] | None = None) -> tuple[Study, pd.DataFrame]:
    """The study of language lateralisation in the PEB tutorial of Zeidman et al. (2019).

    It has 60 subjects, four frontal regions and three inputs. The first call downloads 23 MB
    from the GitHub repository pzeidman/dcm-peb-example, at fixed commits. The files are kept in
    your cache folder, or in the folder that the environment variable GROUPBAYES_DATA names, and
    later calls need no network. Every call verifies their checksums.

    Parameters
    ----------
    path : folder, optional
        A local copy, to use without any download: a clone of that repository, or a folder with
        `design_matrix.mat` and `sub-01/DCM_full.mat` to `sub-60/DCM_full.mat`.

    Returns
    -------
    study : Study
        The series and the full DCM of the subjects sub-01 to sub-60.
    covariates : DataFrame
        LI (the laterality index), Handedness, Gender and Age of each subject, centred as the
        authors give them.

    Examples
    --------
    >>> study, covariates = laterality()  # doctest: +SKIP
    """
    if path is None:
        paths = _cached(_pinned())
    elif isinstance(path, str | os.PathLike):
        try:
            paths = _local(_pinned(), Path(path).expanduser())
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error}). Check its permissions.") from error
    else:
        raise InputError(f"path must be a folder, or None to download; got {path!r:.100}.")
    design_file = paths.pop(_DESIGN)
    design = naming(str(design_file), read_variables, design_file, ["X", "labels"])
    subjects = pd.Index([each.parent.name for each in paths.values()], name="subject")
    covariates = pd.DataFrame(design["X"], subjects, texts(design["labels"]))
    study = read_study(list(paths.values()), subjects=list(subjects))
    return study, covariates.drop(columns="Mean")
