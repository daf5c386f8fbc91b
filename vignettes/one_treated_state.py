# %% [markdown]
# # One treated state: organ donation
#
# In July 2011 California began to make drivers answer yes or no to becoming an organ donor. Kessler
# and Roth (2014) asked whether more signed up. Their data are in `pip install causaldata`: the
# registration rate of 27 states in six quarters.

# %%
from causaldata import organ_donations

from drdid import datasets, drdid, table

rates = organ_donations.load_pandas().data
rates["asks"] = (rates.State == "California") & (rates.Quarter_Num >= 4)
design = {"treatment": "asks", "time": "Quarter_Num", "id": "State", "base": "all"}
fit = drdid("Rate ~ 1", rates, **design, link="identity", rearrange=False)
print(fit.summary(quantiles=[], levels=0.95))
fit.plot("paths").figure.savefig("donors.png", dpi=150)

# %% [markdown]
# With the identity link this is the usual difference in differences: registration fell by 2.2
# points. But the main error is California's own shocks, and no resampling of one state can reveal
# them. So `drdid` treats each other state in turn, and lets their changes stand for California's.
# By that standard a fall of this size is not unusual.
#
# ## What the distribution shows
#
# One number a quarter has no distribution, so that takes data on people. In this simulation one
# state's law raises low wages by about a fifth, and high wages by much less.

# %%
people = datasets.simulate_states(treated=1, periods=6, cohorts=[5], people=1500, effect=0.12)
columns = {"cohort": "cohort", "time": "year"}
law = drdid("y ~ 1", people, **columns, cluster="state", base="all")
law.plot("qte", smooth=0.05).figure.savefig("one_state.png", dpi=150)

# %% [markdown]
# Leaving out `cluster` resamples people, as if states had no shocks of their own, and claims more
# precision than there is.

# %%
naive = drdid("y ~ 1", people, **columns, base="all", events=(0, 1))
print(table({"By state": law, "By person": naive}, quantiles=[0.1, 0.5, 0.9], std_errors=True))
