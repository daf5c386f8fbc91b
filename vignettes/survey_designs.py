# %% [markdown]
# # Survey designs: strata and replicate weights
#
# A national policy reaches young adults, and slightly older ones are the controls. The data are a
# simulated survey like NHANES, with two sampling units in each of 31 strata. The policy raises the
# log incomes of the young by 0.1 on average, and by more in poor strata.

# %%
import numpy as np
import pandas as pd

from drdid import drdid, table

rng = np.random.default_rng(0)
stratum, psu = np.divmod(np.repeat(np.arange(62), 150), 2)
young, post = rng.integers(2, size=(2, len(psu)))
wealth = np.linspace(-0.3, 0.3, 31)[stratum]
income = wealth + 0.05 * post + (0.1 - wealth) * young * post + rng.normal(0, 0.5, len(psu))
people = pd.DataFrame({"stratum": stratum, "psu": psu + 1, "young": young, "post": post})
people = people.assign(income=income, weight=rng.uniform(500, 1500, len(psu)))

# %% [markdown]
# With `strata=`, `cluster=` names the sampling unit. It is 1 or 2 in every stratum, as published.

# %%
design = {"group": "young", "time": "post", "weights": "weight"}
by_strata = drdid("income ~ 1", people, **design, strata="stratum", cluster="psu")
print(by_strata.summary(levels=0.95))
by_strata.plot("qte").figure.savefig("qte.png", dpi=150)

# %% [markdown]
# The ACS and the CPS publish replicate weights in place of strata. Here we make a jackknife's: each
# replicate drops one unit of a stratum and doubles the other. For those the scale is 1. Take it
# from your survey's guide, since every standard error is proportional to its square root.

# %%
names = [f"replicate{at}" for at in range(31)]
for at, name in enumerate(names):
    people[name] = people.weight * np.where(stratum == at, 2 * psu, 1)
by_replicates = drdid("income ~ 1", people, **design, replicates=names, replicate_scale=1)
print(table({"Strata": by_strata, "Replicates": by_replicates}))

# %% [markdown]
# The two agree. Both measure the noise of sampling alone. Had states chosen the policy, their own
# shocks would be the larger error: then pass `cluster="state"`, and leave the design out.
