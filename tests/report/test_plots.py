import io
import warnings

import matplotlib.pyplot as plt
import numpy as np

import groupbayes as gb


def rendered(result):
    figure = result.plot()
    figure.savefig(io.BytesIO())
    plt.close(figure)
    return figure


def test_the_comparison_shows_evidence_relative_to_the_best(comparison):
    figure, evidence = rendered(comparison), comparison.table["log_evidence"]
    np.testing.assert_allclose(
        [bar.get_width() for bar in figure.axes[0].patches], evidence - evidence.max()
    )
    assert figure.get_suptitle() == "Highest evidence: K = 2"
    assert [rendered(fit).get_suptitle() for fit in comparison.fits.values()] == [
        "independent",
        "K = 1",
        "K = 2",
    ]


def test_names_stay_text_and_doubt_is_shown():
    names = ["<script>", r"$\broken{$"]
    study = gb.Study.from_estimates(
        [[0, 1], [1, 0], [3, 3]], 0.1, subjects=[*names, "c"], parameters=names
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        fit = gb.fit(study, 2, draws=10, tune=10, random_seed=1, progressbar=False)
    assert "NOT CONVERGED" in rendered(fit).get_suptitle()
    for page in (fit._repr_html_(), study._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page
