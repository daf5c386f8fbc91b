"""Coverage of the measures of inequality and poverty, with zeros and sampling weights.

A fifth of earnings are zero, and the rest lognormal. The logit holds, and the policy raises low
earnings most. The poor are sampled more often, and weights undo that.
"""

import numpy as np
import pandas as pd
from scipy import special
from simulation import arguments, covers, replicate, show

from drdid import drdid

NAMES = ["mean", "gini", "theil", "atkinson", "poverty_gap", "poverty_severity", "mean_above"]
NAMES += ["top_share", "90/50"]
RANKS, LINE = [0.4, 0.6, 0.8], 1.0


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


EVEN = special.logit((np.arange(2_000_000) + 0.5) / 2_000_000)
TRUTH = measures(earnings(EVEN, 0.5, True)) - measures(earnings(EVEN, 0.5))


def one(seed, rows, is_panel):
    rng = np.random.default_rng(seed)
    n = int(2 * rows / 0.75)
    group, post = np.tile(rng.integers(2, size=n), 2), np.repeat([0, 1], n)
    normal = rng.normal(size=(2, n))
    normal[1] = 0.6 * normal[0] + 0.8 * normal[1] if is_panel else normal[1]
    noise = special.logit(special.ndtr(normal))
    chance = np.where((noise[[0, 0]] if is_panel else noise) < 0, 1.0, 0.5).ravel()
    luck = np.tile(rng.random(n), 2) if is_panel else rng.random(2 * n)
    y = earnings(noise.ravel(), 0.3 * group + 0.2 * post, group * post)
    columns = {"y": y, "g": group, "t": post, "w": 1 / chance, "id": np.tile(np.arange(n), 2)}
    data = pd.DataFrame(columns)[luck < chance]
    fit = drdid("y ~ 1", data, group="g", time="t", weights="w", id="id" if is_panel else None)
    curve = fit.lorenz(RANKS)
    frame = pd.concat([fit.effect(*NAMES, line=LINE), curve])
    found = {
        "covers": covers(frame, TRUTH, "conf"),
        "error": frame.estimate.to_numpy() - TRUTH,
        "width": (frame.conf_high - frame.conf_low).to_numpy(),
        "rejects": frame.p_value.to_numpy() < 0.05,
    }
    flat = {f"{name} {at}": value for name, each in found.items() for at, value in enumerate(each)}
    return flat | {"band": covers(curve, TRUTH[len(NAMES) :], "band").all()}


def main():
    args, rows = arguments(__doc__, 400), []
    for size, is_panel in ((500, False), (2000, False), (1000, True)):
        results = replicate(one, args, rows=size, is_panel=is_panel)
        design = f"{size:,} rows a cell" + ", a panel" * is_panel
        for at, name in enumerate([*NAMES, *(f"Lorenz {p}" for p in RANKS)]):
            spread = results[f"error {at}"].std()
            rows.append(
                {
                    "Design": design,
                    "Statistic": name,
                    "Bias, sd": f"{results[f'error {at}'].mean() / spread:.2f}",
                    "Covers": f"{100 * results[f'covers {at}'].mean():.1f}",
                    "Width": f"{results[f'width {at}'].median() / (3.92 * spread):.2f}",
                    "Power": f"{100 * results[f'rejects {at}'].mean():.0f}",
                }
            )
        rows.append(
            {
                "Design": design,
                "Statistic": "Lorenz band",
                "Covers": f"{100 * results.band.mean():.1f}",
            }
        )
    show("Inequality and poverty", rows)


if __name__ == "__main__":
    main()
