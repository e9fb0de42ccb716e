"""Public studies, fetched from their authors. The package holds none of their data."""

import csv
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pooch

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, listing, naming
from groupbayes.core.paths import refuse_placeholder
from groupbayes.io.mat import read_variables, texts
from groupbayes.io.studies import read_study
from groupbayes.subjects.study import Study
from groupbayes.tables.cells import existing_file

__all__ = ["adhd_rest", "laterality"]

_REPOSITORY = "pzeidman/dcm-peb-example"
_SERVER = "https://raw.githubusercontent.com"
_LISTING = Path(__file__).with_name("laterality_files.csv")
_CACHE_VARIABLE = "GROUPBAYES_DATA"
_DESIGN = "design_matrix.mat"
_REST_REPOSITORY = "mdschirmer/2019_CNI_TrainingRelease"
_REST_COMMIT = "80cac6d92d5ea40a019444e2a1af76682bf757f3"
_PHENOTYPES = "SupportingInfo/phenotypic_training.csv"
_PARCELS = {"PCC": [58, 174], "mPFC": [22, 109], "LIPC": [2, 82], "RIPC": [166]}  # Craddock's 200
_REST_COLUMNS = {"DX": "diagnosis", "Age": "age", "Sex": "sex", "WISC_FSIQ": "wisc_fsiq"}
_REST_TR = 2.5


class _File(NamedTuple):
    path: str  # in the repository
    commit: str
    sha256: str
    repository: str = _REPOSITORY

    @property
    def name(self) -> str:
        """Its place in the cache, where the subjects' folders are at the top."""
        return self.path.removeprefix("GLM/")

    @property
    def url(self) -> str:
        return f"{_SERVER}/{self.repository}/{self.commit}/{self.path}"

    def is_at(self, path: Path) -> bool:
        """Without a checksum, the commit alone pins the file."""
        return os.path.isfile(path) and self.sha256 in ("", pooch.file_hash(str(path)))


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

    instead = f"Try again later, or copy {file.repository} from GitHub and pass its folder as path."
    try:
        pooch.retrieve(
            file.url, f"sha256:{file.sha256}" if file.sha256 else None, file.name, folder
        )
    except RequestException as error:
        reply = error.response
        why = "there is no connection" if reply is None else f"the reply was {reply.status_code}"
        raise InputError(f"{file.url} cannot be downloaded: {why}. {instead}") from error
    except ValueError as error:
        raise InputError(
            f"{file.url} arrived with the wrong checksum, and was discarded. A proxy or a login "
            f"page may have replaced it. {instead}"
        ) from error


def _cached(files: list[_File], study: str) -> dict[str, Path]:
    cache = os.environ.get(_CACHE_VARIABLE) or pooch.os_cache("groupbayes")
    folder = Path(cache).expanduser() / study
    log = pooch.get_logger()
    was_disabled = log.disabled
    try:
        if wanted := [file for file in files if not file.is_at(folder / file.name)]:
            log.info("Downloading %d files of %s to %s.", len(wanted), files[0].repository, folder)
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
        paths = _cached(_pinned(), "laterality")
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


def _network_series(path: Path) -> pd.DataFrame:
    """From a table of parcel x scan."""
    try:
        parcels = np.loadtxt(path, delimiter=",", ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Delete or restore it.") from error
    if len(parcels) != 200:
        raise InputError(f"{path} is not the published table of 200 parcels. Delete or restore it.")
    return pd.DataFrame(
        {name: parcels[np.array(own) - 1].mean(0) for name, own in _PARCELS.items()}
    )


@public_call
def adhd_rest(path: str | os.PathLike[str] | None = None) -> tuple[Study, pd.DataFrame]:
    """Resting series of 200 children with and without ADHD (Schirmer et al. 2021).

    They are the training set of the CNI challenge of 2019. The four regions of the default network
    are our means of Craddock's parcels. The first call downloads the parcels' series from the
    GitHub repository mdschirmer/2019_CNI_TrainingRelease, at a fixed commit, and keeps them as
    `laterality` does.

    Parameters
    ----------
    path : folder, optional
        A clone of that repository, to use without any download.

    Returns
    -------
    study : Study
        A spectral DCM in which every region reaches every other.
    covariates : DataFrame
        diagnosis, age, sex and wisc_fsiq of each child.

    Examples
    --------
    >>> study, covariates = adhd_rest()  # doctest: +SKIP
    """

    def found(names: list[str]) -> list[Path]:
        if path is not None:
            return [existing_file(Path(path).expanduser() / name) for name in names]
        files = [_File(name, _REST_COMMIT, "", _REST_REPOSITORY) for name in names]
        return list(_cached(files, "adhd-rest").values())

    table = pd.read_csv(*found([_PHENOTYPES]), index_col=0).rename_axis("subject")
    if not {*_REST_COLUMNS} <= {*table} or not table.index.str.fullmatch(r"sub-\d+").all():
        raise InputError(
            f"{found([_PHENOTYPES])[0]} is not the published table. Delete or restore it."
        )
    paths = found([f"Training/{name}/timeseries_cc200.csv" for name in table.index])
    series = dict(zip(table.index, map(_network_series, paths), strict=True))
    return Study.from_rest(series, tr=_REST_TR), table[list(_REST_COLUMNS)].rename(
        columns=_REST_COLUMNS
    )
