"""Answers worked out without the package, for the tests and the benchmarks."""

import itertools

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import gammaln, logsumexp, multigammaln


def scipy_bold(model, inputs, dt, times, te=0.04, log_diagonal=True):
    """BOLD at `times` (scan, region), from the textbook equations and an adaptive solver.

    `model` holds A (to, from), B (to, from, input), C, D (to, from, gate), kappa, tau, epsilon.
    """
    regions = len(model["A"])

    def slopes(_, state, u):
        x, s, f, v, q = state.reshape(5, regions)
        coupling = model["A"] + model["B"] @ u + model["D"] @ x
        if log_diagonal:
            np.fill_diagonal(coupling, -np.exp(np.diag(coupling)) / 2)
        outflow = v ** (1 / 0.32)
        return np.concatenate(
            [
                coupling @ x + model["C"] @ u / 16,
                x - model["kappa"] * s - 0.32 * (f - 1),
                s,
                (f - outflow) / model["tau"],
                (f * (1 - 0.6 ** (1 / f)) / 0.4 - outflow * q / v) / model["tau"],
            ]
        )

    state = np.repeat([0.0, 0.0, 1.0, 1.0, 1.0], regions)
    edges = [0, *(np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1), len(inputs)]
    volume, deoxy = np.ones(times.shape), np.ones(times.shape)
    for first, last in itertools.pairwise(edges):
        span = first * dt, last * dt
        run = solve_ivp(
            slopes,
            span,
            state,
            "DOP853",
            args=(inputs[first],),
            rtol=1e-9,
            atol=1e-12,
            dense_output=True,
        )
        state = run.y[:, -1]
        for scan, r in np.argwhere((times > span[0]) & (times <= span[1])):
            volume[scan, r], deoxy[scan, r] = run.sol(times[scan, r]).reshape(5, regions)[3:, r]
    k1, k2, k3 = 4.3 * 40.3 * 0.4 * te, model["epsilon"] * 25 * 0.4 * te, 1 - model["epsilon"]
    return 4 * (k1 * (1 - deoxy) + k2 * (1 - deoxy / volume) + k3 * (1 - volume))


def _subsets(count):
    return np.array(list(itertools.product([0, 1], repeat=count)), dtype=bool)[:, ::-1]


def noise_free_marginals(points, mean, kappa, nu, scale):
    """The Normal-inverse-Wishart log marginal of every subset of `points`, indexed by bit mask."""
    size, values = points.shape[1], []
    for members in _subsets(len(points)):
        n, offsets = members.sum(), points[members] - mean
        total = offsets.sum(axis=0)
        after = scale + offsets.T @ offsets - np.outer(total, total) / (kappa + n)
        values.append(
            size / 2 * (np.log(kappa / (kappa + n)) - n * np.log(np.pi))
            + multigammaln((nu + n) / 2, size)
            - multigammaln(nu / 2, size)
            + nu / 2 * np.linalg.slogdet(scale)[1]
            - (nu + n) / 2 * np.linalg.slogdet(after)[1]
        )
    return np.array(values)


def _given_covariance(means, covariances, mean, kappa, sigmas):
    """Every subset's log marginal for each cluster covariance in `sigmas`: (subset, sigma)."""
    total = sigmas[:, None] + covariances
    weights, offsets = np.linalg.inv(total), means - mean
    pulls = np.einsum("snij,nj->nsi", weights, offsets)
    singles = (
        -(np.linalg.slogdet(2 * np.pi * total)[1].T + np.einsum("nsi,ni->ns", pulls, offsets)) / 2
    )
    prior = kappa * np.linalg.inv(sigmas)
    values = []
    for members in _subsets(len(means)):
        precision, pull = prior + weights[:, members].sum(axis=1), pulls[members].sum(axis=0)
        gain = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
        shrinkage = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        values.append(singles[members].sum(axis=0) + (gain + shrinkage) / 2)
    return np.array(values)


def scalar_marginals(means, variances, mean, kappa, nu, scales):
    """Every subset's log marginal for noisy scalars, by quadrature: (scale, subset)."""
    grid = np.geomspace(1e-9, 1e5, 700)
    given = _given_covariance(
        means[:, None], variances[:, None, None], mean, kappa, grid[:, None, None]
    )
    peaks = given.max(axis=1)
    weights = stats.invgamma.pdf(grid, nu / 2, scale=np.reshape(scales, (-1, 1)) / 2) * grid
    return np.log(weights * np.log(grid[1] / grid[0]) @ np.exp(given.T - peaks) + 1e-300) + peaks


def sampled_marginals(means, covariances, mean, kappa, nu, scale, draws=2000):
    """Every subset's log marginal for noisy vectors, by importance sampling of the covariance."""
    # The prior alone rarely proposes a covariance that spans all subjects.
    scatter = len(means) * np.cov(means.T)
    sources = [
        stats.invwishart(nu + share * len(means) / 2, scale + share * scatter) for share in (0, 0.7)
    ]
    sigmas = np.concatenate(
        [source.rvs(draws, random_state=seed) for seed, source in enumerate(sources)]
    )
    densities = [source.logpdf(sigmas.T) for source in sources]
    weights = densities[0] - np.logaddexp(*densities) - np.log(draws)
    return logsumexp(_given_covariance(means, covariances, mean, kappa, sigmas) + weights, axis=1)


def assignment_terms(marginals, clusters, concentration):
    """Every assignment, and its log p(data, assignment). `marginals` ends in the subset axis."""
    count = int(np.log2(marginals.shape[-1]))
    labels = np.array(list(itertools.product(range(clusters), repeat=count)))
    terms = gammaln(clusters * concentration) - gammaln(clusters * concentration + count)
    for k in range(clusters):
        members = labels == k
        terms = terms + gammaln(concentration + members.sum(axis=1)) - gammaln(concentration)
        terms = terms + marginals[..., members @ 2 ** np.arange(count)]
    return labels, terms


def exact_evidence(marginals, clusters, concentration):
    return logsumexp(assignment_terms(marginals, clusters, concentration)[1], axis=-1)


def learned_scale_terms(
    means, variances, mean, kappa, nu, within_sd, shape, clusters, concentration
):
    """`assignment_terms` for noisy scalars, with a Gamma scale on a grid: also its scales."""
    scales = np.geomspace(1e-7, 60, 90) * nu * within_sd**2
    weights = stats.gamma.logpdf(scales, shape, scale=nu * within_sd**2 / shape) + np.log(scales)
    labels, terms = assignment_terms(
        scalar_marginals(means, variances, mean, kappa, nu, scales), clusters, concentration
    )
    return scales, labels, terms + (weights + np.log(np.log(scales[1] / scales[0])))[:, None]
