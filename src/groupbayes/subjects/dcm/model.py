"""DCM for fMRI as a batch of subjects."""

from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.errors import IntegrationWarning, Problem, listing
from groupbayes.numerics.simd import from_lanes
from groupbayes.subjects.dcm.adjoint import pull_bold, pull_bold_roughly
from groupbayes.subjects.dcm.integrate import Plan, from_blocks, predict_bold, solve
from groupbayes.subjects.dcm.network import Convention, Network
from groupbayes.subjects.dcm.noise import (
    NoisePrior,
    NoiseTable,
    in_blocks,
    noise_model,
    noise_table,
)
from groupbayes.subjects.dcm.recording import Recording
from groupbayes.subjects.dcm.residuals import Scores, score_residuals
from groupbayes.subjects.dcm.schedule import (
    FINE,
    LINEARISED,
    ROUGH,
    SINGLE,
    STANDARD,
    Accuracy,
    Layout,
    make_layout,
    make_plan,
    plan_of,
)
from groupbayes.subjects.protocol import Expansion, Report

_AUTOREGRESSIVE = "AR(1)"
_SECONDS_A_STEP = 9e-9  # for one region of one subject
_DIFFERENCE_STEP = 1e-7
_FAINTEST = 0.05  # an SD of BOLD; single precision errs by some 2e-5
_ROUGHEST = 1.0  # the squared error of a study's gradient, in units of its posterior SDs
_NOISE_FINENESS = 4  # draws of rho are uniform between the nodes of a grid this much finer
_PREDICTIVE_DRAWS = 60  # of all chains. ArviZ plots 50, and every draw would take gigabytes.
_INTEGRATION_TOLERANCE = 0.02  # noise SDs, at the worst scan


class DcmSubjects:
    """Subjects who share a network. Implements `Subjects`."""

    is_gaussian = False

    def __init__(
        self,
        names: Sequence[str],
        recordings: Sequence[Recording],
        network: Network,
        convention: Convention,
        noise_prior: NoisePrior | None = None,
    ) -> None:
        self.names = tuple(names)
        self.recordings = tuple(recordings)
        self.network = network
        self.convention = convention
        self.noise_prior = noise_prior or NoisePrior()
        self.parameters = network.parameters(convention)
        self._layouts = {
            each: make_layout(recordings, each) for each in (STANDARD, SINGLE, ROUGH, LINEARISED)
        }
        self._accuracy, self._steering = STANDARD, ROUGH  # of `log_likelihood` and `rough_gradient`
        self.cost = _SECONDS_A_STEP * self._layouts[STANDARD].steps.shape[1] * len(network.regions)
        self._tables = noise_table(self.noise_prior, recordings)
        self._hold(np.arange(len(recordings)))

    def _hold(self, rows: np.ndarray) -> None:
        """Stand for these rows of the layouts and the tables."""
        self._rows, self._plans = rows, dict[Accuracy, Plan]()
        self._scans = max(len(each.bold) for each in self.recordings)
        self._noise = self._tables.take(rows, self._scans)
        self._noise_blocks = dict[np.dtype, NoiseTable]()
        # Past a subject's last scan these are zero, and so is the prediction.
        self._observed, self._confounds = self._noise.observed, self._noise.confounds.mT
        self._scanned = self._noise.scanned[..., None]

    def __getstate__(self) -> dict[str, Any]:
        """Another machine may have another number of lanes."""
        return vars(self) | {"_plans": {}, "_noise_blocks": {}}

    def for_sampling(self, peaks: np.ndarray) -> "DcmSubjects":
        """In single precision, unless some series is so faint that rounding could show in it.

        Rough steps steer trajectories only if their gradients are good at `peaks`. Shorter leaps
        cannot make up for a wrong gradient.
        """
        sds = self._observed.std(axis=1, where=self._scanned > 0)
        quick = copy(self)
        quick._accuracy = SINGLE if sds.min() >= _FAINTEST else STANDARD
        _, _, gradient, precision = self.expand(peaks)
        errors = (self.rough_gradient(peaks)[1] - gradient)[..., None]
        precision = precision + np.diag(1 / self.parameters.variance)
        if np.nansum(errors * np.linalg.solve(precision, errors)) > _ROUGHEST:
            quick._steering, quick.cost = quick._accuracy, 2 * self.cost
        return quick

    def _plan(self, accuracy: Accuracy) -> Plan:
        if accuracy not in self._plans:
            layout = Layout._make(each[self._rows] for each in self._layouts[accuracy])
            layout = layout._replace(readings=layout.readings[:, : self._scans])
            self._plans[accuracy] = plan_of(self.network, self.convention, layout, accuracy)
        return self._plans[accuracy]

    @property
    def plan(self) -> Plan:
        return self._plan(STANDARD)

    def take(self, indices: np.ndarray) -> "DcmSubjects":
        names, recordings = [self.names[n] for n in indices], [self.recordings[n] for n in indices]
        taken = copy(self)  # moves take a few subjects at a time, so share what is laid out
        taken.names, taken.recordings = tuple(names), tuple(recordings)
        taken._hold(self._rows[indices])
        return taken

    def with_noise(self, prior: NoisePrior) -> "DcmSubjects":
        return DcmSubjects(self.names, self.recordings, self.network, self.convention, prior)

    def like(self, description: dict[str, Any]) -> "DcmSubjects":
        """With a fit's noise and scaling. If it names none, it had white noise, or SPM's scale."""
        autocorrelated = description.get("noise") == _AUTOREGRESSIVE
        found = self.with_noise(replace(self.noise_prior, autocorrelated=autocorrelated))
        if "scaled" in description:
            return found
        return found.rescaled(np.array([each.spm_scaling for each in self.recordings]))

    def scalings(self) -> np.ndarray:
        return np.array([each.scaling for each in self.recordings])

    def rescaled(self, scalings: np.ndarray) -> "DcmSubjects":
        if np.array_equal(scalings, self.scalings()):
            return self
        recordings = [
            replace(each, bold=each.bold * (scaling / each.scaling), scaling=scaling)
            for each, scaling in zip(self.recordings, scalings, strict=True)
        ]
        return DcmSubjects(self.names, recordings, self.network, self.convention, self.noise_prior)

    def known_starts(self) -> np.ndarray:
        unknown = np.full(len(self.parameters.names), np.nan)
        return np.array(
            [unknown if each.estimate is None else each.estimate for each in self.recordings]
        )

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """BOLD as (subject, scan, region); NaN for a subject that leaves the physical range."""
        return predict_bold(theta, self.plan)

    def predicted_tables(self, theta: np.ndarray) -> list[pd.DataFrame]:
        lengths, regions = [len(each.bold) for each in self.recordings], list(self.network.regions)
        return [
            pd.DataFrame(bold[:scans], pd.RangeIndex(1, scans + 1, name="scan"), regions)
            for bold, scans in zip(self.predict(theta), lengths, strict=True)
        ]

    def _adjusted(self, series: np.ndarray) -> np.ndarray:
        return series - self._confounds @ (self._confounds.mT @ series)

    def _values(self, scores: Scores) -> np.ndarray:
        return np.fmax(scores.values.ravel()[: len(self.names)], -np.inf, dtype=float)  # not NaN

    def _noise_for(self, plan: Plan) -> NoiseTable:
        if (precision := plan.steps.dtype) not in self._noise_blocks:
            self._noise_blocks[precision] = in_blocks(self._noise, precision)
        return self._noise_blocks[precision]

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        plan = self._plan(self._accuracy)
        return self._values(score_residuals(solve(theta, plan).bold, self._noise_for(plan), False))

    def _with_gradient(self, theta: np.ndarray, accuracy: Accuracy) -> tuple[Scores, np.ndarray]:
        plan, pull = self._plan(accuracy), pull_bold_roughly if accuracy == ROUGH else pull_bold
        solution = solve(theta, plan, True)
        scores = score_residuals(solution.bold, self._noise_for(plan), True)
        return scores, pull(theta, plan, solution, from_blocks(scores.slopes, len(theta)))

    def rough_gradient(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, gradient = self._with_gradient(theta, self._steering)
        return self._values(scores), gradient

    def expand(self, theta: np.ndarray) -> Expansion:
        """Gauss-Newton, with the noise at its expected precision and autocorrelation."""
        subjects, count = theta.shape
        scores, gradient = self._with_gradient(theta, STANDARD)
        shares, rates = (from_lanes(each, subjects) for each in (scores.shares, scores.rates))
        rho = np.nan_to_num(np.sum(shares * self._noise.coefficients[:, None], axis=2))
        precisions = np.nan_to_num(self._noise.shape[:, None] * np.sum(shares / rates, axis=2))
        model = noise_model(self.noise_prior, rho, self._observed.shape[1])

        shifts = np.vstack([np.zeros(count), _DIFFERENCE_STEP * np.eye(count)])
        moved = np.array([predict_bold(theta + shift, self._plan(LINEARISED)) for shift in shifts])
        slopes = np.nan_to_num((moved[1:] - moved[0]) / _DIFFERENCE_STEP, copy=False)

        def whitened(columns: np.ndarray) -> np.ndarray:
            """From (column, subject, scan, region) to (subject, region, column, scan)."""
            return (model.whiten(columns) * self._scanned).transpose(1, 3, 0, 2).copy()

        slopes = whitened(slopes)
        confounds = whitened(np.moveaxis(self._confounds, 2, 0)[..., None].repeat(rho.shape[1], 3))
        # A padded confound is zero, and the ridge gives it no weight.
        gram = confounds @ confounds.mT + 1e-12 * np.eye(confounds.shape[2])
        slopes -= slopes @ confounds.mT @ np.linalg.inv(gram) @ confounds
        precision = np.einsum("nr,nrpq->npq", precisions, slopes @ slopes.mT)
        return Expansion(theta.copy(), self._values(scores), gradient, precision)

    def observe(self, theta: Any) -> None:
        import pymc as pm

        from groupbayes.subjects.dcm.density import observe_bold
        from groupbayes.subjects.dcm.op import Bold, plan_tensors

        pm.modelcontext(None).add_coords(self._coords())
        predicted = Bold(self.plan.regions)(theta, *plan_tensors(self.plan))
        observe_bold(predicted, self.noise_prior, self._noise)

    def _coords(self) -> dict[str, Any]:
        scans = np.arange(1, self._observed.shape[1] + 1)
        return {"scan": scans, "region": list(self.network.regions)}

    def _series(self, name: str, values: np.ndarray, **leading: np.ndarray) -> xr.Dataset:
        coords = {**leading, "subject": list(self.names), **self._coords()}
        return xr.Dataset({name: (list(coords), np.where(self._scanned, values, np.nan))}, coords)

    def _noise_draws(
        self, draws: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's noise SD and autocorrelation, as (chain, draw, subject, region)."""
        table = noise_table(self.noise_prior, self.recordings, _NOISE_FINENESS)
        plan, shape = self._plan(self._accuracy), draws.shape[:2] + table.rate.shape
        blocks = in_blocks(table, plan.steps.dtype)
        rates, nodes = np.empty(shape), np.empty(shape, dtype=int)
        for at in np.ndindex(shape[:2]):
            scores = score_residuals(solve(draws[at], plan).bold, blocks, False)
            below = from_lanes(scores.shares.cumsum(axis=2), len(self.names))
            nodes[at] = np.sum(below[..., :-1] < rng.random(shape[2:])[..., None], axis=2)
            given = from_lanes(scores.rates, len(self.names))
            rates[at] = np.take_along_axis(given, nodes[at][..., None], axis=2)[..., 0]
        sds = np.sqrt(rates / rng.gamma(table.shape[:, None], size=shape))
        angles = np.arcsin(table.coefficients)
        steps = (np.pi + 2 * angles[:, :1]) * self.noise_prior.autocorrelated
        drawn = angles[np.arange(len(angles))[:, None], nodes]
        return sds, np.sin(drawn + steps * rng.uniform(-0.5, 0.5, shape))

    def report(self, draws: np.ndarray, rng: np.random.Generator) -> Report:
        chains, length = draws.shape[:2]
        noise_sd, rho = self._noise_draws(draws, rng)
        kept = np.unique(np.linspace(0, length - 1, -(-_PREDICTIVE_DRAWS // chains)).astype(int))
        predicted = np.array([[self.predict(theta) for theta in chain[kept]] for chain in draws])
        model = noise_model(self.noise_prior, rho[:, kept], predicted.shape[-2])
        noise = model.colour(rng.normal(size=predicted.shape))
        noise *= noise_sd[:, kept, :, None] * self._scanned
        fitted = self._adjusted(signal := predicted.mean(axis=(0, 1)))
        unexplained = np.sum((self._observed - fitted) ** 2, axis=(1, 2))
        power = np.sum(signal**2, axis=(1, 2))  # SPM counts its mean and its drifts too
        dims = ("chain", "draw", "subject", "region")
        learned = {"noise_sd": (dims, noise_sd)}
        if self.noise_prior.autocorrelated:
            learned["noise_autocorrelation"] = dims, rho
        groups = {
            "posterior": xr.Dataset(learned, {"region": self._coords()["region"]}),
            "observed_data": self._series("bold", self._observed),
            "posterior_predictive": self._series(
                "bold", self._adjusted(predicted + noise), chain=np.arange(chains), draw=kept
            ),
            "fitted": self._series("bold", fitted).assign(
                spm_explained_variance=("subject", power / (power + unexplained))
            ),
        }
        return Report(
            groups,
            1 - unexplained / np.sum(self._observed**2, axis=(1, 2)),
            self._integration_problems(draws[:, -1], noise_sd.mean(axis=(0, 1))),
        )

    def _integration_problems(self, thetas: np.ndarray, noise_sd: np.ndarray) -> list[str]:
        """Solve again with quartered steps, to see whether the step could have shaped the fit."""
        fine = make_plan(self.network, self.convention, self.recordings, FINE)
        used = self._plan(self._accuracy)
        gaps = [predict_bold(theta, fine) - predict_bold(theta, used) for theta in thetas]
        error = np.max(np.abs(gaps) / noise_sd[:, None], axis=(0, 2, 3))
        coarse = [
            name
            for name, e in zip(self.names, error, strict=True)
            if not e <= _INTEGRATION_TOLERANCE
        ]
        if not coarse:
            return []
        return [
            Problem(
                f"The integration error exceeds {_INTEGRATION_TOLERANCE:.0%} of the noise SD for "
                f"{listing(coarse)}: the series are almost free of noise, or the dynamics are "
                "close to the physical limits. Check these subjects' data and parameters.",
                IntegrationWarning,
            )
        ]

    def describe(self) -> dict[str, Any]:
        prior = asdict(self.noise_prior)
        return {
            "kind": "DCM for fMRI",
            "convention": self.convention.name,
            "scaled": "after the confounds",
            "regions": list(self.network.regions),
            "inputs": list(self.network.inputs),
            "noise": _AUTOREGRESSIVE if prior.pop("autocorrelated") else "white",
            "noise_prior": prior,
        }
