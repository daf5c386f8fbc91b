"""Bring the tree of an earlier version of the format up to today's, a version at a time.

In versions 1 and 2 every object is {"type": a class's name, "fields": its attributes}.
"""

from typing import Any

import numpy as np


def migrate(tree: Any, version: int) -> Any:
    """Today's tree of a record."""
    if version < 3:
        tree = _untyped(tree)
    for last_version, step in _STEPS.items():
        if version <= last_version:
            step(tree)
    return tree


def _untyped(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _untyped(item) for key, item in node["fields"].items()}
    return tuple(map(_untyped, node)) if isinstance(node, tuple) else node


def _outcomes(record: Any) -> list[Any]:
    return [outcome for comparison in record["comparisons"] for outcome in comparison["outcomes"]]


def _from_1(record: Any) -> None:
    """Version 2 has each outcome's range, and the effective numbers of coefficients."""
    record["options"]["smooth_quantiles"] = False
    for outcome in _outcomes(record):
        blocks = outcome["coefficients"]["blocks"] if outcome["coefficients"] else ()
        outcome["parameters"] = tuple(max(blocks.count(shift), 1) for shift in ("beta", "gamma"))
    for at, (grid, labels) in enumerate(zip(record["grids"], record["labels"], strict=True)):
        values = [
            comparison["outcomes"][at][side]["shape"]["values"]
            for comparison in record["comparisons"]
            for side in ("treated", "counterfactual")
        ]
        grid["extent"] = (
            float(min(sample[0] for sample in values)),
            float(max(sample[-1] for sample in values)),
        )
        grid["closed"] = (labels is not None,) * 2


def _from_2(record: Any) -> None:
    """Version 3 lets shapes share a sample."""
    for outcome in _outcomes(record):
        outcome["second_order_term"] = outcome.pop("bend")
        for side in filter(None, map(outcome.get, ("treated", "counterfactual", "other_bound"))):
            side["shape"] |= {"added_values": np.empty(0), "added_weights": np.empty(0)}


def _from_3(record: Any) -> None:
    """Version 4 has each comparison's cohorts and periods, which the options used to imply."""
    design, options = record["design"], record["options"]
    never, anticipation = len(design["periods"]), options.get("anticipation", 0)
    starts = set(design["cells"][:, 0].tolist())
    for comparison in (*record["comparisons"], *record.get("outside", ())):
        cohort, base, period = (comparison[key] for key in ("cohort", "base", "period"))
        first_control = min(max(base, period) + anticipation + 1, never)
        first_control = never if design["control"] == "never" else first_control
        cohorts = {cohort, *(start for start in starts if start >= first_control)}
        uses_all = options.get("base") == "all" and period >= cohort - anticipation
        for fit in filter(None, (comparison, comparison.get("alone"))):
            fit.setdefault("cohorts_used", tuple(sorted(cohorts)))
            fit.setdefault("periods_used", tuple(sorted({*range(base * uses_all), base, period})))


def _from_6(record: Any) -> None:
    """Version 7 has one form for all draws, and the rules of inference that options implied."""
    options = record["options"]
    is_changes, is_identity = options["method"] == "cic", options["link"] == "identity"
    record["rules"] = {
        "method": {
            "needs_support": not (is_changes or is_identity),
            "is_linear": is_identity and not is_changes,
            "is_rearranged": options["rearrange"],
            "has_bounds": is_changes,
            "has_papers_band": options["method"] == "paper",
            "means_only": options.get("means_only", False),
        },
        "scheme": {
            "n_draws": options["draws"],
            "band_scale": "delta" if options["inference"] == "multiplier" else "log_odds",
            "has_exponential_weights": options["inference"] == "bayesian",
        },
        "smooth_quantiles": options.get("smooth_quantiles", True),
        "drawn_roughness": options.get("drawn_roughness", 1.0),
    }
    listed = [c for key in ("comparisons", "outside", "backdated") for c in record.get(key, ())]
    for comparison in (*listed, *filter(None, (each.get("alone") for each in listed))):
        comparison["size"] = _draws(comparison["size"][:, None])
        for outcome in comparison["outcomes"]:
            for side in filter(
                None, map(outcome.get, ("treated", "counterfactual", "other_bound"))
            ):
                side["cdf"] = _draws(side["cdf"])
            if (term := outcome["second_order_term"]) is not None:
                outcome["second_order_term"] = _draws(term)
            if (errors := outcome.get("mean_errors")) is not None:
                outcome["mean_errors"] = _draws(np.append(0.0, errors)[:, None])
            if means := outcome.get("row_means"):
                means |= {side: _draws(means[side][:, None]) for side in _SIDES}
        for pair in comparison["pairs"]:
            pair |= {side: _draws(pair[side]) for side in _SIDES}


def _draws(old: Any) -> dict[str, Any]:
    """Today's form, with every digit, of a (1 + B, ...) array or of either packed form."""
    if isinstance(old, dict):
        return _from_steps(old) if "loadings" in old else _from_jumps(old)
    errors = (old[1:] - old[0]).reshape(len(old) - 1, old[0].size).T
    (positions,) = errors.any(axis=1).nonzero()
    draws = {"estimate": old[0].astype(float), "n_draws": len(old) - 1}
    return draws | _remainder(positions, np.ones(len(positions)), errors[positions])


def _from_steps(old: dict[str, Any]) -> dict[str, Any]:
    """An error was step × (directions[used] · loadings / 16 + rest), with a rest where `uneven`."""
    step, uneven = old["step"].astype(float), old["uneven"]
    draws = {"estimate": old["estimate"], "n_draws": old["rest"].shape[1]}
    if (step * old["loadings"]).any():
        parts = old["directions"], old["used"], step / 16, old["loadings"]
        draws["linear"] = dict(zip(("normals", "used", "scales", "loadings"), parts, strict=True))
    return draws | _remainder(uneven, step[uneven], old["rest"])


def _remainder(positions: Any, scales: Any, errors: Any) -> dict[str, Any]:
    remainder = {"positions": positions, "scales": scales, "errors": errors}
    return {"remainder": remainder} if len(positions) else {}


def _from_jumps(old: dict[str, Any]) -> dict[str, Any]:
    """An error was the running sum of its draw's changes, whose `sizes` were in units of 2⁻¹⁴."""
    counts = old["counts"]
    is_change = np.arange(counts.max()) < counts[:, None]
    bins, masses = np.zeros(is_change.shape, np.int16), np.zeros(is_change.shape, np.float32)
    bins[is_change], masses[is_change] = old["positions"], old["sizes"] * 2.0**-14
    shifted = {"bins": bins.T.copy(), "masses": masses.T.copy(), "centre": 0 * old["estimate"]}
    return {"estimate": old["estimate"], "n_draws": len(counts), "shifted_bins": shifted}


_SIDES = "treated", "counterfactual"
# By the last version that needs each. Versions 5 and 6 changed only how arrays lie in the zip file.
# Version 8 added `direction`, which no reader may ignore, and whose default suits older files.
_STEPS = {1: _from_1, 2: _from_2, 3: _from_3, 6: _from_6}
