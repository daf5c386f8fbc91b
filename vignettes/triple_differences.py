# %% [markdown]
# # Triple differences, and doses
#
# Five states legalised abortion in 1970, three years before the rest. Cunningham and Cornwell
# (2013) asked whether the cohorts born there in between had less gonorrhoea when they reached 15 to
# 19, from 1986 on. Older women in the same states were born before any change, so they reveal each
# state's own trend. The data are in `pip install causaldata`.

# %%
import pandas as pd
from causaldata import abortion

from drdid import datasets, drdid, table

cases = abortion.load_pandas().data
women = cases.query("race == 2 and sex == 2 and age in (15, 25) and year <= 1989")
design = {"group": "repeal", "time": "year", "post": 1986, "cluster": "fip", "weights": "totpop"}
fit = drdid("lnr ~ 1", women, **design, eligible="younger", link="identity", rearrange=False)
print(fit.summary(quantiles=[], levels=0.95))

# %% [markdown]
# The outcome is the log rate among Black women, a row for each state, age group and year. With the
# identity link the estimate is the plain triple difference of the eight means in the summary. The
# rate fell by about 0.3 in logs, but with five treated states the interval reaches zero.
#
# ## What the distribution shows
#
# That takes data on people. In this simulation a law raises the low wages of eligible people in 15
# states. Those states have their own trend, and eligible people everywhere have theirs, so each
# difference in differences is biased.

# %%
people = datasets.simulate_states(
    treated=15, controls=25, periods=2, cohorts=[2], people=3000, eligible=True
)
columns = {"time": "year", "cluster": "state"}
fits = {
    "Triple difference": drdid(
        "y ~ skill", people, cohort="cohort", **columns, eligible="eligible"
    ),
    "Across states": drdid("y ~ skill", people.query("eligible == 1"), cohort="cohort", **columns),
    "Within states": drdid("y ~ skill", people.query("cohort > 0"), group="eligible", **columns),
}
print(table(fits, quantiles=[0.1, 0.5, 0.9], std_errors=True))

reached = people.query("cohort > 0 and eligible == 1 and year == 2")
print(f"\nTrue mean effect: {(reached.y - reached.y_untreated).mean():.3f}")

# %%
fits["Triple difference"].plot("qte", smooth=0.05).figure.savefig("triple.png", dpi=150)

# %% [markdown]
# ## Doses
#
# If treated states differ in how much of a policy they get, cut the dose into a few ranges and pass
# those as `subgroup`. The controls have no range, so every range is compared with all of them.

# %%
dosed = datasets.simulate_states(treated=45, controls=30, periods=2, cohorts=[2], people=200)
dosed["dose"] = (dosed.state + 1) / 45 * (dosed.cohort > 0)
dosed["y"] = dosed.y_untreated + 2 * dosed.dose * (dosed.y - dosed.y_untreated)
dosed["dose_range"] = pd.cut(dosed.dose, [0, 0.5, 1], labels=["low", "high"])
arms = drdid("y ~ 1", dosed, cohort="cohort", **columns, subgroup="dose_range")
arms.plot("qte", by="subgroup", smooth=0.1).figure.savefig("doses.png", dpi=150)
arms.compare("high", "low", q=[0.1, 0.9])

# %% [markdown]
# That gap is the effect of a larger dose only if states did not choose their doses by what they
# stood to gain.
