"""A fitted GLM, and the maps that follow from it without a refit (Penny and Ridgway 2013)."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from groupbayes.core.contrasts import contrast_matrix, hypothesis
from groupbayes.core.errors import InputError, real_array, warn_doubtful
from groupbayes.core.results import Result
from groupbayes.images.grids import Grid, Image
from groupbayes.maps.autoregressive import autoregressive_covariance
from groupbayes.maps.white import white_covariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from groupbayes.plots.figures import Place

INTEGRATED, PLUG_IN = "integrated", "plug-in"
MARK = "groupbayes_method"  # on values that one fit may hand to another
_CHUNK_VALUES = 1_000_000


def _normal_terms(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The squared distance of (row, voxel) under (row, row, voxel or 1), and the log determinant.

    Both arguments are overwritten, by elimination.
    """
    terms = np.zeros((2, offsets.shape[1]))
    for row, pivot in enumerate(np.diagonal(covariance).T):
        terms[0] += offsets[row] ** 2 / pivot
        terms[1] += np.log(pivot)
        weights = covariance[row, row + 1 :] / pivot
        offsets[row + 1 :] -= weights * offsets[row]
        covariance[row + 1 :, row + 1 :] -= weights[:, None] * covariance[row, row + 1 :]
    return terms


class Maps(Result):
    """A fitted GLM. Its methods return images like those given, with NaN outside the voxels in use.

    A contrast has one or more rows. A row is a regressor's name, a mapping from names to weights,
    or a weight for every regressor.
    """

    @cached_property
    def _grid(self) -> Grid:
        return Grid.from_dataset(self._tree["grid"])

    def _values(self, name: str) -> np.ndarray:
        return np.asarray(self._tree["glm"][name])

    @cached_property
    def _names(self) -> list[str]:
        return self.settings["regressors"]

    @cached_property
    def _method(self) -> str:
        return self.settings.get("method", PLUG_IN)

    @property
    def design(self) -> pd.DataFrame:
        """Image x regressor."""
        return pd.DataFrame(self._values("design"), columns=self._names, copy=True)

    @property
    def prior_precision(self) -> pd.Series:
        """Of each regressor's coefficient. Unless plugged in, it is over the noise's precision."""
        precision = pd.Series(
            self._values("prior_precision"), self._names, name="prior_precision", copy=True
        )
        precision.attrs[MARK] = self._method
        return precision

    def noise_variance(self) -> Image:
        """Of the innovations for AR noise, and the factor on a known noise covariance.

        Where the noise is integrated out, this is the inverse of its posterior mean precision.
        """
        image = self._grid.image(self._values("noise")[:, 0])
        image.extra[MARK] = self._method
        return image

    def ar_coefficients(self) -> Image:
        """A volume for each lag."""
        if not self.settings["ar_order"]:
            raise InputError("This fit has no AR noise. Fit with ar_order=1 or more.")
        return self._grid.image(self._values("noise")[:, 1:])

    def _exact_covariance(self, noise: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        grams, precision = self._values("grams"), self._values("prior_precision")
        if len(grams) == 1:
            return white_covariance(grams[0, 0], precision, noise[:, 0], matrix)
        return autoregressive_covariance(grams, precision, noise, matrix)

    def _covariances(self, matrix: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Slices of the voxels, each with the contrast's covariance as (row, row, voxel or 1).

        Where the noise is integrated out, it is that for a noise variance of 1.
        """
        noise, exact = self._values("noise"), self.settings["covariance"] == "exact"
        if self._method == INTEGRATED:
            if noise.shape[1] == 1:
                yield slice(None), self._exact_covariance(np.ones((1, 1)), matrix)
                return
            noise = np.column_stack([np.ones(len(noise)), noise[:, 1:]])
        if not exact:
            centre = noise.mean(axis=0)
            steps = 1e-5 * np.where(np.arange(len(centre)), 1, centre)
            above, below = (
                self._exact_covariance(centre + sign * np.diag(steps), matrix) for sign in (1, -1)
            )
            level, slopes = (
                self._exact_covariance(centre[None], matrix),
                (above - below) / (2 * steps),
            )
        size = max(_CHUNK_VALUES // len(self._names) ** 2, 64)
        for part in (slice(start, start + size) for start in range(0, len(noise), size)):
            yield (
                part,
                self._exact_covariance(noise[part], matrix)
                if exact
                else level + slopes @ (noise[part] - centre).T,
            )

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if lost := np.isnan(values).sum():
            warn_doubtful(
                [
                    f"The covariance is not positive definite at {lost} voxels, which are NaN. "
                    'Use covariance="exact".'
                ]
            )
        return values

    def _log_factor(self, contrast: Any, null: Any = 0.0) -> np.ndarray:
        matrix, point = hypothesis(contrast_matrix(contrast, self._names), null, self._names)
        offsets = matrix @ self._values("mean").T - point[:, None]
        prior = matrix / self._values("prior_precision") @ matrix.T
        before = _normal_terms(point[:, None].copy(), prior[..., None])
        with np.errstate(invalid="ignore"):
            after = [_normal_terms(offsets[:, at], each) for at, each in self._covariances(matrix)]
        misfit, volume = np.hstack(after) - before
        if self._method == INTEGRATED:
            images = len(self._values("design"))
            misfit = images * np.log1p(misfit / (images * self._values("noise")[:, 0]))
        return self._checked((misfit + volume) / 2)

    def _moments(self, contrast: Any) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of a Normal, or of a Student t."""
        matrix = contrast_matrix(contrast, self._names)
        if len(matrix) > 1:
            raise InputError(
                f"An effect size needs a contrast of one row; got {len(matrix)}. Use "
                "log_bayes_factor for several."
            )
        squares = np.concatenate([each[0, 0] for _, each in self._covariances(matrix)])
        if self._method == INTEGRATED:
            squares = squares * self._values("noise")[:, 0]
        with np.errstate(invalid="ignore"):
            return self._values("mean") @ matrix[0], self._checked(np.sqrt(squares))

    def mean(self, contrast: Any) -> Image:
        """The posterior mean of the effect."""
        return self._grid.image(self._moments(contrast)[0])

    def sd(self, contrast: Any) -> Image:
        """The posterior SD of the effect."""
        scale, images = self._moments(contrast)[1], len(self._values("design"))
        if self._method == INTEGRATED:
            scale = scale * (np.sqrt(images / (images - 2)) if images > 2 else np.inf)
        return self._grid.image(scale)

    def probability(self, contrast: Any, threshold: float = 0.0) -> Image:
        """The posterior probability that the effect exceeds `threshold`."""
        if (level := real_array("threshold", threshold)).ndim or not np.isfinite(level):
            raise InputError(f"threshold must be one finite number; got {threshold!r}.")
        mean, scale = self._moments(contrast)
        distance, images = (mean - level) / scale, len(self._values("design"))
        return self._grid.image(
            stdtr(images, distance) if self._method == INTEGRATED else ndtr(distance)
        )

    def log_bayes_factor(self, contrast: Any, *, null: Any = 0.0, for_null: bool = False) -> Image:
        """The full model over the one where the contrast equals `null`; `for_null` reverses it."""
        return self._grid.image((-1 if for_null else 1) * self._log_factor(contrast, null))

    def compare(self, first: Any, second: Any) -> Image:
        """The log Bayes factor of the model without `first` over the model without `second`."""
        return self._grid.image(self._log_factor(second) - self._log_factor(first))

    def log_evidence(self, without: Any = None) -> Image:
        """Of the full model, or of the one where the contrast `without` is zero."""
        loss = 0.0 if without is None else self._log_factor(without)
        return self._grid.image(self._values("log_evidence") - loss)

    def plot(self, contrast: Any = None, *, ax: "Place" = None) -> "Figure":
        """Where the evidence for the contrast, or for any effect, is strong, and where against."""
        from groupbayes.plots.brain_plots import plot_maps

        return plot_maps(self, contrast, ax)

    def _summary(self) -> list[str | pd.DataFrame]:
        settings, integrated = self.settings, self._method == INTEGRATED
        noise = "known" if settings["noise_covariance"] else "white"
        noise = f"AR({settings['ar_order']})" if settings["ar_order"] else noise
        how = (
            "whose variance is integrated out"
            if integrated
            else f"and {settings['covariance']} covariances"
        )
        return [
            f"GLM of {len(self.design)} images with {len(self._names)} regressors at "
            f"{len(self._grid.voxels):,} {'voxels' if self._grid.kind == 'volume' else 'vertices'}"
            f", with {noise} noise {how}.",
            self.prior_precision.pow(-0.5).to_frame("prior_sd" + "_in_noise_sds" * integrated),
            *settings.get("notes", []),
            *self.diagnostics.problems,
        ]
