# %% [markdown]
# # A minimum-wage rise
#
# In this simulation 15 of 40 states raise their minimum wage to 9 in 2018. Of the workers who would
# have earned less, one in five loses the job, and the rest are paid 9 or a little more. A wage of
# zero means no job.

# %%
import numpy as np
import pandas as pd

from drdid import drdid

rng, n = np.random.default_rng(0), 400_000
state, year = rng.integers(40, size=n), rng.integers(2014, 2020, n)
young, college = rng.random(n) < 0.3, rng.random(n) < 0.3 + 0.05 * (state < 15)
shocks = rng.normal(0, 0.05, 40)[state] + rng.normal(0, 0.005, (40, 6))[state, year - 2014]
wage = np.exp(
    2.55 - 0.25 * young + 0.3 * college + 0.01 * (year - 2014) + shocks + 0.2 * rng.logistic(size=n)
)
wage = np.ceil(4 * wage.clip(max=40)) / 4 * (rng.random(n) > 0.2)
raised = (state < 15) & (year >= 2018)
bound = raised & (wage > 0) & (wage < 9)
wage[bound] = ((9 + 0.25 * rng.poisson(1.5, n)) * (rng.random(n) > 0.2))[bound]
people = pd.DataFrame({"state": state, "year": year, "raised": raised, "wage": wage})
people = people.assign(college=1 * college, age=np.where(young, "young", "older"))

fit = drdid(
    "wage ~ college", people, treatment="raised", time="year", cluster="state", subgroup="age"
)
print(fit.summary(quantiles=[0.3, 0.5, 0.9], levels=0.95))

# %% [markdown]
# ## Are the groups alike?
#
# The treated states have more graduates, but the gap does not change.

# %%
print(fit.balance().round(3).to_string())

# %% [markdown]
# ## Where did the mass move?
#
# Jobs are missing below 9, and most turn up just above it. The first bin is the rise in
# joblessness, and the running sum returns to zero where the policy's reach ends.

# %%
print(
    fit.bins([-np.inf, 0, 8.75, 11, np.inf])[["low", "high", "estimate", "conf_low", "conf_high"]]
)
fit.plot("bins", edges=[-1, 0, *np.arange(2.75, 17)]).figure.savefig("bins.png", dpi=150)

# %% [markdown]
# ## For whom?
#
# The test looks at the mean and the five usual quantiles, so it can miss a gap between those.

# %%
print(fit.compare("young", "older", q=[0.5, 0.75]))
print(fit.test("equal_effects"))
fit.plot("qte", by="subgroup").figure.savefig("subgroups.png", dpi=150)

# %% [markdown]
# ## By what proportion?
#
# Wages have zeros, so they have no logarithm. A share of the counterfactual needs none.

# %%
print(fit.qte([0.3, 0.5], relative=True)[["quantile", "estimate", "conf_low", "conf_high"]])

# %% [markdown]
# ## What if trends are not parallel?
#
# The breakdown value says how many times its largest earlier step the bias would have to take, in
# each later year, before an interval holds zero.

# %%
print(fit.breakdown(q=[0.3, 0.9]))
fit.plot("sensitivity", q=[0.3]).figure.savefig("sensitivity.png", dpi=150)
