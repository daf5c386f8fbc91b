"""Error of the 0.1-quantile effect under each penalty and tail rule, and the multiplier's errors.

python benchmarks/accuracy.py
"""

import numpy as np
from simulation import PANEL, SMALL, arguments, replicate, show

from drdid import datasets, drdid

FORMULA = "y ~ franchise + owned"
DESIGNS = {"small, mild": SMALL, "large, mild": {}, "large, confounded": {"design": "confounded"}}
CHOICES = {
    "default": {},
    '`tails="linear"`': {"tails": "linear"},
    "`penalty=1`": {"penalty": 1},
    "`penalty=0`": {"penalty": 0},
    '`penalty=0, tails="linear"`': {"penalty": 0, "tails": "linear"},
    "`penalty=16`": {"penalty": 16},
    "constant time and group bases": {"formula": f"{FORMULA} | 1 | 1"},
}


def errors(seed, **design):
    data = datasets.simulate(seed=seed, **design)
    return {
        name: drdid(data=data, **PANEL, draws=0, n_jobs=1, **({"formula": FORMULA} | choice))
        .qte([0.1])
        .estimate.item()
        - 2
        for name, choice in CHOICES.items()
    }


def doubling(seed):
    data = datasets.simulate(seed=seed)
    coarse, fine = (
        drdid(FORMULA, data, **PANEL, thresholds=count, draws=draws, n_jobs=1).tidy()
        for count, draws in ((100, 200), (200, 0))
    )
    return dict(
        zip(coarse.term, (fine.estimate - coarse.estimate).abs() / coarse.std_error, strict=True)
    )


def main():
    args = arguments(__doc__, 300)
    results = {name: replicate(errors, args, **design) for name, design in DESIGNS.items()}
    show(
        "Bias / RMSE of the 0.1-quantile effect, which is truly 2",
        [
            {"Choice": choice}
            | {
                name: f"{own[choice].mean():.2f} / {np.sqrt((own[choice] ** 2).mean()):.2f}"
                for name, own in results.items()
            }
            for choice in CHOICES
        ],
    )

    moves = replicate(doubling, args, 100)
    show(
        "The move from doubling the grid, in standard errors",
        [{"": name} | moves.agg(name).map("{:.2f}".format).to_dict() for name in ("mean", "max")],
    )
    rows = []
    for name, design in {
        "mild": {},
        "confounded": {"design": "confounded"},
        "heavy tail": {"outcome": "heavy"},
        "60% zeros": {"outcome": "zeros"},
    }.items():
        data = datasets.simulate(controls=1250, treated=1250, **design)
        first, second = (
            drdid(FORMULA, data, **PANEL, inference=kind, draws=4000).tidy()
            for kind in ("multiplier", "bayesian")
        )
        ratios = (first.std_error / second.std_error).map("{:.3f}".format).replace("nan", "·")
        rows.append({"Design": name} | dict(zip(first.term, ratios, strict=True)))
    show("The multiplier's standard error over the refitted one, at 5,000 rows", rows)


if __name__ == "__main__":
    main()
