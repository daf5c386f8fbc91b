# %% [markdown]
# # Quick start
#
# In April 1992 New Jersey raised its minimum wage and Pennsylvania did not. Card and Krueger
# surveyed fast-food restaurants in both states, before and after. What happened to the
# *distribution* of employment?

# %%
from drdid import datasets, drdid

stores = datasets.card_krueger()
stores.head()

# %% [markdown]
# The data are long: a row per restaurant and period. `group` marks the treated state in both
# periods, and `id` keeps a restaurant's two rows together when resampling.

# %%
fit = drdid("fte ~ franchise + owned", group="nj", time="post", id="store", data=stores)
print(fit.summary())

# %% [markdown]
# The counterfactual is the distribution that New Jersey's restaurants would have had without the
# rise. Where the treated curve lies to its right, employment grew. The estimates are largest at the
# big restaurants, which a mean cannot show, though 79 controls leave wide intervals.

# %%
fit.plot().figure.savefig("quickstart.png", dpi=150)
print("\nSaved the figure as quickstart.png")

# %% [markdown]
# Every number is also in a data frame, and a new quantile, level or statistic needs no refit.

# %%
fit.qte([0.2, 0.8], level=0.9)

# %%
fit.effect("sd", "gini", "share_below", line=10)

# %%
fit.test()
