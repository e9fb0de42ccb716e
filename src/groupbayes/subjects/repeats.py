"""Join studies of the same subjects: as runs that share parameters, or as sessions that differ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from groupbayes.core.errors import InputError, listing, unique_names, warn_user
from groupbayes.core.labels import check_joinable
from groupbayes.subjects.estimates import GaussianSubjects
from groupbayes.subjects.linked import LinkedSubjects, Part
from groupbayes.subjects.protocol import Parameters, Subjects, change_name
from groupbayes.subjects.units import session_loadings

type Recorded = tuple[Subjects, Parameters]  # a study's subjects, and the priors in force


def _check_alike(parts: Mapping[str, Recorded], what: str) -> None:
    (first, (expected, priors)), *others = parts.items()
    for label, (subjects, own) in others:
        about, wanted = subjects.describe(), expected.describe()
        sides = {
            "has": [name for name in own.names if name not in priors.names],
            "lacks": [name for name in priors.names if name not in own.names],
        }
        faults = [f"{verb} {listing(names)}" for verb, names in sides.items() if names] or [
            f"has the {key} {about.get(key)}, not {wanted.get(key)}"
            for key in about | wanted
            if about.get(key) != wanted.get(key)
        ]
        if faults:
            raise InputError(
                f"Compared with {first}, {label} {' and '.join(faults)}. Give every {what} the "
                "same network and model."
            )


def _check_shared_subjects(parts: Mapping[str, Recorded], what: str) -> None:
    for label, (subjects, _) in parts.items():
        others = [name for key in parts if key != label for name in parts[key][0].names]
        if not set(subjects.names) & set(others):
            raise InputError(
                f"No subject of {label} ({listing(subjects.names, 3)}) is in another {what} "
                f"({listing(others, 3)}). Give a subject the same name in each, with subjects=."
            )


def _check_distinct(linked: LinkedSubjects, what: str) -> None:
    """Data show in the likelihood, whatever holds them. Choices and counts may repeat by chance."""
    priors, seen = linked.parameters, dict[tuple[int, bytes], str]()
    if linked.describe()["kind"] == "the user's likelihood":
        return
    for part in linked.parts:
        # The same values for a part's own parameters, wherever they lie among all.
        mean, sd = (
            each[part.matrix.argmax(axis=1)] for each in (priors.mean, priors.variance**0.5)
        )
        shifts = np.random.default_rng(0).normal(0, 0.1, (2, len(mean)))
        probes = [np.tile(mean + shift * sd, (len(part.owners), 1)) for shift in shifts]
        values = np.column_stack([part.subjects.log_likelihood(theta) for theta in probes])
        for n, own in zip(part.owners, values, strict=True):
            first = seen.setdefault((n, own.tobytes()), part.label)
            if first != part.label and np.isfinite(own).all():
                raise InputError(
                    f"{linked.names[n]} has the same data in {first} and in {part.label}. Give "
                    f"each {what} once."
                )


def _shared_priors(parts: Mapping[str, Recorded]) -> Parameters:
    """The first's. Defaults that came from the data are pooled, so that order does not matter."""
    (first, (subjects, priors)), *_ = parts.items()
    orders = [[own.names.index(name) for name in priors.names] for _, own in parts.values()]
    pairs = list(zip(parts.values(), orders, strict=True))
    means = np.array([own.mean[order] for (_, own), order in pairs])
    variances = np.array([own.variance[order] for (_, own), order in pairs])
    pooled = np.isin(priors.names, getattr(subjects, "noise_parameters", ())) | all(
        isinstance(each, GaussianSubjects) and own is each.parameters
        for each, own in parts.values()
    )
    alike = np.isclose(means, priors.mean, 0.01) & np.isclose(variances, priors.variance, 0.01, 0)
    for row, column in np.argwhere(~alike & ~pooled)[:1]:
        warn_user(
            f"{list(parts)[row]} has another prior for {priors.names[column]} than {first}, whose "
            "priors the study takes. Use with_priors on the joined study to change them."
        )
    return replace(
        priors,
        mean=np.where(pooled, means.mean(axis=0), priors.mean),
        variance=np.where(pooled, variances.mean(axis=0) + means.var(axis=0), priors.variance),
    )


def _checked(parts: Mapping[str, Recorded], what: str) -> Parameters:
    _check_alike(parts, what)
    _check_shared_subjects(parts, what)
    check_joinable({label: subjects.names for label, (subjects, _) in parts.items()}, what)
    return _shared_priors(parts)


def _selection(own: Sequence[str], names: Sequence[str]) -> np.ndarray:
    return np.equal.outer(np.array(own), np.array(names)).astype(float)


def _linked(
    parts: Mapping[str, Recorded],
    parameters: Parameters,
    matrices: Sequence[np.ndarray],
    sessions: Sequence[str] = (),
) -> LinkedSubjects:
    names = dict.fromkeys(name for subjects, _ in parts.values() for name in subjects.names)
    places = {name: n for n, name in enumerate(names)}
    joined = [
        Part(label, subjects, np.array([places[name] for name in subjects.names]), matrix)
        for (label, (subjects, _)), matrix in zip(parts.items(), matrices, strict=True)
    ]
    linked = LinkedSubjects(list(names), parameters, joined, sessions)
    # A factor of its own for each recording would make shared parameters mean different things.
    linked = linked.rescaled(linked.scalings())
    _check_distinct(linked, "session" if sessions else "run")
    return linked


def joined_runs(runs: Mapping[str, Recorded]) -> LinkedSubjects:
    """Parameters of the noise are repeated for each further run, as in log_noise_sd:run-2."""
    priors, labels = _checked(runs, "run"), list(runs)
    noise = getattr(runs[labels[0]][0], "noise_parameters", ())
    further = [(name, label) for label in labels[1:] for name in noise]
    names = (*priors.names, *(f"{name}:{label}" for name, label in further))
    rows = [*range(len(priors.names)), *(priors.names.index(name) for name, _ in further)]
    matrices = [
        _selection([f"{n}:{label}" if (n, label) in further else n for n in own.names], names)
        for label, (_, own) in runs.items()
    ]
    parameters = Parameters(names, priors.mean[rows], priors.variance[rows], priors.clustered[rows])
    return _linked(runs, parameters, matrices)


def joined_sessions(sessions: Mapping[str, Recorded]) -> LinkedSubjects:
    """The parameters are the mean over the sessions, then each later one's change from the first.

    With the mean as the level, no session is given a wider prior than another by coming later.
    """
    for label, (subjects, _) in sessions.items():
        if "sessions" in subjects.describe():
            raise InputError(f"{label} already has sessions. Give all of them in one call.")
    priors, labels, count = _checked(sessions, "session"), list(sessions), len(sessions)
    changes = [change_name(labels, label, name) for label in labels[1:] for name in priors.names]
    parameters = Parameters(
        unique_names("parameters", (*priors.names, *changes), count * len(priors.names), ""),
        np.pad(priors.mean, (0, len(changes))),
        np.tile(priors.variance, count),
        np.tile(priors.clustered, count),
    )
    matrices = [
        np.kron(row, _selection(own.names, priors.names))
        for row, (_, own) in zip(session_loadings(count), sessions.values(), strict=True)
    ]
    return _linked(sessions, parameters, matrices, labels)
