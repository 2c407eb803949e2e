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

from validation import real_data
from validation.experiment import Experiment
from validation.studies import STUDIES

_NAMES = [*STUDIES, "munnell", "spatialreg"]


def _marks(name: str) -> re.Pattern[str]:
    return re.compile(f"(<!-- begin {name} -->).*?(<!-- end {name} -->)", re.DOTALL)


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    add = parser.add_argument
    add(
        "studies",
        nargs="*",
        metavar="STUDY",
        help=f"any of {', '.join(_NAMES)}; by default all, or the pages'",
    )
    add("--draws", type=int, help="samples in each experiment; by default, as many as in the manual")
    add("--workers", type=int, default=1, help="processes, which do not change the figures (1)")
    add("--results", type=Path, metavar="FOLDER", help="save each table here, and reuse those already here")
    add("--fresh", action="store_true", help="reuse no saved table")
    add("--page", type=Path, action="append", metavar="FILE", help="replace the tables here; can be repeated")
    add("--house", type=Path, metavar="FOLDER", help="where house.csv and house.gal are, for spatialreg")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.studies if name not in _NAMES]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(_NAMES)}")
    if (options.draws is not None and options.draws < 2) or options.workers < 1:
        parser.error("--draws must be at least 2, and --workers at least 1")
    text = "".join(page.read_text(encoding="utf-8") for page in options.page or [])
    offered = [name for name in _NAMES if not options.page or _marks(name).search(text)]
    for name in set(options.studies) - set(offered):
        parser.error(f"no page has <!-- begin {name} --> and <!-- end {name} --> to put the tables between")
    options.studies = options.studies or offered
    return options


def _report(name: str, table_of: Callable[[Experiment], pd.DataFrame], house: Path | None) -> str:
    if name == "munnell":
        return real_data.munnell()
    if name == "spatialreg":
        return real_data.spatialreg(house)
    study, layout = STUDIES[name]
    return layout([(experiment, table_of(experiment)) for experiment in study()])


def _replace(page: Path, name: str, report: str) -> None:
    text = page.read_text(encoding="utf-8")
    page.write_text(_marks(name).sub(lambda found: f"{found[1]}\n\n{report}\n\n{found[2]}", text), "utf-8")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = _parse(arguments)
    done: dict[str, pd.DataFrame] = {}

    def table_of(experiment: Experiment) -> pd.DataFrame:
        table, draws = done.get(experiment.name), options.draws or experiment.draws
        if table is None and options.results and not options.fresh:
            table = experiment.load(options.results, draws)
        if table is None:
            print(experiment.title, file=sys.stderr)
            table = experiment.run(draws, executor, sys.stderr.isatty())
            if options.results:
                experiment.save(table, options.results)
                table = experiment.load(
                    options.results, draws
                )  # So that the page rounds what the file holds.
            done[experiment.name] = table
        return table

    with ProcessPoolExecutor(options.workers) if options.workers > 1 else nullcontext() as executor:
        for name in options.studies:
            report = _report(name, table_of, options.house)
            print(f"## {name}\n\n{report}\n", flush=True)
            for page in options.page or []:
                _replace(page, name, report)


if __name__ == "__main__":
    main()
