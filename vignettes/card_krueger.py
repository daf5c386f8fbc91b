# %% [markdown]
# # Card and Krueger: the paper's tables and figures
#
# The bundled data have full-time-equivalent employment alone. For full-time and part-time
# employment, and so for Tables 3 and 4 and Figure 3, give the path of David Card's `public.dat`
# as this script's argument, or set `path` below.
#
# The paper states neither its sample nor its grid, so the numbers differ from its own;
# `docs/replication.md` sets the two side by side.

# %%
import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from drdid import datasets, drdid, table

path = next((argument for argument in sys.argv if argument.lower().endswith(".dat")), None)
stores = datasets.card_krueger(path)
design = {"group": "nj", "time": "post", "id": "store"}
outcomes = {"fte": datasets.card_krueger()}
outcomes |= {"part_time": stores, "full_time": stores} if path else {}
labels = {"fte": "Full-time equivalent", "part_time": "Part-time", "full_time": "Full-time"}
bases = {"with covariates": "franchise + owned", "without covariates": "1"}

# %% [markdown]
# ## Tables 1 and 2: mean and quantile effects

# %%
fits = {}
for number, (name, covariates) in enumerate(bases.items(), start=1):
    fits[name] = [drdid(f"{y} ~ {covariates}", data, **design) for y, data in outcomes.items()]
    shown = {outcome: labels[outcome] for outcome in outcomes}
    effects = table(fits[name], labels=shown, caption=f"Table {number}: effects {name}")
    print(effects, end="\n\n")
    Path(f"table_{number}.tex").write_text(effects.to_latex(), encoding="utf-8")

# %% [markdown]
# ## Figures 1 and 2: the distributions, and the test of monotonicity
#
# The model implies that the counterfactual increases even before it is sorted. If it falls
# significantly over some interval, the data speak against parallel trends.

# %%
for number, kind in enumerate(["cdf", "monotonicity"], start=1):
    panels = fits["with covariates"]
    figure, axes = pyplot.subplots(
        1, len(panels), figsize=(4.5 * len(panels), 3.8), layout="constrained"
    )
    for fit, ax in zip(panels, np.ravel(axes), strict=True):
        fit.plot(kind, ax).set_xlabel(f"{labels[fit.outcome]} employment")
    figure.savefig(f"figure_{number}.png", dpi=150)

for fit in fits["with covariates"]:
    print(f"Monotonicity, {fit.outcome}: p = {fit.test('monotonicity').p_value.item():.2f}")

# %% [markdown]
# ## The paper's own method, beside the defaults
#
# `method="paper"` runs Algorithms 1 to 3 as printed. It has no penalty, so it warns that some
# chains lie wholly on one side of the outer thresholds. Its band is one for all thresholds, and
# the few stores in the far tails would make it useless, so the grid here runs from 8 to 30.

# %%
formula, default = "fte ~ franchise + owned", fits["with covariates"][0]
printed = drdid(
    formula, outcomes["fte"], **design, method="paper", thresholds=np.arange(8, 30.5, 0.5)
)
print(table({"Defaults": default, "The paper's method": printed}, levels=0.95))
print(f"Section 6's test of monotonicity: p = {printed.test('monotonicity').p_value.item():.2f}")

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained", sharey=True)
default.plot("cdf", axes[0]).set_title("Defaults")
printed.plot("cdf", axes[1]).set_title("The paper's method")
figure.savefig("methods.png", dpi=150)

# %% [markdown]
# ## Tables 3 and 4, and Figure 3: full-time and part-time employment together

# %%
for number, (name, covariates) in enumerate(bases.items() if path else [], start=3):
    joint = drdid(f"full_time + part_time ~ {covariates}", stores, **design)
    caption = f"Table {number}: dependence {name}"
    print(f"\n{joint.summary(quantiles=[], labels=labels, caption=caption)}")
    if number == 3:
        joint.plot("joint")[0].figure.savefig("figure_3.png", dpi=150)

# %% [markdown]
# The counterfactual's dependence follows from the rank correlations in the three untreated cells.

# %%
if path:
    cells = stores.groupby(["nj", "post"])[["full_time", "part_time"]]
    print(cells.corr("spearman").xs("full_time", level=2)["part_time"].round(2))
