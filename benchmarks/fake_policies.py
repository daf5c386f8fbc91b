"""A fake policy for random units of real data, so that every true effect is zero.

    pip install ".[benchmarks]"
    python benchmarks/fake_policies.py

Each law is fitted with the defaults. *Width* is the median 95% interval over 3.92 standard
deviations of the estimate, so 1 is ideal. For power, the laws are fitted again with a shift added
to the treated outcomes, of the size that the mean's test should find 80% of the time; and
again with the treated outcomes just below their median heaped on it. Power uses half the laws.
"""

from collections import defaultdict

import numpy as np
from real_data import STUDIES
from simulation import arguments, replicate, show

from drdid import drdid

TERMS = ["mean", "q0.1", "q0.25", "q0.5", "q0.75", "q0.9"]
KINDS = ["combined", "max", "integral"]
PLAIN = {"link": "identity", "rearrange": False, "draws": 0}


def fit_law(name, seed, shift=0.0, spike=0.0, covariates=None, **options):
    study = STUDIES[name]
    data = study.with_fake_policy(seed)
    treated = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    low, median = data["y"][treated].quantile([max(0.5 - spike, 0), 0.5], interpolation="lower")
    heaped = treated & data["y"].between(low, median)
    data["y"] = data["y"].mask(heaped, median) + shift * treated
    if (shift or spike) and not study.options:  # Power needs no earlier periods.
        data = data[data["time"] >= data.loc[data["cohort"] > 0, "cohort"].min() - 1]
    return drdid(
        f"y ~ {covariates or study.covariates}",
        data,
        cohort="cohort",
        time="time",
        id="id" if "id" in data else None,
        weights=study.weights,
        seed=seed + 10**6,
        n_jobs=1,
        **(study.options | options),
    )


def rejects(fit, hypothesis, kind):
    return fit.test(hypothesis, kind=kind).p_value.item() <= 0.05


def measure(seed, name):
    fit = fit_law(name, seed)
    row = {"plain": fit_law(name, seed, covariates="1", **PLAIN).att().estimate.item()}
    for effect in fit.tidy().itertuples():
        row[effect.term] = effect.estimate
        row[f"{effect.term} width"] = effect.conf_high - effect.conf_low
        row[f"{effect.term} rejects"] = effect.p_value <= 0.05
    qte = fit.qte(np.arange(10, 91) / 100)
    row["quantile band"] = ((qte.band_low > 0) | (qte.band_high < 0)).any()
    row |= {kind: rejects(fit, "no_effect", kind) for kind in KINDS}
    many = fit.cells["period"].nunique() > 2
    row["pretrend"] = rejects(fit, "pretrend", "combined") if many else np.nan
    row["marked"] = fit.tidy().extrapolated.mean()
    row["dte"] = fit.dte(qte.counterfactual[qte["quantile"] == 0.5]).std_error.item()
    return row


def power(seed, name, **effect):
    fit = fit_law(name, seed, **effect)
    return {kind: rejects(fit, "no_effect", kind) for kind in KINDS}


def shift_for(own):
    """Half the interval, and the 0.84 standard deviations that leave 20% of estimates short."""
    return own["mean width"].median() / 2 + 0.84 * own["mean"].std()


def width(name, laws, term):
    if not (term == "mean" or STUDIES[name].continuous):
        return "·"
    return f"{laws[f'{term} width'].median() / (3.92 * laws[term].std()):.2f}"


def main():
    args, tables = arguments(__doc__, 300), defaultdict(list)
    for name in (name for name in STUDIES if args.only in name):
        laws, key = replicate(measure, args, name=name), {"Data": name}
        effects = {
            "Shift": {"shift": shift_for(laws)},
            "Spike": {"spike": 4 * laws["dte"].median()},
        }
        powers = {
            effect: replicate(power, args, args.replications // 2, name=name, **size).mean()
            for effect, size in effects.items()
        }
        rates = 100 * laws.mean()
        tables["Rejections at 5%, in % (width)"].append(
            key | {t: f"{rates[f'{t} rejects']:.1f} ({width(name, laws, t)})" for t in TERMS}
        )
        tables["Whole curves: rejections in %, and power as combined / max / integral"].append(
            key
            | {test: f"{rates[test]:.1f}" for test in (*KINDS, "quantile band")}
            | {"pretrend": f"{rates['pretrend']:.1f}".replace("nan", "·")}
            | {e: " / ".join(f"{100 * p:.0f}" for p in found) for e, found in powers.items()}
        )
        rmse = np.linalg.norm(laws["mean"]) / np.linalg.norm(laws["plain"])
        biases = laws[TERMS].mean() / laws[TERMS].std()
        tables["Bias in standard deviations; RMSE over the plain DiD's; marks in %"].append(
            key
            | biases.map("{:.2f}".format).replace("nan", "·").to_dict()
            | {"RMSE": f"{rmse:.2f}", "Marked": f"{rates['marked']:.1f}"}
        )
    for title, rows in tables.items():
        show(title, rows)


if __name__ == "__main__":
    main()
