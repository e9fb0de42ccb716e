"""A study: the subjects' data and model, with the priors of their parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from groupbayes.core.calls import public_call
from groupbayes.core.errors import InputError, listing, real_array, unique_names
from groupbayes.subjects.dcm.arrays import array_subjects
from groupbayes.subjects.dcm.model import DcmSubjects
from groupbayes.subjects.dcm.noise import NoisePrior
from groupbayes.subjects.estimates import gaussian_subjects
from groupbayes.subjects.linked import LinkedSubjects
from groupbayes.subjects.protocol import Parameters, Subjects, prior_moments
from groupbayes.subjects.reading import Reading, joined_reading
from groupbayes.subjects.repeats import Recorded, joined_runs, joined_sessions
from groupbayes.subjects.rest.arrays import rest_subjects
from groupbayes.subjects.units import Units, scales_of


def _recorded(what: str, labels: Sequence[Any], studies: Sequence[Any]) -> dict[str, Recorded]:
    parts = dict(zip(unique_names(what, labels, len(labels), ""), studies, strict=True))
    for label, study in parts.items():
        if not isinstance(study, Study):
            raise InputError(f"{label} is a {type(study).__name__}. Give a Study for each.")
    return {label: (study._subjects, study._parameters) for label, study in parts.items()}


class Study:
    """Subjects who share one model.

    Make one with `read_study`, `simulate`, or one of the methods `from_arrays`, `from_rest`,
    `from_bids`, `from_estimates`, `from_ode`, `from_likelihood` and `from_pymc`. `from_runs` and
    `from_sessions` join studies of the same subjects. A study never changes: its methods return a
    new one.
    """

    def __init__(
        self,
        subjects: Subjects,
        parameters: Parameters | None = None,
        reading: Reading | None = None,
    ) -> None:
        self._subjects = subjects
        self._parameters = parameters or subjects.parameters
        self._reading = reading or Reading()

    @classmethod
    def from_estimates(
        cls,
        means: Any,
        covariances: Any,
        *,
        subjects: Sequence[str] | None = None,
        parameters: Sequence[str] | None = None,
    ) -> "Study":
        """Subjects already fitted elsewhere, each with the likelihood N(mean | theta, covariance).

        The default prior of a parameter is centred on its grand mean, with twice its SD across
        the estimates. `with_priors` replaces it.

        Parameters
        ----------
        means : array or DataFrame, subject x parameter
            Estimates that no prior has shrunk. A DataFrame supplies the names, also from a
            column headed subject.
        covariances : array
            Of shape (subject, parameter, parameter); or variances as (subject, parameter); or one
            matrix for all. DataFrames and Series are matched by label.
        subjects, parameters : list of str, optional
            Names.

        Examples
        --------
        >>> Study.from_estimates([[0.1, 1.0], [0.3, 0.8], [0.2, 1.1]], 0.01 * np.eye(2)).subjects
        ['sub-1', 'sub-2', 'sub-3']
        """
        return cls(gaussian_subjects(means, covariances, subjects, parameters))

    @classmethod
    def from_arrays(
        cls,
        bold: Any,
        inputs: Any,
        *,
        tr: Any,
        dt: Any,
        a: Any,
        c: Any,
        b: Any = None,
        d: Any = None,
        confounds: Any = None,
        delays: Any = None,
        te: Any = 0.04,
        centre_inputs: bool = False,
        convention: str = "spm",
        subjects: Sequence[str] | None = None,
        regions: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Study":
        """A study of DCMs for fMRI, from time series.

        `inputs`, `confounds`, `delays`, `tr`, `dt` and `te` each take one value for all
        subjects, or a list with one for each.

        Parameters
        ----------
        bold : list of arrays, scan x region
            One for each subject. Their lengths may differ.
        inputs : array, bin x input
            Constant within each bin of `dt` seconds, from the start of the first scan.
        tr, dt, te : float
            Repetition time, input bin and echo time, in seconds.
        a, b, c, d : array
            SPM's masks: a is (to, from), b (to, from, input), c (region, input) and d (to, from,
            gating region). Self-connections are always present. DataFrames are matched by label.
        confounds : array, scan x confound, optional
            Projected out, together with a constant.
        delays : array (region,), optional
            When in the TR each region is acquired, in seconds. The default is half the TR.
        centre_inputs : bool
            Subtract each input's mean.
        convention : {"spm", "raman", "huge"}
            Whose parameterisation, priors and data scaling to use.
        subjects, regions, input_names : list of str, optional
            Names.
        """
        each = {
            "inputs": inputs,
            "confounds": confounds,
            "delays": delays,
            "tr": tr,
            "dt": dt,
            "te": te,
        }
        names = {"subjects": subjects, "regions": regions, "inputs": input_names}
        return cls(array_subjects(bold, each, (a, b, c, d), names, convention, centre_inputs))

    @classmethod
    def from_rest(
        cls,
        series: Any,
        *,
        tr: Any,
        a: Any = None,
        band: Any = None,
        confounds: Any = None,
        subjects: Sequence[str] | None = None,
        regions: Sequence[str] | None = None,
    ) -> "Study":
        """A study of spectral DCMs, from resting-state series.

        The series may have any scale and any filter. `tr`, `band` and `confounds` each take one
        value for all subjects, a list with one for each, or a mapping from their names.

        Parameters
        ----------
        series : mapping from subjects to arrays or DataFrames, scan x region; or a list of them
            Their lengths may differ. A censored scan is a row of NaN.
        tr : float
            The repetition time, in seconds.
        a : array (to, from), optional
            Which connections exist. The default is all. Self-connections are always present.
        band : (low, high), optional
            In Hz. The default is SPM's 1/128 to 1/8. A filter's stop band is dropped from either.
        confounds : array, scan x confound, optional
            Regressed out, together with a linear trend.
        subjects, regions : list of str, optional
            Names, where `series` has none.

        Examples
        --------
        >>> series = np.random.default_rng(0).normal(size=(5, 200, 3))
        >>> Study.from_rest(series, tr=2.0).priors.index[1]
        'A:R1->R2'
        """
        each = {"tr": tr, "band": band, "confounds": confounds}
        return cls(rest_subjects(series, each, a, subjects, regions))

    @classmethod
    @public_call
    def from_bids(
        cls,
        derivatives: str | Path,
        regions: Mapping[str, Any],
        *,
        task: str | None = None,
        inputs: Any = None,
        connections: Sequence[str] | None = None,
        **options: Any,
    ) -> "Study":
        """A study of DCMs, for a task or for rest, from fMRIPrep's derivatives. It needs nilearn.

        Events, timing, runs, sessions and confounds come from the BIDS files. A `formula` in `fit`
        then reads participants.tsv.

        Parameters
        ----------
        derivatives : path
            fMRIPrep's folder, which holds sub-01 and the others.
        regions : mapping from names to places
            A sphere of 8 mm as (x, y, z), or (x, y, z, radius); a mask image; or (atlas image,
            label or labels). Each is summarised by its eigenvariate, as in SPM.
        task : str, optional
            Needed if there are several.
        inputs : list of trial types, or mapping from names to lists of them
            Leave it out for a task whose name begins with rest, or give an empty list for rest.
        connections : list of str
            Such as "A:V1->V5", "B:Motion:V1->V5" and "C:Photic->V1". At rest the default is all.
        **options
            `confounds` lists columns or patterns. The default is the six of motion, csf,
            white_matter, the cosines and the first scans' markers. `space` is needed unless there
            is one MNI space. `subjects` and `sessions` choose labels, the reference session first.
            `raw` is the raw data set, if it is not around the derivatives. `cache` is where the
            series are kept, by default the user's cache folder. `centre_inputs` and `progressbar`
            are as elsewhere.
        """
        from groupbayes.io.bids import read_bids

        given = {"task": task, "inputs": inputs, "connections": connections} | options
        subjects, reading = read_bids(derivatives, regions, **given)
        return cls(subjects, None, reading)

    @classmethod
    def from_ode(
        cls,
        data: Any,
        rhs: Callable[..., Any],
        initial: Callable[..., Any],
        observe: Callable[..., Any],
        priors: Mapping[str, Any],
        *,
        observed: str | Sequence[str],
        time: str = "time",
        subject: str | None = None,
        constants: str | Sequence[str] = (),
        start_time: float = 0.0,
        max_step: float | None = None,
        compiled: bool = True,
        autocorrelated: bool = False,
    ) -> "Study":
        """Subjects who follow your own ODE, observed with Gaussian noise.

        Each observed column adds the unclustered parameter log_noise_sd, or log_noise_sd:COLUMN if
        there are several. `priors` may set it; the default is Normal(log(SD of the column / 4), 1).

        Parameters
        ----------
        data : DataFrame or path
            A row for each subject and time. Times may differ, and observed values may be missing.
        rhs, initial, observe : function
            `rhs(t, x, p, c)` gives dx/dt, `initial(p, c)` gives x at `start_time`, and
            `observe(t, x, p, c)` gives the mean of each observed column. They read a parameter as
            `p.name` and a constant as `c.name`. Tuples are the fastest to return.
        priors : mapping from each parameter to its prior
            A Normal prior as (mean, sd), or a continuous PyMC distribution: `pm.Beta.dist(2, 2)`.
        observed, time, subject, constants : str, or list of str
            Columns. A constant has one value for each subject, such as a dose.
        start_time : float
        max_step : float, optional
            Keep it below the briefest input in `rhs`. The default is a twentieth of the time span.
        compiled : bool
            False runs the functions in Python, for those that Numba cannot compile.
        autocorrelated : bool
            Give noise values a gap apart the correlation exp(-gap / T). Each column then also adds
            log_noise_time, which is log T, with the default prior Normal(log(median gap), 1.5).
        """
        from groupbayes.subjects.custom.ode_input import ode_subjects

        return cls(
            ode_subjects(
                data,
                {"initial": initial, "rhs": rhs, "observe": observe},
                priors,
                observed=observed,
                time=time,
                subject=subject,
                constants=constants,
                start_time=start_time,
                max_step=max_step,
                compiled=compiled,
                autocorrelated=autocorrelated,
            )
        )

    @classmethod
    def from_likelihood(
        cls,
        data: Any,
        log_likelihood: Callable[..., Any],
        priors: Mapping[str, Any],
        *,
        simulate: Callable[..., Any] | None = None,
        subject: str | None = None,
        compiled: bool = True,
    ) -> "Study":
        """Subjects with your own log-likelihood, such as that of a behavioural model.

        Parameters
        ----------
        data : DataFrame or path
            A row for each trial, with a column of subjects.
        log_likelihood : function
            `log_likelihood(p, data)` gives one subject's total, or one value a trial, with every
            constant. It reads a parameter as `p.name`, and a numeric column as `data.name`, or
            loops over the rows.
        simulate : function, optional
            `simulate(p, data, rng)` gives new responses, as {column: values}. A fit then has
            posterior predictive draws, and the study can test recovery.
        priors, subject, compiled
            As in `from_ode`.
        """
        from groupbayes.subjects.custom.row_likelihood import likelihood_subjects

        return cls(likelihood_subjects(data, log_likelihood, priors, subject, compiled, simulate))

    @classmethod
    def from_pymc(
        cls,
        data: Any,
        build: Callable[..., Any],
        *,
        simulate: Callable[..., Any] | None = None,
        subject: str | None = None,
    ) -> "Study":
        """Subjects who each have a PyMC model. Gradients come from automatic differentiation.

        Parameters
        ----------
        data : DataFrame or path
            A row for each trial, with a column of subjects.
        build : function
            `build(data)` gives the `pm.Model` of one subject, from a DataFrame of its rows. The
            free variables are the parameters, and need independent, continuous priors. Observed
            variables and potentials are the likelihood.
        simulate, subject
            As in `from_likelihood`.
        """
        from groupbayes.subjects.custom.pymc_likelihood import pymc_subjects

        return cls(pymc_subjects(data, build, subject, simulate))

    @classmethod
    def from_runs(cls, runs: Sequence["Study"]) -> "Study":
        """Several runs of each subject, with one set of parameters.

        Each run has its own inputs, confounds and noise, and starts from rest. Subjects are
        matched by name, and need not be in every run.

        Parameters
        ----------
        runs : list of Study
            One for each run, all with the same model.

        Examples
        --------
        >>> first = Study.from_estimates([0.1, 0.4, 0.2], 0.01, subjects=["a", "b", "c"])
        >>> second = Study.from_estimates([0.3, 0.2], 0.01, subjects=["b", "a"])
        >>> Study.from_runs([first, second]).subjects
        ['a', 'b', 'c']
        """
        if not isinstance(runs, Sequence) or isinstance(runs, str) or not runs:
            raise InputError("runs must be a list of studies, with one for each run.")
        parts = _recorded("runs", [f"run-{number + 1}" for number in range(len(runs))], runs)
        return (
            cls(joined_runs(parts), None, joined_reading([each._reading for each in runs]))
            if len(runs) > 1
            else runs[0]
        )

    @classmethod
    def from_sessions(cls, sessions: Mapping[str, "Study"]) -> "Study":
        """The same subjects under several conditions, or at several visits.

        A subject's parameters are its mean over the sessions, and each later session's change from
        the first. A fit reports the mean changes in `effects`, under the sessions' names. Subjects
        are matched by name, and may miss a session.

        Parameters
        ----------
        sessions : mapping from names to studies
            All have the same model. The first is the reference.

        Examples
        --------
        >>> placebo = Study.from_estimates([0.1, 0.4, 0.2], 0.01, parameters=["rate"])
        >>> drug = Study.from_estimates([0.3, 0.5, 0.5], 0.01, parameters=["rate"])
        >>> list(Study.from_sessions({"placebo": placebo, "drug": drug}).priors.index)
        ['rate', 'drug-placebo:rate']
        """
        if not isinstance(sessions, Mapping) or len(sessions) < 2:
            raise InputError(
                'sessions must name two studies or more, as in {"placebo": one, "drug": two}.'
            )
        parts = _recorded("sessions", list(sessions), studies := list(sessions.values()))
        return cls(
            joined_sessions(parts), None, joined_reading([each._reading for each in studies])
        )

    @property
    def subjects(self) -> list[str]:
        """The subjects' names, in order."""
        return list(self._subjects.names)

    @property
    def priors(self) -> pd.DataFrame:
        """Each parameter's prior mean and SD, and whether it is clustered by default.

        A prior that is not Normal is named in a further column, distribution, in place of those.
        """
        names, mean, variance, clustered = vars(self._parameters).values()
        columns = {"mean": mean, "sd": np.sqrt(variance), "clustered": clustered}
        if units := self._units:
            columns |= {key: np.where(units.scored, np.nan, columns[key]) for key in ("mean", "sd")}
            texts = self._subjects.describe()["distributions"]
            columns["distribution"] = [texts.get(name, "") for name in names]
        return pd.DataFrame(columns, pd.Index(names, name="parameter"))

    def with_priors(
        self,
        priors: Mapping[str, tuple[float, float]] | None = None,
        *,
        noise: NoisePrior | None = None,
    ) -> "Study":
        """The same study with other priors.

        Parameters
        ----------
        priors : mapping from name to (mean, sd), optional
            A key is a parameter, a group such as "B" or "B:Words", or a wildcard. These are the
            priors of unclustered parameters and independent subjects, and they set the defaults
            of `ClusterPrior`. With sessions, a parameter's changes take its SD and keep the mean 0.
        noise : NoisePrior, optional
            For DCM studies. `NoisePrior(autocorrelated=False)` gives white noise.
        """
        mean, variance = self._parameters.mean.copy(), self._parameters.variance.copy()
        for pattern, prior in (priors or {}).items():
            chosen = self._parameters.select(pattern)
            if hasattr(prior, "owner") or np.any(chosen & self._units.scored):
                raise InputError(
                    f"with_priors swaps one Normal prior for another. Give that of {pattern} in "
                    "priors=, where the study is made."
                )
            moments = prior_moments(pattern, prior)
            levels = chosen & (np.arange(len(chosen)) < len(chosen) // self._session_count)
            mean[levels if levels.any() else chosen] = moments[0]
            variance[self._with_changes(levels) if levels.any() else chosen] = moments[1]
        subjects: Any = self._subjects
        if noise is not None:
            if not isinstance(self._recording, DcmSubjects) or not isinstance(noise, NoisePrior):
                raise InputError(
                    "noise must be a NoisePrior, and applies to task DCM studies only."
                )
            subjects = subjects.with_noise(noise)
        return Study(
            subjects, replace(self._parameters, mean=mean, variance=variance), self._reading
        )

    @property
    def _recording(self) -> Subjects:
        """One run of one session, which shows the kind of subject."""
        subjects = self._subjects
        return (
            next(subjects.single_recordings()) if isinstance(subjects, LinkedSubjects) else subjects
        )

    @property
    def _session_count(self) -> int:
        return len(self._subjects.describe().get("sessions", [None]))

    @property
    def _units(self) -> Units:
        return Units(self._parameters.names, scales_of(self._subjects), self._session_count)

    def _with_changes(self, mask: np.ndarray) -> np.ndarray:
        """A mask of parameters in which each one goes together with its changes."""
        return np.tile(mask.reshape(self._session_count, -1).any(axis=0), self._session_count)

    def select(self, subjects: Sequence[str]) -> "Study":
        """The study of the named subjects only, with the same priors."""
        names = unique_names(
            "subjects", subjects, 1 if isinstance(subjects, str) else len(subjects), ""
        )
        unknown = [name for name in names if name not in self._subjects.names]
        if unknown or not names:
            raise InputError(
                f"Choose among {listing(self.subjects)}; got {listing(unknown) or 'none'}."
            )
        indices = np.array([self._subjects.names.index(name) for name in names])
        return Study(self._subjects.take(indices), self._parameters, self._reading)

    def exclude(
        self, subjects: str | Sequence[str] | Mapping[str, str], reason: str = ""
    ) -> "Study":
        """The study without these subjects. Every result records who they were, and why.

        Parameters
        ----------
        subjects : names, or mapping from names to reasons
            Such as `study.quality().flagged`.
        reason : str, optional
            For those who have none.

        Examples
        --------
        >>> Study.from_estimates([0.1, 9.0, 0.2], 0.01).exclude("sub-2", "fell asleep").subjects
        ['sub-1', 'sub-3']
        """
        if isinstance(subjects, pd.DataFrame):
            raise InputError("Give names. For all who have a flag, give study.quality().flagged.")
        names = [subjects] if isinstance(subjects, str) else list(map(str, subjects))
        reasons = dict.fromkeys(names, reason)
        if isinstance(subjects, Mapping):
            reasons = {str(name): str(each or reason) for name, each in subjects.items()}
        if unknown := listing(name for name in names if name not in self._subjects.names):
            raise InputError(f"There is no subject {unknown}. They are {listing(self.subjects)}.")
        if not (kept := [name for name in self.subjects if name not in reasons]):
            raise InputError("That would leave no subject. Exclude fewer.")
        excluded = (*self._reading.excluded, *reasons.items())
        return Study(
            self.select(kept)._subjects, self._parameters, self._reading._replace(excluded=excluded)
        )

    def quality(self) -> Any:
        """Check each subject's data, in seconds and without a fit. It drops nobody.

        Returns
        -------
        Quality
            A DataFrame by (subject, region): the measures, and flag, which is the reason or "".
        """
        from groupbayes.planning.quality import quality_of

        return quality_of(self)

    def predict(self, parameters: Any) -> dict[str, pd.DataFrame]:
        """Each subject's noise-free series, for a DCM or an ODE; NaN if it cannot be solved.

        Parameters
        ----------
        parameters : DataFrame or array, subject x parameter
            Such as `fit.parameters`. A DataFrame is matched by name.
        """
        subjects: Any = self._subjects
        if not hasattr(self._recording, "predicted_tables"):
            raise InputError("Only a task DCM study or an ODE study predicts time series.")
        tables = subjects.predicted_tables(self._theta(parameters))
        return dict(zip(subjects.names, tables, strict=True))

    def _theta(self, parameters: Any) -> np.ndarray:
        """From a user's table, in the user's units."""
        names = list(self._parameters.names)
        if isinstance(parameters, pd.DataFrame):
            parameters = parameters.reindex(index=self.subjects, columns=names)
        theta = real_array("parameters", parameters)
        if fits := theta.shape == (len(self), len(names)):
            theta = self._units.scores(theta)
        if not fits or not np.isfinite(theta).all():
            raise InputError(
                f"parameters needs a value that its prior allows for each of {len(self)} subjects "
                f"and for {listing(names, 40)}; got shape {theta.shape} with "
                f"{np.sum(~np.isfinite(theta))} missing."
            )
        return theta

    def __len__(self) -> int:
        return len(self._subjects.names)

    def __repr__(self) -> str:
        about = self._subjects.describe()
        kind = about["kind"] + (
            f", {about['convention']} convention" if "convention" in about else ""
        )
        if "sessions" in about:
            kind += f", sessions {listing(about['sessions'])}"
        return (
            f"Study of {len(self)} subjects ({kind}): {len(self._parameters.names)} parameters, "
            f"{self._parameters.clustered.sum()} clustered by default"
        )

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>{self.priors.to_html()}"
