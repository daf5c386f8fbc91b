# %% [markdown]
# # One treated state
#
# One state passes a law in 2016, and 39 do not. We see a fresh sample of its people every year.
# The simulated law raises the outcome by 0.4 at the bottom of the distribution, and by nothing at
# the top. Every state also has shocks of its own, year by year.

# %%
import numpy as np
import pandas as pd
from scipy import special

from drdid import drdid, table

rng = np.random.default_rng(0)
size = rng.lognormal(0, 0.6, 40)
size[0] = 3
state, year = rng.choice(40, 120_000, p=size / size.sum()), rng.integers(2012, 2019, 120_000)
noise, law = rng.logistic(size=len(state)), (state == 0) & (year >= 2016)
shocks = rng.normal(0, 0.3, 40)[state] + rng.normal(0, 0.04, (40, 7))[state, year - 2012]
y = 0.05 * (year - 2012) + shocks + 0.5 * noise + law * 0.4 * special.expit(-noise)
people = pd.DataFrame({"state": state, "year": year, "law": law, "y": y})

# %% [markdown]
# The state's own shocks are the main error, and no resampling of one state can reveal them. So
# `drdid` lets the other states' changes stand for them, scaled to its size. The summary states the
# assumption that this adds.

# %%
design = {"treatment": "law", "time": "year", "cluster": "state"}
fit = drdid("y ~ 1", people, **design, base="fixed")
print(fit.summary(quantiles=[0.1, 0.5, 0.9], levels=0.95))
fit.plot("event", q=[0.1, 0.9]).figure.savefig("one_state.png", dpi=150)

# %% [markdown]
# With `base="fixed"` every year is measured from 2015, so one odd year there moves them all. If
# trends were parallel throughout, `base="all"` is more precise. Resampling people, as if states had
# no shocks, claims more precision than there is.

# %%
fits = {
    "From 2015": fit,
    "From all earlier years": drdid("y ~ 1", people, **design, base="all"),
    "Ignoring state shocks": drdid(
        "y ~ 1", people.assign(first=state == 0), group="first", time="year", post=2016
    ),
}
print(table(fits, quantiles=[0.1, 0.5, 0.9], std_errors=True))

# %% [markdown]
# The same call works on one row per state and year. It then describes that one number.

# %%
rates = people.groupby(["state", "year", "law"], as_index=False).agg(
    y=("y", "mean"), n=("y", "size")
)
print(
    drdid("y ~ 1", rates, **design, weights="n").att(by="event")[
        ["event", "estimate", "conf_low", "conf_high"]
    ]
)
