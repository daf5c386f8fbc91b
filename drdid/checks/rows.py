"""Warn of weights and rows that went wrong before they got here."""

import numpy as np
import pandas as pd

from drdid.core.notes import Notes, count, listing, show
from drdid.numerics.arrays import Floats
from drdid.reading.sample import Sample

# Implied decimals change a weight tenfold at least; no population or sample does by half of that.
_OTHER_SCALE = 5.0
# Even among countries' populations, no weight is over five times the next.
_LARGEST_STEP = 30.0
# Repeating this share of the rows makes a standard error a fifth too small.
_REPEATED = 0.25
# Fewer repeated rows than this may be chance, in a small sample.
_FEWEST_REPEATED = 20


def _weights(sample: Sample) -> Floats:
    """The sampling weights alone, without any frequencies."""
    return sample.weights if sample.frequency is None else sample.weights / sample.frequency


def check_scale_of_periods(sample: Sample, notes: Notes) -> None:
    """Periods count in an average by their weight, so one on another scale takes it over."""
    timing, roles = sample.timing, sample.roles
    if roles.weights is None or len(timing.periods) < 3:
        return
    rows = np.bincount(timing.period)
    (seen,) = rows.nonzero()
    # By logarithms, so that one huge weight does not pass for a scale.
    usual = np.bincount(timing.period, np.log(_weights(sample)))[seen] / rows[seen]
    both = np.array([usual + np.log(np.bincount(timing.period, sample.frequency)[seen]), usual])
    gaps = both - np.sort(both)[:, [(len(seen) - 1) // 2]]
    if (odd := (np.abs(gaps) > np.log(_OTHER_SCALE)).all(axis=0)).any():
        notes.warn(
            f"The weights {roles.weights!r} are on another scale where {roles.time} = "
            f"{listing(timing.periods[at] for at in seen[odd])}: {np.exp(gaps[1, odd][0]):,.3g} "
            "times the usual. Periods count in an average by their weight. Look for implied "
            "decimals, and put all periods on one scale."
        )


def check_largest_weights(sample: Sample, notes: Notes) -> None:
    """A few weights far above all the others decide their cells."""
    if (name := sample.roles.weights) is None:
        return
    weights = _weights(sample)
    top = np.unique(weights[weights > weights.max() / _LARGEST_STEP**2])
    top = np.append(weights[weights < top[0]].max(initial=0), top)
    (steps,) = ((top[1:] > _LARGEST_STEP * top[:-1]) & (top[:-1] > 0)).nonzero()
    if steps.size and (is_large := weights > top[steps[-1]]).mean() < 0.01:
        first, roles = int(weights.argmax()), sample.roles
        names = dict.fromkeys(filter(None, (roles.id, roles.cluster, roles.time, name)))
        where = ", ".join(f"{each} = {show(sample.columns[each].iloc[first])}" for each in names)
        notes.warn(
            f"The weight {name!r} of {count(int(is_large.sum()), 'row')} is over "
            f"{top[steps[-1] + 1] / top[steps[-1]]:,.0f} times any other, as in the row with "
            f"{where}. Such a row decides its cell. Check it for a slip, or trim the weights."
        )


def check_repeated_rows(sample: Sample, notes: Notes) -> None:
    """Without clusters each row counts as independent, however often a merge has copied it.

    Ties by chance fall across the groups as often as within one, and copies do not.
    """
    roles, timing = sample.roles, sample.timing
    if roles.id or roles.cluster or roles.frequency or roles.replicates:
        return
    (rows,) = (timing.period == timing.period.max()).nonzero()
    is_treated, values = ~sample.is_never_treated[rows], sample.outcomes[0].values[rows]
    if len(np.unique(values)) > (1 - _REPEATED / 2) * len(rows):
        return
    names = [name for name in sample.columns if name not in (roles.assignment, roles.time)]
    frame = pd.DataFrame({name: sample.columns[name].iloc[rows] for name in names})
    kind = pd.factorize(pd.util.hash_pandas_object(frame, index=False))[0]
    own, other = sorted((np.bincount(kind, side) for side in (is_treated, ~is_treated)), key=np.sum)
    repeated, shared = np.count_nonzero(own > 1), np.count_nonzero((own > 0) & (other > 0))
    if repeated > np.max([_REPEATED * np.count_nonzero(own), 10 * shared, _FEWEST_REPEATED]):
        notes.warn(
            f"Many rows are repeated: in the last period, {len(rows):,} rows have {len(own):,} "
            f"distinct values of {listing(names)}, which the groups hardly share. Each counts as "
            "independent, so intervals are too narrow. If a merge copied them, drop the copies; if "
            "they belong together, name their level with cluster=."
        )
