"""How far the seed moves an interval's ends: their standard deviation, in % of its width.

python benchmarks/seeds.py
"""

import real_data
from simulation import PANEL, arguments, replicate, show

from drdid import datasets, drdid

COHORTS = {"cohort": "cohort", "time": "time", "id": "id"}
CALLS = {
    "castle, 3 treated of 50": lambda: ("y ~ 1", real_data.castle_three(), COHORTS),
    "castle, 50": lambda: ("y ~ 1", real_data.castle(), COHORTS),
    "Card-Krueger, 410": lambda: ("y ~ franchise + owned", real_data.card_krueger(), COHORTS),
    "mpdta, 500": lambda: ("y ~ 1", real_data.mpdta(), COHORTS),
    "mathpnl, 550": lambda: ("y ~ 1", real_data.mathpnl(), COHORTS),
    "simulated, 20,000": lambda: (
        "y ~ franchise + owned",
        datasets.simulate(controls=10_000, treated=10_000),
        PANEL,
    ),
}


def measure(seed, name):
    formula, data, columns = CALLS[name]()
    effects = drdid(formula, data, **columns, seed=seed, n_jobs=1).tidy().set_index("term")
    return effects[["conf_low", "conf_high"]].unstack()


def main():
    args, rows = arguments(__doc__, 30), []
    for name in CALLS:
        ends = replicate(measure, args, name=name)
        low, high = ends["conf_low"], ends["conf_high"]
        moves = 100 * low.std().combine(high.std(), max) / (high - low).mean()
        rows.append({"Data, clusters": name} | moves.map("{:.2f}".format).to_dict())
    show("The movement of the less steady end", rows)


if __name__ == "__main__":
    main()
