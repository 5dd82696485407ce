"""Level and power of a study, on real counts with labels drawn at random."""

import sys
from pathlib import Path

import joblib
import pandas as pd

from benchmarks.generators import typical
from benchmarks.helpers import public_data
from benchmarks.helpers.common import make_parser, report, start
from benchmarks.random_labels import pairs, studies, tables
from benchmarks.random_labels.choices import (
    DEFAULT_MODEL,
    covering_cells,
    default_cells,
    further_family_cells,
    serial_cells,
)
from benchmarks.random_labels.designs import CROSSED


def null_tasks(arguments):
    """Yield each study's kind, function, cell, number, and number of taxa."""
    for cell in [*covering_cells(), *serial_cells()]:
        for number in range(arguments.covering_studies):
            yield "covering", studies.null_study, cell, number, arguments.covering_taxa
    for number, cell in enumerate(further_family_cells()):
        yield "covering", studies.null_study, cell, number, arguments.taxa
    for design in CROSSED:
        for number, cell in enumerate(default_cells(design, arguments.studies)):
            yield "default", studies.null_study, cell, number, arguments.taxa


def power_tasks(arguments):
    n_taxa = 14 if arguments.quick else typical.N_TAXA
    scenarios = [("typical", design, False) for design in typical.MODELS]
    for kind, design, reference in [*scenarios, ("bloom", "bloom", True)]:
        for name in public_data.COUNTS:
            cell = {"design": design, **DEFAULT_MODEL, "reference": reference, "data": name}
            for number in range(arguments.planted_studies):
                yield kind, studies.typical_study, cell, number, n_taxa
    for design in studies.MORE_PLANTED:
        cell = studies.planted_cell(design, typical.FOLD, rising=n_taxa // 10)
        for number in range(arguments.planted_studies * len(public_data.COUNTS)):
            yield "planted", studies.planted_study, cell, number, n_taxa


def growth_tasks(arguments):
    for design in studies.GROWING:
        for fold in studies.FOLDS:
            cell = studies.planted_cell(design, fold, rising=arguments.taxa)  # all change
            for number in range(arguments.planted_studies * len(public_data.COUNTS)):
                yield "growth", studies.planted_study, cell, number, arguments.taxa


def pair_tasks(arguments):
    function = pairs.linda_study if arguments.method == pairs.LINDA else pairs.own_study
    n_taxa = 14 if arguments.quick else typical.N_TAXA
    for number in range(arguments.pairs):
        for cell in pairs.cells():
            yield "pair", function, cell, number, n_taxa


TASKS = {
    "null": null_tasks,
    "power": power_tasks,
    "growth": growth_tasks,
    "pairs": pair_tasks,
}


def run(arguments):
    tasks = [task for name in arguments.only for task in TASKS[name](arguments)]
    if arguments.where:
        cells = [studies.described(cell) | {"kind": kind} for kind, _, cell, *_ in tasks]
        tasks = [tasks[i] for i in pd.DataFrame(cells).query(arguments.where).index]
    if not tasks:
        raise SystemExit("No study has those choices.")
    if arguments.quick:  # the first study of each kind
        tasks = list({task[0]: task for task in reversed(tasks)}.values())
    print(f"{len(tasks)} studies", file=sys.stderr)
    calls = (joblib.delayed(studies.run)(*t, arguments.seed, arguments.data) for t in tasks)
    found = joblib.Parallel(arguments.jobs, batch_size=1, verbose=1)(calls)
    return pd.concat(found, ignore_index=True).assign(method=arguments.method)


def read_arguments():
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=list(TASKS), help="by default, null")
    add("--where", help="a condition on the choices, such as \"family == 'beta'\"")
    add("--studies", type=int, default=60, help="of the default model, in each design")
    add("--taxa", type=int, default=24, help="in each of those, and for growth")
    add("--covering-studies", type=int, default=1, help="in each covering cell")
    add("--covering-taxa", type=int, default=6, help="in each of those")
    add("--planted-studies", type=int, default=4, help="for each design and data set")
    add("--pairs", type=int, default=24, help="of a null and a planted study, by design")
    add("--method", default=tables.OURS, help=f"the rows' label; {pairs.LINDA} runs that")
    add("--seed", type=int, default=1, help="use another to choose a method")
    add("--save", type=Path, help="pickle the rows in this file")
    add("--load", type=Path, nargs="+", help="report from saved rows")
    arguments = start(parser, needs_data="--load" not in sys.argv)
    arguments.only = arguments.only or (list(TASKS) if arguments.quick else ["null"])
    if arguments.quick:
        arguments.jobs, arguments.taxa = 1, 6
    return arguments


def main():
    arguments = read_arguments()
    if arguments.load:
        rows = pd.concat(map(pd.read_pickle, arguments.load), ignore_index=True)
        rows = rows.query(arguments.where) if arguments.where else rows
    else:
        rows = run(arguments)
    if arguments.save:
        rows.to_pickle(arguments.save)
    for name, table, used in tables.all_tables(rows):
        footnote = ""
        if used is not None:
            failed = used[used["status"] == "error"]["run"].nunique()
            footnote = (
                f"{used['run'].nunique():,} studies took {tables.seconds(used):,.0f} "
                f"seconds in all, and {failed} raised an error."
            )
        report(f"random_labels_{name}", table, arguments, footnote)
    for row in tables.error_rows(rows):
        print(f"{row['Studies']} studies, such as {row['First']}: {row['Error']}")


if __name__ == "__main__":
    main()
