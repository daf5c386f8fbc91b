# %% [markdown]
# # Joint outcomes
#
# A policy can change how two outcomes go together and leave each one's distribution alone. In
# these simulated data the treatment does only that: it moves the correlation of the noise from
# −0.5 to −0.1.

# %%
from drdid import datasets, drdid

data = datasets.simulate_joint(correlation=(-0.5, -0.5, -0.5, -0.1))
fit = drdid("y + z ~ franchise + owned", data, group="group", time="post", id="id")
print(fit.summary(levels=0.95))

# %% [markdown]
# `fit["y"]` is a full result for one outcome, under the same draws. Each outcome alone has no
# effect to find, while the joint distribution has.

# %%
print(fit["y"].test("no_effect"), fit["z"].test("no_effect"), fit.test(), sep="\n")

# %% [markdown]
# More mass now lies where both outcomes are low, so the treated joint CDF is the higher. Hatching
# marks where the uniform band of the difference leaves out zero.

# %%
fit.plot("joint")[0].figure.savefig("joint.png", dpi=150)

# %% [markdown]
# The local correlation shows *where* the dependence changed.

# %%
fit.plot("dependence")[0].figure.savefig("dependence.png", dpi=150)

# %% [markdown]
# The simulation also gives the untreated outcomes, so the estimate can be checked.

# %%
treated = data.query("group == 1 and post == 1")
ranks = treated[["y", "z", "y_untreated", "z_untreated"]].corr("spearman")
print(f"True effect on Spearman's rho: {ranks.y.z - ranks.y_untreated.z_untreated:.3f}")
fit.dependence().query("distribution == 'difference'")

# %% [markdown]
# A list of formulas gives each outcome its own bases, and `dependence` sets the correlation's.

# %%
formulas = ["y ~ franchise + owned", "z ~ franchise | 1 | 1"]
drdid(formulas, data, group="group", time="post", id="id", dependence="1").dependence()
