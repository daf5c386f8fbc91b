"""What names a comparison, from its listing to its saved estimate."""

from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Key:
    """One cohort in one period, against a base period, within one subgroup.

    Attributes
    ----------
    cohort, base, period
        Positions among the study's periods.
    subgroup, first_treatment
        Positions among the subgroups, and among the treatments that switchers begin with.
    direction
        1 if the cohort's treatment rose, and -1 if it fell.
    cluster_set
        Comparisons with different numbers here share no cluster.
    arm
        The same as the subgroup if no treated cluster spans two, else 0.
    """

    cohort: int
    base: int
    period: int
    subgroup: int
    cluster_set: int = 0
    arm: int = 0
    first_treatment: int = 0
    direction: int = 1

    @property
    def key(self) -> dict[str, int]:
        """These fields alone, to give to whatever is made from the comparison."""
        return {field.name: getattr(self, field.name) for field in fields(Key)}

    @property
    def name(self) -> tuple[int, ...]:
        """What tells it from the others of a study; the period comes last."""
        return self.subgroup, self.first_treatment, self.direction, self.cohort, self.period

    @property
    def treated_key(self) -> tuple[int, ...]:
        """Its cluster set, and then what the comparisons of the same treated clusters share."""
        return self.cluster_set, self.arm, self.first_treatment, self.direction, self.cohort

    @property
    def cohort_number(self) -> int:
        """The same for the arm and the cohort, as one number."""
        return self.arm << 32 | self.cohort

    @property
    def event(self) -> int:
        """Periods since treatment began."""
        return self.period - self.cohort

    @property
    def is_effect(self) -> bool:
        """Whether its period is a treated one."""
        return self.period >= self.cohort

    @property
    def is_reference(self) -> bool:
        """Whether it is a fixed base against itself, which is zero by construction."""
        return self.base == self.period
