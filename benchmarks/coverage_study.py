"""Coverage and width of every 95% band and interval, and size and power of the tests.

    python benchmarks/coverage_study.py

Each replication fits the default model with 500 draws. Every other replication runs the tests,
in the large designs also without an effect.
"""

import hard_designs
import numpy as np
from simulation import (
    PANEL,
    SMALL,
    arguments,
    band_covers,
    covers,
    percent,
    replicate,
    show,
    truth,
    width,
)

from drdid import datasets, drdid

DESIGNS = {
    "large, mild": {},
    "large, confounded": {"design": "confounded"},
    "large, count": {"outcome": "count"},
    "large, 60% zeros": {"outcome": "zeros"},
    "large, heavy tail": {"outcome": "heavy"},
    "large, cross-sections": {"panel": False},
    "large, 40 clusters": {"clusters": 40},
    "large, weights": {"weighted": True},
    "small, mild": SMALL,
    "small, confounded": SMALL | {"design": "confounded"},
    "small, count": SMALL | {"outcome": "count"},
    "small, 60% zeros": SMALL | {"outcome": "zeros"},
    "small, mild, refitted": SMALL | {"inference": "bayesian"},
    "small, mild, paper": SMALL | {"method": "paper", "thresholds": np.arange(4.0, 29)},
}
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
FINE = np.arange(10, 91) / 100


def fit_design(seed, effect, **design):
    options = {
        key: design.pop(key) for key in ("inference", "method", "thresholds") if key in design
    }
    data = datasets.simulate(seed=seed, effect=effect, **design)
    columns = options | {
        "id": "id" if design.get("panel", True) else None,
        "cluster": "cluster" if "clusters" in design else None,
        "weights": "weight" if "weighted" in design else None,
    }
    return drdid("y ~ franchise + owned", data, **(PANEL | columns), seed=seed + 10**6, n_jobs=1)


def measure(seed, **design):
    true = truth(design.get("design", "mild"), outcome=design.get("outcome", "continuous"))
    fit = fit_design(seed, 0.5, **design)
    cdf, dte, qte, att = fit.cdf(), fit.dte(), fit.qte(FINE), fit.att()
    cdfs, effects = true.cdf(dte.y), np.subtract(*true.quantiles(FINE))
    middle = dte.y.between(*true.quantiles([0.1, 0.9])[1])
    at = np.searchsorted(FINE, QUANTILES - 1e-9)
    median = true.quantiles([0.5])[1]
    at_median = fit.dte(median)
    row = {
        "CDFs": band_covers(cdf, cdfs.ravel()),
        "CDFs width": width(cdf[np.tile(middle, 2)], "band"),
        "DTE": band_covers(dte, cdfs[0] - cdfs[1]),
        "DTE width": width(dte[middle], "band"),
        "QTE": band_covers(qte, effects),
        "QTE width": width(qte, "band"),
        "Mean": covers(att, np.subtract(*true.mean()), "conf")[0],
        "Mean width": width(att, "conf"),
        "DTE at median": covers(at_median, np.subtract(*true.cdf(median)), "conf")[0],
        "DTE at median width": width(at_median, "conf"),
    }
    for q, position in zip(QUANTILES, at, strict=True):
        row[f"q{q}"] = covers(qte, effects, "conf")[position]
        row[f"q{q} width"] = width(qte.iloc[[position]], "conf")
    if seed % 2:
        return row
    fits = {"power": fit} | (
        {} if "controls" in design else {"size": fit_design(seed, 0.0, **design)}
    )
    for name, own in fits.items():
        row |= {f"{name} {test}": p <= 0.05 for test, _, p in own.test().to_numpy()}
    return row


def measure_hard(seed, name):
    """Every true effect is zero."""
    fit = drdid(**hard_designs.DESIGNS[name](seed), seed=seed + 10**6, n_jobs=1)
    qte, dte, tidy = fit.qte(FINE), fit.dte(), fit.tidy()
    middle = dte.y.between(*qte.counterfactual.iloc[[0, -1]])
    row = {"DTE": band_covers(dte, 0.0), "DTE width": width(dte[middle], "band")}
    row |= {"QTE": band_covers(qte, 0.0), "QTE width": width(qte, "band")}
    for effect, covered in zip(tidy.itertuples(), covers(tidy, 0.0, "conf"), strict=True):
        row[effect.term], row[f"{effect.term} estimate"] = covered, effect.estimate
        row[f"{effect.term} width"] = effect.conf_high - effect.conf_low
    return row


def coverage(own, column):
    rate = percent(own[column])
    return rate if rate == "·" else f"{rate} ({own[f'{column} width'].median():.3g})"


def report_hard(args):
    names = [name for name in hard_designs.DESIGNS if args.only in name]
    results = {name: replicate(measure_hard, args, name=name) for name in names}
    terms = ["mean", *(f"q{q}" for q in QUANTILES)]
    rows, biases = [], []
    for name, own in results.items():
        rows.append({"Design": name} | {c: coverage(own, c) for c in ["DTE", "QTE", *terms]})
        estimates = {term: own[f"{term} estimate"] for term in terms}
        biases.append(
            {"Design": name} | {t: f"{e.mean() / e.std():.2f}" for t, e in estimates.items()}
        )
    show("Hard designs: coverage, % (median width)", rows)
    show("Hard designs: bias, in standard deviations", biases)


def heaped(seed, share):
    """Only the controls' first period has a heap at 16, so the counterfactual dips there."""
    data = datasets.simulate(seed=seed, effect=0.0)
    chosen = np.random.default_rng([seed, 1]).random(len(data)) < share
    data.loc[chosen & (data.group == 0) & (data.post == 0), "y"] = 16.0
    fit = drdid("y ~ 1", data, **PANEL, seed=seed + 10**6, n_jobs=1)
    return {"rejects": fit.test("monotonicity").p_value.item() <= 0.05}


def main():
    args = arguments(__doc__, 500)
    report_hard(args)
    results = {
        name: replicate(measure, args, **design)
        for name, design in DESIGNS.items()
        if args.only in name
    }

    def table(title, columns, cell, only=""):
        chosen = {name: own for name, own in results.items() if name.startswith(only)}
        show(
            title,
            [{"Design": name} | {c: cell(own, c) for c in columns} for name, own in chosen.items()],
        )

    tests = ["no_effect", "constant_effect", "increase", "decrease", "monotonicity"]
    table("Uniform bands: coverage, % (median width)", ["CDFs", "DTE", "QTE"], coverage)
    table("Pointwise intervals", ["Mean", "DTE at median", *(f"q{q}" for q in QUANTILES)], coverage)
    table("Rejections at 5%, no effect", tests, lambda own, c: percent(own[f"size {c}"]), "large")
    table("Rejections at 5%, with the effect", tests, lambda own, c: percent(own[f"power {c}"]))
    powers = {gap: replicate(heaped, args, 200, share=gap)["rejects"] for gap in (0.02, 0.05, 0.15)}
    show(
        "Power of the monotonicity test",
        [{f"{gap:.0%} heaped": percent(own) for gap, own in powers.items()}],
    )


if __name__ == "__main__":
    main()
