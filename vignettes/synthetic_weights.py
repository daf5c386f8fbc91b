# %% [markdown]
# # Synthetic weights: prisons in Texas
#
# From 1993 Texas greatly expanded its prisons. What did that do to the number of Black men in
# prison? No one state is a good control for Texas, so `control="synthetic"` weights the others to
# track it before 1993. The data are Cunningham and Kang's (2019), in `pip install causaldata`.

# %%
from causaldata import texas

from drdid import datasets, drdid, table

states = texas.load_pandas().data
states = states[states.groupby("state").bmprison.transform("min") > 0]  # One state has a zero.
states = states.assign(expanded=(states.state == "Texas") & (states.year >= 1993))
design = {"treatment": "expanded", "time": "year", "id": "state", "control": "synthetic"}
fit = drdid("log(bmprison) ~ 1", states, **design)
print(fit.summary(levels=0.95))

# %% [markdown]
# With a row for each state and year this is the synthetic difference in differences of Arkhangelsky
# and others (2021). The log count rose by about 0.3 against the synthetic Texas. Small
# states' counts are erratic, and they stand for Texas's own shocks, so the interval is wide.
#
# The weights were chosen to fit the shaded years, so the close fit there is no evidence. For that,
# see the summary's pre-trend test, which moves the policy back and fits the weights again.

# %%
fit.plot("paths").figure.savefig("paths.png", dpi=150)

# %%
fit.plot("weights")[0].figure.savefig("weights.png", dpi=150)

# %% [markdown]
# In levels, Texas grows faster than nearly any mixture of states can, and a warning says so.

# %%
drdid("bmprison ~ 1", states, **design).att()

# %% [markdown]
# ## What the distribution shows
#
# With people within states, the weights match whole distributions. Here three simulated states have
# trends of their own, and a law that raises low wages more than high ones. The default takes the
# trends for part of the effect.

# %%
people = datasets.simulate_states(drift=0.02, people=600, seed=1)
columns = {"cohort": "cohort", "time": "year", "cluster": "state"}
weighted = drdid("y ~ 1", people, **columns, control="synthetic")
fits = {"Default": drdid("y ~ 1", people, **columns, events=(0, 2)), "Synthetic": weighted}
print(table(fits, quantiles=[0.1, 0.5, 0.9], std_errors=True))

treated = people.query("0 < cohort <= year")[["y", "y_untreated"]]
truth = treated.describe([0.1, 0.5, 0.9]).loc[["mean", "10%", "50%", "90%"]]
print(f"\nTrue effects: {(truth.y - truth.y_untreated).round(3).to_dict()}")

# %%
weighted.plot("paths", q=[0.1, 0.9]).figure.savefig("quantile_paths.png", dpi=150)
