"""Warn of every fit that the solver could not finish."""

from drdid.core.notes import Notes, count, show
from drdid.methods.regression.model import Specification
from drdid.numerics import newton
from drdid.numerics.arrays import Ints


def check_status(
    status: Ints,
    name: str,
    stage: str,
    specification: Specification,
    remedy: str | None,
    notes: Notes,
) -> None:
    """Report the (any, B) `status` of the fit of some `name`, by "threshold" or by "draw"."""
    penalty = show("auto" if specification.penalty is None else specification.penalty)
    if not status.any():  # All converged.
        return
    axis = 1 if stage == "threshold" else 0
    if separated := int((status == newton.SEPARATED).any(axis=axis).sum()):
        notes.warn(
            f"Separation in the fit of {name}, at {count(separated, stage)}: some rows lie wholly "
            f"on one side, so with penalty={penalty} coefficients run to infinity "
            "and the counterfactual depends on where the solver stopped. "
            + ("Look for extreme covariates." if specification.ridge >= 1 else f"Use {remedy}."),
            f"separation {name}",
        )
    if failed := int((status == newton.FAILED).any(axis=axis).sum()):
        notes.warn(
            f"The fit of {name} did not converge at {count(failed, stage)} within "
            f"{newton.MAX_ITERATIONS} iterations, so results that use them are unreliable. "
            f"{f'Use {remedy}' if remedy else 'Raise penalty'}, or look for extreme covariates or "
            "weights.",
            f"convergence {name} {stage}",
        )
