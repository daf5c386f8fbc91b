"""Placebo laws: a fake policy for random units of real data, so that every true effect is zero.

    pip install ".[benchmarks]"
    python benchmarks/placebo.py

Each law is fitted with the defaults. *Width* is the median 95% interval over 3.92 standard
deviations of the estimate, so 1 is ideal. For power, the laws are fitted again with a shift added
to the treated outcomes, of the size that the mean's test should find 80% of the time.
"""

import numpy as np
from real_data import STUDIES
from simulation import arguments, percent, replicate, show

from drdid import drdid

TERMS = ["mean", "q0.1", "q0.25", "q0.5", "q0.75", "q0.9"]
KINDS = ["max", "integral"]
PLAIN = {"link": "identity", "thresholds": "all", "rearrange": False, "draws": 0}


def fit_law(name, seed, shift=0.0, covariates=None, **options):
    study = STUDIES[name]
    data = study.placebo(seed)
    data["y"] += shift * ((data["cohort"] > 0) & (data["time"] >= data["cohort"]))
    if shift and not study.options:  # Power needs no placebo periods.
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
    qte = fit.qte()
    row["band"] = ((qte.band_high - qte.band_low) / (qte.conf_high - qte.conf_low)).median()
    row["band rejects"] = ((qte.band_low > 0) | (qte.band_high < 0)).any()
    for kind in KINDS:
        row[f"no_effect, {kind}"] = rejects(fit, "no_effect", kind)
        many = fit.cells["period"].nunique() > 2
        row[f"pretrend, {kind}"] = rejects(fit, "pretrend", kind) if many else np.nan
    return row


def power(seed, name, shift):
    fit = fit_law(name, seed, shift)
    return {"mean": fit.att().p_value.item() <= 0.05} | {
        f"no_effect, {kind}": rejects(fit, "no_effect", kind) for kind in KINDS
    }


def shift_for(own):
    """Half the interval, and the 0.84 standard deviations that leave 20% of estimates short."""
    return own["mean width"].median() / 2 + 0.84 * own["mean"].std()


def bias(own, term):
    if not (deviation := own[term].std()):
        return "·"
    return f"{own[term].mean() / deviation:.2f} ±{own[term].sem() / deviation:.2f}"


def resampled(statistic, own):
    """A statistic of the laws, with its Monte Carlo error from resampling them."""
    again = [statistic(own.sample(frac=1, replace=True, random_state=seed)) for seed in range(200)]
    return f"{statistic(own):.2f} ±{np.std(again):.2f}"


def width(name, own, term):
    if not (term == "mean" or STUDIES[name].continuous):
        return "·"
    return resampled(lambda laws: laws[f"{term} width"].median() / (3.92 * laws[term].std()), own)


def report(results, powers):
    def table(title, cells):
        show(title, [{"Data": name} | cells(name, own) for name, own in results.items()])

    tests = [f"{hypothesis}, {kind}" for hypothesis in ("no_effect", "pretrend") for kind in KINDS]
    table("Rejections at 5%", lambda _, own: {t: percent(own[f"{t} rejects"]) for t in TERMS})
    table(
        "Rejections at 5%, whole curves",
        lambda _, own: (
            {test: percent(own[test]) for test in tests}
            | {"quantile band": percent(own["band rejects"])}
        ),
    )
    table("Bias, in standard deviations", lambda _, own: {t: bias(own, t) for t in TERMS})
    table("Width", lambda name, own: {t: width(name, own, t) for t in TERMS})
    table(
        "The mean's RMSE over the plain DiD's; quantile band over interval; power, %",
        lambda name, own: (
            {
                "RMSE": resampled(
                    lambda d: np.hypot.reduce(d["mean"]) / np.hypot.reduce(d.plain), own
                ),
                "Band": f"{own['band'].median():.2f}",
            }
            | {test: percent(values) for test, values in powers[name].items()}
        ),
    )


def main():
    args = arguments(__doc__, 300)
    for held_out in (False, True):
        names = [n for n, own in STUDIES.items() if own.held_out == held_out and args.only in n]
        results = {name: replicate(measure, args, name=name) for name in names}
        powers = {
            name: replicate(power, args, name=name, shift=shift_for(own))
            for name, own in results.items()
        }
        if names:
            print(f"\n## {'Held out' if held_out else 'Used in choosing the method'}")
            report(results, powers)


if __name__ == "__main__":
    main()
