"""What is not a mean or a quantile effect; the choice of penalty and tails; and the seed."""

from functools import cache, partial

import numpy as np
import pandas as pd
import real_data
from scipy import special, stats
from scoring import Table, by_term, percent, replicate, span, summed_up
from two_periods import SMALL, stores

from drdid import datasets, drdid

NAMES = ["mean", "gini", "theil", "atkinson", "poverty_gap", "poverty_severity", "mean_above"]
NAMES += ["top_share", "90/50"]
RANKS, LINE = [0.4, 0.6, 0.8], 1.0
STATES = {"cohort": "cohort", "time": "year", "cluster": "state", "thresholds": 50, "n_jobs": 1}


def earnings(noise, shift, is_treated=False):
    """A logistic `noise` plus a `shift` is transformed, so that log-odds move in parallel."""
    ranks = special.expit(noise + shift)
    positive = np.exp(0.7 * special.ndtri(((ranks - 0.2) / 0.8).clip(1e-12, 1 - 1e-12)))
    return (ranks > 0.2) * (positive + 0.3 * is_treated)


def measures(y):
    """By plain arithmetic on sorted values."""
    shares, gap = y / y.mean(), (1 - y / LINE).clip(0)
    below = shares.cumsum() / len(y)
    return np.array(
        [
            y.mean(),
            1 - 2 * below.mean(),
            special.xlogy(shares, shares).mean(),
            1 - np.sqrt(shares).mean() ** 2,
            gap.mean(),
            (gap**2).mean(),
            y[y > LINE].mean(),
            1 - below[int(0.9 * len(y))],
            y[int(0.9 * len(y))] / y[len(y) // 2],
            *below[(np.array(RANKS) * len(y)).astype(int)],
        ]
    )


@cache
def true_inequality():
    even = special.logit((np.arange(2_000_000) + 0.5) / 2_000_000)
    return measures(earnings(even, 0.5, True)) - measures(earnings(even, 0.5))


def inequality(seed, rows):
    """A fifth earn nothing. The poor are sampled more often, and weights undo that."""
    rng = np.random.default_rng(seed)
    (group, post), noise = (
        rng.integers(2, size=(2, 16 * rows // 3)),
        rng.logistic(size=16 * rows // 3),
    )
    chance, y = (
        np.where(noise < 0, 1.0, 0.5),
        earnings(noise, 0.3 * group + 0.2 * post, group * post),
    )
    data = pd.DataFrame({"y": y, "g": group, "t": post, "w": 1 / chance})
    data = data[rng.random(len(data)) < chance]
    fit = drdid("y ~ 1", data, group="g", time="t", weights="w", seed=seed, n_jobs=1)
    frame = pd.concat([fit.effect(*NAMES, line=LINE), fit.lorenz(RANKS)])
    return by_term(frame[1:], true_inequality()[1:])


@cache
def true_dependence(last):
    design = {"controls": 0, "treated": 1_000_000, "correlation": (-0.5, -0.5, -0.5, last)}
    data = datasets.simulate_joint(**design, seed=10**7).query("post == 1")
    return np.array(
        [
            measure(data.y, data.z).statistic
            - measure(data.y_untreated, data.z_untreated).statistic
            for measure in (stats.kendalltau, stats.spearmanr)
        ]
    )


def dependence(seed, last):
    data = datasets.simulate_joint(seed=seed, correlation=(-0.5, -0.5, -0.5, last))
    fit = drdid("y + z ~ owned", data, group="group", time="post", id="id", seed=seed, n_jobs=1)
    return by_term(fit.dependence().query("distribution == 'difference'"), true_dependence(last))


def bins(seed):
    edges = np.array([-np.inf, *range(4, 29, 3), np.inf])
    true = np.diff(np.subtract(*datasets.truth().cdf(edges[1:-1])), prepend=0, append=0)
    fit = stores(np.random.default_rng(seed)).fit(seed, thresholds=edges[1:-1])
    return by_term(fit.bins(edges), true)


def people(rng, years, rows):
    """Forty states, half of them treated in the last two years, with a shock to each every year."""
    state, year = np.divmod(np.arange(40 * years * rows) // rows, years)
    shocks = rng.normal(0, 0.15, (40, years))[state, year]
    data = pd.DataFrame(
        {"state": state, "year": year + 1, "cohort": max(years - 1, 2) * (state % 2)}
    )
    return data.assign(y=0.1 * year + shocks + rng.logistic(size=len(data)))


def subgroups(seed):
    rng = np.random.default_rng(seed)
    data = people(rng, 2, 120)
    data["kind"] = rng.integers(2, size=len(data))
    data["y"] += 0.5 * data.kind + (data.year == data.cohort) * (0.5 + 0.4 * (data.kind == 0))
    return by_term(drdid("y ~ 1", data, **STATES, subgroup="kind", seed=seed).compare(0, 1), 0.4)


def sensitivity(seed):
    """The earlier steps are 0.1 and -0.3, and both later ones 0.3. The effect is 1."""
    data = people(np.random.default_rng(seed), 5, 30)
    data["y"] += np.cumsum([0, 0.1, -0.3, 1.3, 0.3])[data.year - 1] * (data.cohort > 0)
    frame = drdid("y ~ 1", data, **STATES, seed=seed).sensitivity(1)
    return by_term(frame.assign(p_value=1.0 * (frame.conf_low <= 0)), 1.0)


def scored(function, n_samples):
    found = replicate(function, n_samples)
    bias, covered, widths = summed_up(found)
    row = {"Bias": bias, "Covers": percent(covered), "Width": span(widths, ".1f")}
    return row | {"Power": percent(found.filter(like="rejects"))}


OTHERS = {
    "Inequality and poverty, 500 rows a cell": (400, partial(inequality, rows=500)),
    "The same, 2,000 rows": (300, partial(inequality, rows=2000)),
    "Kendall's τ and Spearman's ρ, no effect": (300, partial(dependence, last=-0.5)),
    "The same, with an effect": (300, partial(dependence, last=-0.1)),
    "`bins()`": (300, bins),
    "`compare()`, 40 states": (300, subgroups),
    "`sensitivity()`, at the true m": (150, sensitivity),
}
OTHER_EFFECTS = Table({name: (n, partial(scored, own)) for name, (n, own) in OTHERS.items()})


def outer_error(seed, choice, design):
    sample = stores(np.random.default_rng(seed), **design)
    return [sample.fit(seed, draws=0, **choice).qte([0.1]).estimate.item() - sample.truth[1]]


def accuracy(choice, n_samples):
    row = {}
    for name, design in (("79 controls", SMALL), ("1,000, confounded", {"design": "confounded"})):
        errors = replicate(partial(outer_error, choice=choice, design=design), n_samples)[0]
        row[name] = f"{errors.mean():.2f} / {np.sqrt(np.mean(errors**2)):.2f}"
    return row


CHOICES = {
    "The default": {},
    "`penalty=0`": {"penalty": 0},
    '`tails="linear"`': {"tails": "linear"},
    "Both, as in the paper": {"penalty": 0, "tails": "linear"},
}
PENALTY = Table({name: (200, partial(accuracy, own)) for name, own in CHOICES.items()}, "Choice")


def ends(seed, load):
    fit = drdid("y ~ 1", load(), cohort="cohort", time="time", id="id", seed=seed, n_jobs=1)
    return fit.tidy().set_index("term")[["conf_low", "conf_high"]].unstack()


def movement(load, n_seeds):
    """The standard deviation of an interval's less steady end, in % of its width."""
    found = replicate(partial(ends, load=load), n_seeds)
    low, high = found["conf_low"], found["conf_high"]
    moves = 100 * np.fmax(low.std(), high.std()) / (high - low).mean()
    return {"Mean": f"{moves['mean']:.1f}", "Quantiles": span(moves.drop("mean"), ".1f")}


SEEDS = Table(
    {
        name: (30, partial(movement, real_data.STUDIES[name][1]))
        for name in ("Card and Krueger", "`castle`", "`mathpnl`, enrolment")
    },
    "Data",
)
