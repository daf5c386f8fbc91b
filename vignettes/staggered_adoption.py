# %% [markdown]
# # Staggered adoption and pre-trends
#
# Three cohorts start treatment in periods 3, 4 and 5, and a fourth never does. Every quantile
# effect is 1 in the first treated period, 2 in the next, and so on.

# %%
from drdid import datasets, drdid

data = datasets.simulate_staggered(units=4000)
design = {"cohort": "cohort", "time": "period", "id": "id"}
fit = drdid("y ~ franchise + owned", data, **design)
print(fit.summary(std_errors=True))

# %% [markdown]
# Each cohort and period is a two-by-two fit against the cohort's last untreated period. `by`
# says how to average them. The distributions are mixed first and quantiles taken afterwards.

# %%
fit.att(by="cohort")

# %%
fit.plot("event", q=[0.1, 0.5, 0.9]).figure.savefig("event.png", dpi=150)
fit.plot("heatmap").figure.savefig("heatmap.png", dpi=150)

# %% [markdown]
# Cohorts that are not yet treated can serve as controls too.

# %%
drdid("y ~ franchise + owned", data, **design, control="not_yet").att(by="event")

# %% [markdown]
# ## A pre-trend that means cannot show
#
# Now the cohorts' outcomes fan out over time, treated or not. Their means still move in parallel
# with the controls', so an event study of means has nothing to find. The distributional test has.

# %%
fanning = datasets.simulate_staggered(units=4000, spread_trend=0.25, seed=1)
suspect = drdid("y ~ franchise + owned", fanning, **design)
print(suspect.att(by="event").query("event < 0")[["event", "estimate", "p_value"]])
print(suspect.test("pretrend"))
suspect.plot("heatmap").figure.savefig("pretrend.png", dpi=150)
