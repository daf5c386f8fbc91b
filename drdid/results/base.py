"""What every kind of result can do: describe itself and be saved."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from drdid.core.notes import check_choice
from drdid.errors import DrdidError
from drdid.inference.evidence import KINDS
from drdid.inference.intervals import standardise
from drdid.numerics.arrays import Floats
from drdid.results import maketables
from drdid.results.balance import balance
from drdid.results.frames import NEEDS_DISTRIBUTIONS, QUANTILES, as_levels
from drdid.results.grouping import By, key_names
from drdid.results.record import GroupedRecord
from drdid.results.synthetic import weights
from drdid.results.verdicts import verdicts
from drdid.results.windows import window
from drdid.storage import files

_OF_MEANS = ("no_effect", "equal_effects")


@dataclass(frozen=True, eq=False, repr=False)
class BaseResult(ABC):
    """An immutable result, which holds estimates and draws but none of the caller's objects."""

    _record: GroupedRecord

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._record.design.cells[:, 2].sum())

    @property
    def cells(self) -> pd.DataFrame:
        """The `rows` used by `group` or `cohort`, any `eligible`, and `period`."""
        design = self._record.design
        never = len(design.periods)
        cells = sorted(design.cells.tolist(), key=lambda cell: (cell[0] % never, cell[3:], cell[1]))
        if design.cohort is None:
            key: dict[str, list[Any]] = {
                "group": ["control" if c[0] == never else "treated" for c in cells]
            }
        else:
            key = {"cohort": [(*design.periods, "never")[cell[0]] for cell in cells]}
        if design.eligible is not None:
            key["eligible"] = [cell[3] for cell in cells]
        periods = [design.periods[cell[1]] for cell in cells]
        return pd.DataFrame({**key, "period": periods, "rows": [cell[2] for cell in cells]})

    @property
    def inference(self) -> str | None:
        """The kind of inference used, with "auto" resolved; None without draws."""
        return self._record.options.inference if self._record.options.draws else None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or changed, and every warning."""
        return self._record.notes

    @property
    def diagnostics(self) -> pd.DataFrame:
        """`notes` in detail: each `message`, its `comparison`, and whether it is a `warning`."""
        record = self._record
        rows = record.details or [(None, None, text) for text in record.notes]
        return pd.DataFrame(list(rows), columns=["comparison", "warning", "message"])

    def window(self, first: int, last: int, balanced: bool = False) -> Self:
        """The result for event times `first` to `last` alone, without refitting.

        With `balanced`, it covers only the cohorts that are seen at all of them, so that an event
        study does not change in composition.

        Parameters
        ----------
        first : int
            The first event time to keep, where 0 is the first treated period.
        last : int
            The last one.
        balanced : bool
            Keep only the cohorts that are seen at every one of those event times.

        Examples
        --------
        >>> staggered.window(0, 1, balanced=True).att(by="event")["event"].tolist()
        [0, 1]
        """
        return type(self)(window(self._record, first, last, balanced))

    def covariance(self, q: ArrayLike = QUANTILES, *, by: By = None) -> pd.DataFrame:
        """The covariance of the rows of `tidy`, which its index and its columns name.

        Parameters
        ----------
        q : float or sequence of float
            Quantile levels, between 0 and 1.
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.covariance([0.5]).columns.tolist()
        ['mean', 'q0.5']
        """
        self._need_draws("covariance()")
        rows = self.tidy(q, by=by)
        errors = (
            standardise(np.hstack(self._deviations(as_levels(q), by)))
            * rows["std_error"].to_numpy()
        )
        keys = ["outcome"] * (len(self._record.grids) > 1) + [*key_names(by), "term"]
        index = rows.set_index(keys).index
        return pd.DataFrame(errors.T @ errors / len(errors), index, index)

    def balance(self, *, by: By = None) -> pd.DataFrame:
        """The mean of each covariate term in the four cells, and two normalised differences.

        `level` is the treated less the control mean before, and `change` the change in that gap.
        Both are in the groups' pooled standard deviation before. With many periods the means and
        variances are averaged as the effects are. A triple difference has four more columns, for
        the ineligible rows, and its `change` is net of theirs.

        Parameters
        ----------
        by : str or list of str, optional
            Give rows for each "event", "cohort", "period", "cell" (cohort and period) or
            "subgroup", in place of their average.

        Examples
        --------
        >>> fit.balance()["term"].tolist()[-1]
        'owned'
        """
        return balance(self._record, by)

    def weights(self) -> pd.DataFrame:
        """The synthetic weights: `cohort`, `kind` ("cluster" or "period"), `level` and `weight`.

        Each cohort's weights of one kind sum to one. With subgroups each has its own.

        Examples
        --------
        >>> synthetic.weights().groupby("kind")["weight"].sum().round(9).tolist()
        [1.0, 1.0]
        """
        return weights(self._record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `drdid.load` reads without the data.

        A file that is replaced keeps its permissions, and a read-only one is an error.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> from drdid import load
        >>> fit.save(tmp_path / "fit.drdid")
        >>> load(tmp_path / "fit.drdid").nobs
        801
        """
        files.write(self._record, path)

    def __repr__(self) -> str:
        names = ", ".join(grid.name for grid in self._record.grids)
        return (
            f"<{type(self).__name__} for {names}: {self.nobs:,} rows; see .summary() and .plot()>"
        )

    def _need_draws(self, what: str) -> None:
        if not self._record.options.draws:
            raise DrdidError(
                f"{what} needs draws, and this fit has none. Fit again with draws=500."
            )

    def _need_distribution(self, what: str) -> None:
        if self._record.rules.method.means_only:
            raise DrdidError(f"{what} {NEEDS_DISTRIBUTIONS}")

    def _test_names(self, hypothesis: str | None, kind: str, known: Sequence[str]) -> list[str]:
        """The hypotheses to test: the one asked for, or all that this fit can test."""
        self._need_draws("test()")
        check_choice("kind", kind, KINDS)
        has_earlier = bool(self._record.pretrend_comparisons)
        if self._record.rules.method.means_only:
            of_means = [name for name in known if name in _OF_MEANS]
            if hypothesis in set(known) - set(of_means):
                self._need_distribution(f"test({hypothesis!r})")
            known = of_means
        if hypothesis is None:
            return [*known, "pretrend"] if has_earlier else list(known)
        check_choice("hypothesis", hypothesis, [*known, "pretrend"])
        if hypothesis == "pretrend" and not has_earlier:
            if self._record.weights:
                raise DrdidError(
                    "With synthetic weights the pre-trend test backdates the policy, which needs a "
                    "cohort with three periods before treatment."
                )
            if any(map(self._record.precedes_treatment, self._record.outside)):
                raise DrdidError(
                    "This window leaves out the periods before treatment, which the pre-trend test "
                    "needs. Test the whole result, or start the window at a negative event time."
                )
            if any(
                c.cohort > 1 + self._record.options.anticipation for c in self._record.comparisons
            ) and (thin := next((note for note in self._record.notes if "too thin" in note), None)):
                raise DrdidError(f"The pre-trend test has no comparison before treatment. {thin}")
            raise DrdidError("The pre-trend test needs a cohort with two periods before treatment.")
        return [hypothesis]

    def _verdicts(self, names: Sequence[str], by: By, kind: str) -> pd.DataFrame:
        def test(record: GroupedRecord, name: str, by: By) -> tuple[float, float]:
            return (self if record is self._record else type(self)(record))._test(name, by, kind)

        return verdicts(self._record, names, by, test)

    @abstractmethod
    def _test(self, name: str, by: By, kind: str) -> tuple[float, float]:
        """One hypothesis's statistic and p-value."""

    @abstractmethod
    def tidy(
        self,
        q: ArrayLike = QUANTILES,
        *,
        level: float = 0.95,
        by: By = None,
        relative: bool = False,
    ) -> pd.DataFrame:
        """The main effects in one frame."""

    @abstractmethod
    def _deviations(self, levels: Floats, by: By) -> list[Floats]:
        """Blocks of (B, any) draws of the errors of `tidy`'s rows, in their order."""

    # The plug-in protocol of the package maketables.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables.coefficient_table(self.tidy(), has_draws=bool(self.inference))

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(grid.name for grid in self._record.grids)

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.inference, "clustervar": self._record.design.cluster}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *(key for key in maketables.MEANINGS if self.__maketables_stat__(key))]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {mark: f"{mark} {meaning}" for mark, meaning in maketables.MEANINGS.items()}

    def __maketables_stat__(self, key: str) -> int | None:
        if key in maketables.MEANINGS:
            return int(maketables.marks(self.tidy())[key].sum())
        return {"N": self.nobs, "n_clusters": self._record.design.n_clusters}.get(key)
