"""Warn of every fit that the solver could not finish."""

from itertools import combinations

from drdid.core.notes import Notes, count, show
from drdid.core.options import Options
from drdid.methods.comparison import Estimator, Fits
from drdid.numerics import newton
from drdid.numerics.arrays import Ints


def check_convergence(
    estimator: Estimator, draws: Fits | None, options: Options, notes: Notes
) -> None:
    """Report the estimate's fits by threshold, and any others by draw."""
    names = [repr(model.grid.name) for model in estimator.models]
    names += [f"the dependence of {first} and {second}" for first, second in combinations(names, 2)]
    for fits, stage in ((estimator.estimate, "threshold"), (draws, "draw")):
        if fits is not None:
            statuses = [fit.status for fit in fits.outcomes] + [pair.status for pair in fits.pairs]
            for name, status in zip(names, statuses, strict=False):
                _check_status(status, name, stage, options, notes)


def _check_status(status: Ints, name: str, stage: str, options: Options, notes: Notes) -> None:
    if not status.any():  # All converged.
        return
    axis = 1 if stage == "threshold" else 0
    if separated := int((status == newton.SEPARATED).any(axis=axis).sum()):
        notes.warn(
            f"Separation in the fit of {name}, at {count(separated, stage)}: some rows lie wholly "
            f"on one side, so with penalty={show(options.penalty)} coefficients run to infinity "
            "and the counterfactual depends on where the solver stopped. "
            + ("Look for extreme covariates." if options.ridge >= 1 else "Use penalty='auto'."),
            f"separation {name}",
        )
    if failed := int((status == newton.FAILED).any(axis=axis).sum()):
        notes.warn(
            f"The fit of {name} did not converge at {count(failed, stage)} within "
            f"{newton.MAX_ITERATIONS} iterations, so results that use them are unreliable. Raise "
            f"penalty (now {show(options.penalty)}), or look for extreme covariates or weights.",
            f"convergence {name} {stage}",
        )
