"""Replicate the papers' tables, measure coverage, and print our figures beside the printed ones."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from validation import real_data, tables
from validation.experiment import Experiment
from validation.studies import STUDIES

_NAMES = [*STUDIES, "munnell", "spatialreg"]


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help=f"any of {', '.join(_NAMES)}; all by default")
    add("--draws", type=int, default=1000, help="samples in each experiment (1000)")
    add("--workers", type=int, default=1, help="processes, which do not change the figures (1)")
    add("--results", type=Path, metavar="FOLDER", help="save each table here, and reuse those already here")
    add("--page", type=Path, metavar="FILE", help="also replace the studies' tables in this page")
    add("--house", type=Path, metavar="FOLDER", help="where house.csv and house.gal are, for spatialreg")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.studies if name not in _NAMES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(_NAMES)}")
    if options.draws < 2 or options.workers < 1:
        parser.error("--draws must be at least 2, and --workers at least 1")
    return options


def _report(name: str, table_of: Callable[[Experiment], pd.DataFrame], house: Path | None) -> str:
    if name == "munnell":
        return real_data.munnell()
    if name == "spatialreg":
        return real_data.spatialreg(house)
    results = [(experiment, table_of(experiment)) for experiment in STUDIES[name]()]
    if name == "coverage":
        return tables.coverage(results)
    return "\n\n".join(tables.replication(*result) for result in results)


def _replace(page: Path, name: str, report: str) -> None:
    marks = f"(<!-- begin {name} -->).*?(<!-- end {name} -->)"
    text = page.read_text(encoding="utf-8")
    text, count = re.subn(marks, lambda found: f"{found[1]}\n\n{report}\n\n{found[2]}", text, flags=re.DOTALL)
    if not count:
        sys.exit(f"{page} has no <!-- begin {name} --> and <!-- end {name} --> to put the tables between.")
    page.write_text(text, encoding="utf-8")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = _parse(arguments)
    done: dict[str, pd.DataFrame] = {}

    def table_of(experiment: Experiment) -> pd.DataFrame:
        table = done.get(experiment.name)
        if table is None and options.results:
            table = experiment.load(options.results, options.draws)
        if table is None:
            print(experiment.title, file=sys.stderr)
            table = done[experiment.name] = experiment.run(options.draws, executor, sys.stderr.isatty())
            if options.results:
                experiment.save(table, options.results)
        return table

    with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as executor:
        for name in options.studies or _NAMES:
            report = _report(name, table_of, options.house)
            print(f"## {name}\n\n{report}\n", flush=True)
            if options.page:
                _replace(options.page, name, report)


if __name__ == "__main__":
    main()
