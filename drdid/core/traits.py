"""What the later stages need to know of a method and of a scheme. A result keeps it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class MethodTraits:
    """How a method's counterfactual behaves.

    Attributes
    ----------
    needs_support
        Whether a cell wholly on one side of a threshold leaves it undefined, so that a tail rule
        applies beyond the common support.
    is_linear
        Whether it is linear in the cells' CDFs, and so may leave [0, 1].
    is_rearranged
        Whether it is reported sorted and clipped.
    is_additive
        Whether it adds changes to outcomes, and so may leave their range and their lattice.
    has_bounds
        Whether ties leave it only bounded.
    has_papers_band
        Whether the CDFs' band is that of the paper's Algorithm 3.
    means_only
        Whether its CDF says nothing, and only its mean is reported.
    """

    needs_support: bool = False
    is_linear: bool = False
    is_rearranged: bool = True
    is_additive: bool = False
    has_bounds: bool = False
    has_papers_band: bool = False
    means_only: bool = False


@dataclass(frozen=True, kw_only=True)
class SchemeTraits:
    """How a scheme's draws behave.

    Attributes
    ----------
    n_draws
        B.
    band_scale
        How bands treat resampled draws; see `inference.bands.Curve.of`.
    has_exponential_weights
        Such weights understate the variance of few clusters twice as much as others do.
    design_df
        A survey's degrees of freedom. Its draws need no other correction.
    """

    n_draws: int
    band_scale: str = "log_odds"
    has_exponential_weights: bool = False
    design_df: int | None = None


@dataclass(frozen=True)
class Rules:
    """All that inference needs besides the draws.

    The last five let old files keep the numbers that they had; `docs/format.md` explains each.
    """

    method: MethodTraits
    scheme: SchemeTraits
    smooth_quantiles: bool = True
    unbinned_correlations: bool = True
    drawn_roughness: float = 0.5
    placebos_at_own_ranks: bool = True
    bands_span_gaps: bool = True
