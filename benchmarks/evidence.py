"""Run the evidence, and write its tables into docs/evidence.md.

    python benchmarks/evidence.py                     # all of it, in about an hour on two cores
    python benchmarks/evidence.py --only clusters     # some tables
    python benchmarks/evidence.py --quick --page x.md # each table's first row, from two samples

It needs the `benchmarks` extra, and the reference data of docs/contributing.md.
"""

import argparse
import re
import sys
import time
import warnings
from pathlib import Path

import assumptions
import backtest
import clusters
import many_periods
import other_results
import real_data
import two_periods
from scoring import markdown

PAGE = Path(__file__).parents[1] / "docs" / "evidence.md"
TABLES = {
    "splits": backtest.SPLITS,
    "methods-on-splits": backtest.METHODS_ON_SPLITS,
    "wrong-logit": assumptions.WRONG_LOGIT,
    "fake-policies": real_data.FAKE_POLICIES,
    "two-periods": two_periods.TWO_PERIODS,
    "overlap": two_periods.OVERLAP,
    "penalty": other_results.PENALTY,
    "methods": assumptions.METHODS,
    "clusters": clusters.CLUSTERS,
    "few-treated": clusters.FEW_TREATED,
    "designs": many_periods.DESIGNS,
    "synthetic": many_periods.SYNTHETIC,
    "other-effects": other_results.OTHER_EFFECTS,
    "seeds": other_results.SEEDS,
}


def rows_of(table, is_quick):
    for name, (n_samples, cells) in list(table.rows.items())[: 1 if is_quick else None]:
        start, n_samples = time.perf_counter(), 2 if is_quick else n_samples
        yield (row := {table.heading: name, "Samples": n_samples} | cells(n_samples))
        print(f"{time.perf_counter() - start:4.0f} s", *row.values(), sep=" | ", file=sys.stderr)


def with_table(text, name, table):
    """The page, with a new table after the comment that names it."""
    place = rf"(<!-- {name} -->\n\n)(?:\|.*\n)*"
    text, n_places = re.subn(place, lambda found: f"{found[1]}{table}\n", text)
    if n_places != 1:
        raise SystemExit(f"The page needs one comment <!-- {name} -->, and has {n_places}.")
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--page", type=Path, default=PAGE, help="a copy of the page to write into")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    args = parser.parse_args()
    if args.quick and args.page == PAGE:
        parser.error("--quick gives no evidence, so it needs a --page of its own")
    if not args.page.exists():
        args.page.write_text(PAGE.read_text("utf-8"), "utf-8")
    warnings.simplefilter("ignore")
    for name in args.only:
        table = markdown(list(rows_of(TABLES[name], args.quick)))
        args.page.write_text(with_table(args.page.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
