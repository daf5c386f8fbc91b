# %% [markdown]
# # Choosing a specification
#
# The counterfactual is never observed, so the data cannot choose a specification. What can be
# done is to state the assumption, and to show how far the answer depends on it. In these
# simulated data every quantile effect is 2, trends differ by franchise, and the two groups have
# different franchises.

# %%
from drdid import datasets, drdid, table

data = datasets.simulate("confounded", controls=3000, treated=3000)


def fit(formula="y ~ franchise + owned", **options):
    return drdid(formula, data, group="group", time="post", id="id", **options)


default = fit()

# %% [markdown]
# ## Covariates
#
# This choice matters most. A formula can have three parts, `y ~ a | b | c`, and one part stands for
# all three. A covariate in the first part may shift the outcome's level; in the second, it may have
# its own trend; in the third, its own gap between the groups. Here the trends differ, so only the
# fits that allow for that are right.

# %%
bases = {
    "All three": default,
    "Level and time": fit("y ~ franchise + owned | franchise | 1"),
    "Level only": fit("y ~ franchise + owned | 1 | 1"),
    "No covariates": fit("y ~ 1"),
}
print(table(bases, std_errors=True, caption="Covariates"))

# %% [markdown]
# ## Links
#
# Trends are parallel on the scale of the link, so each link is a different assumption. They
# differ most in the tails, and when the groups are far apart. The identity link gives the usual
# difference in means, and a counterfactual that may leave [0, 1] before it is clipped.

# %%
links = [default, *(fit(link=link) for link in ("probit", "cloglog", "identity"))]
print(table(links, std_errors=True, caption="Links"))

# %% [markdown]
# ## Penalty and tails
#
# In the tails some franchise lies wholly on one side of a threshold. Plain maximum likelihood
# then has no finite answer, and says so. A large penalty pulls toward "Level only" above. The
# default is chosen from the data, and spares the slopes that remove confounding. Linear tails
# assume that the tails look like the link's; the default keeps the treated group's own.

# %%
rules = [default, fit(penalty=0), fit(penalty=100), fit(tails="linear")]
print(table(rules, std_errors=True, caption="Penalty and tails"))

# %% [markdown]
# ## Changes-in-changes
#
# Athey and Imbens assume that equal outcomes change in the same way in both groups. That is
# neither stronger nor weaker than our assumption. `robustness()` sets it beside the other
# methods in one call.

# %%
ax = default.plot("qte", label="Distribution regression")
fit(method="cic").plot("qte", ax, label="Changes-in-changes", bands=False)
ax.figure.savefig("specifications.png", dpi=150)

# %% [markdown]
# ## What the tests can and cannot tell
#
# `"monotonicity"` rejects when the implied counterfactual is not a distribution. Passing it is
# weak evidence: the fit without covariates is badly biased, and passes. The other tests take the
# model as given and ask about the effect. Only earlier periods, with `test("pretrend")`, can show
# trends that are not parallel, and even they cannot vouch for the treated period.

# %%
print(bases["No covariates"].test("monotonicity"))
