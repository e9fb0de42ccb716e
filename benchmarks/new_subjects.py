"""How often a fit of `linear` assigns held-out subjects rightly."""

import groupbayes as gb

if __name__ == "__main__":
    study, truth = gb.simulate("linear", random_seed=1)
    fit = gb.fit(study, 2, random_seed=1, progressbar=False)
    meaning = truth.labels.groupby(fit.assignments.idxmax(axis=1)).median()
    for seed in (2, 3, 4):
        new, known = gb.simulate("linear", random_seed=seed)
        found = fit.assign(new, random_seed=seed)
        right = found.assignments.idxmax(axis=1).map(meaning).eq(known.labels).sum()
        print(f"Seed {seed}: {right} of {len(new)} right. {found.diagnostics}", flush=True)
