# %% [markdown]
# # A minimum-wage rise
#
# In this simulation 15 of 40 states raise their minimum wage to 9 in 2018. Of the workers who would
# have earned less, one in five loses the job, and the rest are paid 9 or a little more. A wage of
# zero means no job.

# %%
import numpy as np

from drdid import datasets, drdid

people = datasets.simulate_minimum_wage()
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
# At the 0.3 quantile the young gain more. The test looks only at the mean and the five usual
# quantiles, so it misses that gap.

# %%
print(fit.compare("young", "older", q=[0.3, 0.5]))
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
# Suppose that in each later year the groups drift apart m times as fast as they ever did before
# the policy. The breakdown value is the m at which an effect's interval first includes zero.

# %%
print(fit.breakdown(q=[0.3, 0.9]))
fit.plot("sensitivity", q=[0.3]).figure.savefig("sensitivity.png", dpi=150)
