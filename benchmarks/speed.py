"""Time drdid and its baselines in one run.

    python benchmarks/speed.py            # against loops of single fits
    python benchmarks/speed.py --scale    # 100 thousand to 10 million rows, a wide factor, cohorts
    python benchmarks/speed.py --national # a survey of 50 states; --counted for 100 million rows

Needs the `benchmarks` extra. statspai and diff-diff are timed too if they are installed; they
are different estimators for the same question. Slow baselines run a few draws or pairs and are
scaled up. Times are the best of several runs.
"""

import argparse
import pickle
import platform
import time
import warnings

import joblib
import national
import numpy as np
import pandas as pd
from scipy import optimize, special
from simulation import best, peak_gigabytes, peer
from sklearn.linear_model import LogisticRegression
from tabulate import tabulate
from threadpoolctl import threadpool_info, threadpool_limits

from drdid import datasets, drdid

COVARIATES = [f"x{i}" for i in range(5)]
RIGHT = " + ".join(COVARIATES)
DESIGN = {"group": "group", "time": "post"}


def survey(rows, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=COVARIATES)
    data["group"], data["post"] = rng.integers(2, size=(2, rows))
    index = data[COVARIATES] @ [0.5, -0.3, 0.2, 0.1, 0.0] + 0.3 * data.post - 0.4 * data.group
    noise = rng.logistic(size=(2, rows))
    data["y"] = index + 0.5 * data.group * data.post + noise[0]
    data["z"] = 0.3 * data.x1 - 0.5 * noise[0] + noise[1]
    return data


def matrices(covariates, group, post):
    """The untreated rows' design, the treated rows' counterfactual one, and who is treated."""
    basis = np.column_stack([np.ones(len(group)), covariates])
    matrix = np.hstack(
        [basis, basis * np.asarray(post)[:, None], basis * np.asarray(group)[:, None]]
    )
    treated = np.asarray(group * post == 1)
    return matrix[~treated], matrix[treated], treated


def sklearn_loop(y, covariates, group, post, thresholds, draws):
    """Seconds for one pass over the thresholds: the faster of one BLAS thread and all."""
    fitted, predicted, treated = matrices(covariates, group, post)
    y, rng = np.asarray(y)[~treated], np.random.default_rng(0)

    def one_pass():
        weights = rng.standard_exponential(len(y)) if draws else None
        model = LogisticRegression(solver="newton-cholesky", warm_start=True, fit_intercept=False)
        for threshold in thresholds[(thresholds >= y.min()) & (thresholds < y.max())]:
            model.fit(fitted, y <= threshold, sample_weight=weights)
            special.expit(predicted @ model.coef_[0]).mean()

    with threadpool_limits(1):
        alone = best(one_pass, max(draws, 1))
    return min(alone, best(one_pass, max(draws, 1)))


def owen_cdf(h, k, rho):
    """The bivariate normal CDF through scipy's Owen's T, the fastest that scipy offers."""
    root = np.sqrt(1 - rho**2)
    tails = special.owens_t(h, (k / h - rho) / root) + special.owens_t(k, (h / k - rho) / root)
    return (special.ndtr(h) + special.ndtr(k)) / 2 - tails - (h * k < 0) / 2


def scipy_loop(data, fit, sample=6):
    """Seconds for BFGS with an analytic gradient at every pair, leaving out the marginal fits."""
    fitted, _, treated = matrices(data[COVARIATES], data.group, data.post)
    grid = fit.joint_cdf()
    inside = [grid[name][grid[name].between(*fit.core[name])].unique() for name in "yz"]
    coefficients = {name: fit[name].coef().groupby("y").estimate for name in "yz"}
    rng, elapsed = np.random.default_rng(0), 0.0
    for _ in range(sample):
        at = [rng.choice(values) for values in inside]
        signs = [
            2.0 * (data[name][~treated].to_numpy() <= t) - 1
            for name, t in zip("yz", at, strict=True)
        ]
        h, k = (
            sign * special.ndtri(special.expit(fitted @ coefficients[name].get_group(t).to_numpy()))
            for name, t, sign in zip("yz", at, signs, strict=True)
        )

        def loss(point, h=h, k=k, sign=signs[0] * signs[1]):
            rho = sign * np.tanh(np.clip(fitted @ point, -5, 5))
            probability = np.maximum(owen_cdf(h, k, rho), 1e-12)
            exponent = (h * h - 2 * rho * h * k + k * k) / (2 * (1 - rho**2))
            slope = sign * np.exp(-exponent) * np.sqrt(1 - rho**2) / (2 * np.pi)
            return -np.log(probability).mean(), -fitted.T @ (slope / probability) / len(h)

        start = time.perf_counter()
        optimize.minimize(loss, np.zeros(fitted.shape[1]), jac=True)
        elapsed += time.perf_counter() - start
    return elapsed / sample * len(inside[0]) * len(inside[1])


def baselines():
    rows = []

    def report(work, ours, name, theirs):
        if theirs is not None:
            rows.append([work, f"{ours:.3g}", name, f"{theirs:.3g}", f"{theirs / ours:,.1f}"])

    def loop(data, fit, draws):
        thresholds = fit.cdf().y.unique()
        return sklearn_loop(data.y, data[COVARIATES], data.group, data.post, thresholds, draws)

    stores = datasets.card_krueger().dropna(subset="fte")

    def card_krueger():
        design = {"group": "nj", "time": "post", "id": "store"}
        return drdid("fte ~ franchise + owned", stores, **design, inference="bayesian")

    dummies = pd.get_dummies(stores[["franchise", "owned"]], drop_first=True, dtype=float)
    thresholds = card_krueger().cdf().y.unique()
    theirs = 501 * sklearn_loop(stores.fte, dummies, stores.nj, stores.post, thresholds, 5)
    report("Card-Krueger, 500 refitted draws", best(card_krueger, 9), "scikit-learn", theirs)

    data = survey(20_000)

    def fit(formula=f"y ~ {RIGHT}", data=data, **options):
        return drdid(formula, data, **DESIGN, **options)

    theirs = 501 * loop(data, fit(draws=0), 3)
    ours = best(lambda: fit(inference="bayesian"), 2)
    report("20,000 rows, 500 refitted draws", ours, "scikit-learn", theirs)
    refit = best(lambda: fit(inference="bayesian", n_jobs=1, draws=100), 2) / 101 / 20_000 / 100
    ours = best(fit, 9)
    report("20,000 rows, default inference", ours, "scikit-learn", theirs)
    columns = {"y": "y", "n_boot": 200} | DESIGN
    theirs = peer("statspai", lambda m: m.cic(data, covariates=COVARIATES, **columns))
    report("", ours, "statspai.cic, 200 draws", theirs)

    ours = best(lambda: fit("y ~ 1", draws=200).tidy(), 9)
    theirs = peer("statspai", lambda m: m.qdid(data, **columns))
    report("20,000 rows, no covariates, 200 draws", ours, "statspai.qdid", theirs)
    theirs = peer("diff_diff", lambda m: m.ChangesInChanges().fit(data, "y", "group", "post"))
    report("", ours, "diff_diff.ChangesInChanges", theirs)

    both = f"y + z ~ {RIGHT}"
    ours, theirs = best(lambda: fit(both, draws=0), 3), scipy_loop(data, fit(both, draws=0))
    report("20,000 rows, two outcomes, point estimate", ours, "scipy.optimize", theirs)
    with_inference = best(lambda: fit(both), 2)

    million = survey(1_000_000)
    ours, theirs = (
        best(lambda: fit(data=million).cdf(), 2),
        loop(million, fit(data=million, draws=0), 0),
    )
    report("1,000,000 rows, default inference and bands", ours, "scikit-learn, no draws", theirs)
    heads = ["Work", "drdid, s", "Baseline", "Baseline, s", "Ratio"]
    print(tabulate(rows, heads, "pipe", disable_numparse=True))

    values = np.random.default_rng(0).normal(size=50_000)
    floor = best(lambda: np.exp(values), 200) / len(values)
    whole = best(lambda: fit(data=million, draws=0, n_jobs=1), 1) / 1e8
    links = {
        link: best(lambda link=link: fit(link=link), 3) / best(fit, 3)
        for link in ("probit", "cloglog")
    }
    print(
        f"\nOn 20,000 rows the probit takes {links['probit']:.1f} times as long as the logit, and "
        f"the cloglog {links['cloglog']:.1f}."
    )
    print(f"A million rows are saved in {len(pickle.dumps(fit(data=million))) / 1e6:.1f} MB.")
    print(f"Two outcomes with default inference: {with_inference:.2g} s.")
    peak = peak_gigabytes(lambda: fit(data=million))
    print(f"Peak memory beyond the frame at 1,000,000 rows: {peak:.2f} GB.")
    print(
        f"On one core, per row and threshold: {1e9 * whole:.1f} ns for a whole point estimate, "
        f"{1e9 * refit:.1f} ns for a refitted draw, {1e9 * floor:.2f} ns for one vectorised exp."
    )


def scale():
    rows = []

    def report(work, n_rows, function):
        seconds = best(function, 1 if n_rows > 1e6 else 2)
        rows.append(
            [
                work,
                f"{n_rows:,}",
                f"{seconds:.3g}",
                f"{1e6 * seconds / n_rows:.2f}",
                f"{peak_gigabytes(function):.2f}",
            ]
        )

    for n_rows in (100_000, 1_000_000, 10_000_000):
        data = survey(n_rows)
        report("5 covariates", n_rows, lambda data=data: drdid(f"y ~ {RIGHT}", data, **DESIGN))
    data = survey(100_000)
    data["state"] = pd.Categorical(np.random.default_rng(1).integers(50, size=len(data)))
    for right in ("state", "state + x0"):
        report(
            f"`y ~ {right}`, 50 levels",
            len(data),
            lambda right=right: drdid(f"y ~ {right}", data, **DESIGN),
        )

    panel = datasets.simulate_staggered(units=10_000, periods=10, cohorts=(3, 5, 7, 9))
    panel["x"] = np.random.default_rng(2).normal(size=len(panel))
    formula, columns = (
        "y ~ franchise + owned + x",
        {"cohort": "cohort", "time": "period", "id": "id"},
    )
    report("10 periods, 4 cohorts", len(panel), lambda: drdid(formula, panel, **columns))
    cells = [
        panel[
            panel.cohort.isin([0, cohort]) & panel.period.isin([min(cohort, period) - 1, period])
        ].assign(cohort=lambda cell, period=period: (cell.cohort > 0) * period)
        for cohort in (3, 5, 7, 9)
        for period in range(2, 11)
    ]
    report(
        "its 36 comparisons, one call each",
        len(panel),
        lambda: [drdid(formula, cell, **columns) for cell in cells],
    )
    heads = [
        "Work, with default inference",
        "Rows",
        "Seconds",
        "µs a row",
        "Peak GB beyond the frame",
    ]
    print(tabulate(rows, heads, "pipe", disable_numparse=True))


def joint(path):
    stores = datasets.card_krueger(path)
    one, two = (
        best(
            lambda y=y: drdid(
                f"{y} ~ franchise + owned", stores, group="nj", time="post", id="store"
            )
        )
        for y in ("fte", "full_time + part_time")
    )
    print(f"{two:.2g} s, or {two / one:.1f} times the one-outcome fit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in ("--scale", "--national", "--options", "--counted"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--joint", metavar="PUBLIC_DAT", help="time two outcomes against one")
    warnings.simplefilter("ignore")
    kernels = {library.get("architecture") for library in threadpool_info()} - {None}
    print(
        f"Python {platform.python_version()}, numpy {np.__version__}, "
        f"{joblib.cpu_count()} cores, BLAS {kernels}\n"
    )
    args = parser.parse_args()
    if args.joint:
        joint(args.joint)
    elif args.national:
        national.survey_tables()
    elif args.options:
        national.options_table()
    elif args.counted:
        national.counted()
    else:
        scale() if args.scale else baselines()
