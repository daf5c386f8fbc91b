# %% [markdown]
# # Staggered adoption: castle-doctrine laws
#
# From 2005 to 2009, 21 states widened the right to use lethal force in self-defence. Cheng and
# Hoekstra (2013) asked what that did to homicide. Their data are in `pip install causaldata`, with
# a row for each state and year. `post` is 1 from a law's first full year. The year before is
# partly treated, so `anticipation=1` keeps it from serving as the base.

# %%
from causaldata import castle

from drdid import datasets, drdid

states = castle.load_pandas().data
design = {"treatment": "post", "time": "year", "id": "sid"}
fit = drdid("l_homicide ~ 1", states, **design, base="fixed", anticipation=1, events=(-5, 3))
print(fit.summary(levels=0.95, labels={"l_homicide": "Log homicide rate"}))

# %% [markdown]
# As in Callaway and Sant'Anna's estimator, each cohort is compared in each year with the states
# that never adopt, starting from its last untreated year. Homicide rose by about a tenth, though
# the interval allows anything from 0.02 to 0.21 in logs.
#
# ## What the distribution shows
#
# The quantiles are those of homicide rates *across states*. A law might raise them only where they
# are high already, which a mean would dilute. The rise is about the same in the safer and the more
# violent states, though 21 states leave wide intervals.

# %%
fit.plot("event", q=[0.25, 0.75], smooth=0.2).figure.savefig("event.png", dpi=150)

# %% [markdown]
# `by` says how to average the cohorts and years. A cohort of one or two states takes its interval
# from the changes of the control states.

# %%
fit.att(by="cohort")[["cohort", "estimate", "conf_low", "conf_high"]]

# %% [markdown]
# ## A pre-trend that means cannot show
#
# In this simulation the treated cohorts' outcomes fan out over time, treated or not. Their means
# still move in parallel with the controls', so the usual event study has nothing to find.

# %%
fanning = datasets.simulate_staggered(units=4000, spread_trend=0.25, seed=1)
columns = {"cohort": "cohort", "time": "period", "id": "id"}
means = drdid("y ~ 1", fanning, **columns, link="identity", rearrange=False)
means.att(by="event").query("event < 0")[["event", "estimate", "p_value"]]

# %% [markdown]
# The test of the whole distribution rejects, and the heat map shows why: in the periods before
# treatment, mass leaves the middle for both tails.

# %%
suspect = drdid("y ~ 1", fanning, **columns)
print(suspect.test("pretrend"))
suspect.plot("heatmap").figure.savefig("pretrend.png", dpi=150)
