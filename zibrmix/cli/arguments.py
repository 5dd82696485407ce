"""The commands' arguments. This module imports nothing slow."""

import argparse
from pathlib import Path
from typing import Any

from zibrmix import __version__


def _read_rarefy(text: str) -> str | bool | int:
    words: dict[str, str | bool] = {"auto": "auto", "yes": True, "no": False}
    words |= {"true": True, "false": False}
    if text.lower() in words:
        return words[text.lower()]
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("give auto, yes, no or a number of reads")
    return int(text)


def _read_assignment(text: str) -> tuple[str, str]:
    name, _, value = (piece.strip() for piece in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError("give a name, then =, then its value")
    return name, value


class _CommandParser(argparse.ArgumentParser):
    """Takes files before, between or after the options, though one of them is optional."""

    _is_parsing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._is_parsing:  # intermixed parsing may call this method
            return super().parse_known_args(args, namespace)
        self._is_parsing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._is_parsing = False


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("response").add_argument
    add(
        "--family",
        default="beta",
        help="the response's distribution, such as beta (the default) or negbin",
    )
    add(
        "--zeros",
        choices=["hurdle", "inflate", "none"],
        help="the part for zeros; with none, terms after a bar are the precision's",
    )
    add(
        "--ones",
        choices=["error", "inflate", "squeeze"],
        help="what to do with exact ones; by default a fit refuses them, and a study gives "
        "them a part",
    )
    add("--subset", metavar="CONDITION", help="the rows to use, such as 'week > 0'")
    add = command.add_argument_group("running").add_argument
    add("--seed", type=int, default=0, help="of the random numbers (default 0)")
    add("--jobs", type=int, metavar="N", help="cores to use; -1 for all")
    add = command.add_argument_group("files that leave it open").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the first file's sheet, member, R object, assay or label")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/03/2021 is in March",
    )


def _add_table(command: argparse.ArgumentParser) -> None:
    command.add_argument("table", type=Path, help="counts, percentages or proportions")
    command.add_argument(
        "metadata", type=Path, nargs="?", help="the sample sheet, unless the table holds it"
    )
    add = command.add_argument_group("table").add_argument
    add(
        "--taxonomy",
        metavar="FILE",
        help="the features' taxonomy: a file, or a column of the table",
    )
    add("--rank", help="add features up to this rank, or pick it from stacked ranks")
    add(
        "--not-taxa",
        nargs="*",
        metavar="NAME",
        help="rows or columns of the table that are not taxa; no name says that all are",
    )
    add(
        "--scale",
        choices=["counts", "percentages", "proportions", "amounts"],
        help="by default, read from the values",
    )
    add(
        "--empty",
        choices=["missing", "zero"],
        help="what the table's empty cells mean",
    )
    add("--depth", metavar="COLUMN", help="the metadata's reads; with counts, the totals")
    add("--min-prevalence", type=float, default=0.1, metavar="SHARE", help="default 0.1")
    add(
        "--min-abundance",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the least mean proportion",
    )
    add("--sample-column", metavar="COLUMN", help="the metadata's sample names")
    add("--metadata-sheet", metavar="SHEET", help="as --sheet, for the metadata")
    add(
        "--row-names",
        action=argparse.BooleanOptionalAction,
        help="whether the table's first column holds names",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_plan(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("plan").add_argument
    add("--groups", required=True, metavar="COLUMN", help="the subject of each sample")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="gets power.tsv, sample_size.tsv and plan.html",
    )
    add(
        "--fold-change",
        type=float,
        nargs="+",
        required=True,
        metavar="RATIO",
        help="the second arm's abundance over the first's",
    )
    add(
        "--n-subjects",
        type=int,
        nargs="+",
        required=True,
        metavar="N",
        help="in both arms together",
    )
    add("--n-visits", type=int, nargs="+", metavar="N", help="samples of each subject")
    add("--time", metavar="COLUMN", help="orders each subject's samples")
    add(
        "--design", default="arm", help="arm (default), 'arm by time' or 'before and after'"
    )
    add("--alpha", type=float, default=0.05, help="the level, and the FDR (default 0.05)")
    add("--power", type=float, default=0.8, help="for the sample sizes (default 0.8)")
    add("--n-sim", type=int, default=200, metavar="N", help="draws for each size (200)")
    for flag, default, meaning in (
        ("--share-changed", 0.1, "of the taxa"),
        ("--allocation", 0.5, "of the subjects, in the second arm"),
        ("--dropout", 0.0, "of the subjects, who leave early"),
    ):
        add(
            flag,
            type=float,
            default=default,
            metavar="SHARE",
            help=f"{meaning} ({default})",
        )
    add("--read-depth", type=float, metavar="READS", help="if fewer than the pilot's")
    add("--taxa", nargs="+", metavar="NAME", help="plan for these alone")


def _add_model(command: argparse.ArgumentParser, example: str, **formula: Any) -> None:
    add = command.add_argument_group("model").add_argument
    add("--formula", required=True, help=f"such as '{example}'", **formula)
    add(
        "--groups",
        nargs="+",
        metavar="COLUMN",
        help="the subject of each row, or several factors",
    )
    add("--link", help="probit or cloglog in place of the logit; log for a Gaussian")
    add("--power", type=float, help="holds a Tweedie's power")
    add("--weights", metavar="COLUMN", help="a share's trials, or else frequency weights")
    add("--exposure", metavar="COLUMN", help="adds its log as an offset")
    add("--serial", metavar="COLUMN", help="times, along which each subject drifts")
    add("--re-formula", metavar="TERMS", help="random terms, such as '1 + time'")
    add(
        "--re-cov",
        choices=["block", "diagonal", "full"],
        default="block",
        help="which random effects are correlated",
    )
    add("--one-formula", metavar="TERMS", help="terms for exact ones, with --ones inflate")
    add = command.add_argument_group("questions").add_argument
    add(
        "--test",
        action="extend",
        nargs="+",
        metavar="TERM",
        help="the terms to test (default all); 'arm + arm:time' is one test of both",
    )
    add(
        "--pairwise",
        action="append",
        metavar="FACTOR",
        help="add the effect of each pair of levels: arm, or 'arm | month'",
    )
    add(
        "--at",
        action="append",
        type=_read_assignment,
        metavar="NAME=VALUES",
        help="where --pairwise compares, such as month=1,6,12",
    )
    add("--versus", metavar="LEVEL", help="keep only the pairs with this level")
    add = command.add_argument_group("fitting").add_argument
    add("--method", choices=["saem", "quad"], default="saem", help="SAEM, or quadrature")
    add(
        "--cov-type",
        choices=["nonrobust", "cluster", "jackknife"],
        default="nonrobust",
        help="the standard errors",
    )


def make_parser() -> argparse.ArgumentParser:
    """Describe the commands."""
    parser = argparse.ArgumentParser(
        prog="zibrmix",
        description="Mixed models for repeated proportions and counts with many zeros.",
    )
    parser.add_argument("--version", action="version", version=f"zibrmix {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, parser_class=_CommandParser
    )

    fit = commands.add_parser("fit", help="fit one response, and print the summary")
    fit.add_argument("data", type=Path, help="a table with the response and the covariates")
    _add_model(fit, "y ~ treat + time", action="append")
    _add_common(fit)
    add = fit.add_argument_group("to compare models, repeat --formula").add_argument
    add(
        "--criterion", choices=["aic", "aicc", "bic"], default="aic", help="for the weights"
    )
    add("--cv", type=int, metavar="FOLDS", help="cross-validate on whole subjects")
    fit.add_argument(
        "--reml", action="store_true", help="use restricted maximum likelihood"
    )
    fit.add_argument(
        "--report", type=Path, metavar="FILE", help="write .html, .md, .tex, .csv or .txt"
    )
    fit.add_argument(
        "--save", type=Path, metavar="FILE", help="write a fit for zibrmix.load"
    )

    taxa = commands.add_parser("taxa", help="fit and test every taxon of a table")
    _add_model(taxa, "~ week + treatment")
    _add_common(taxa)
    _add_table(taxa)
    add = taxa.add_argument_group("study").add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="gets report.html, tests.tsv, discoveries.tsv, effects.tsv, "
        "coefficients.tsv, proportions.tsv and taxa.tsv",
    )
    add(
        "--contrast",
        action="append",
        type=_read_assignment,
        metavar="NAME=SUM",
        help="add a contrast of your own, such as 'c vs b=arm[T.c] - arm[T.b]'",
    )
    add(
        "--baseline",
        metavar="CONDITION",
        help="each subject's baseline sample, such as 'week == 0'",
    )
    add(
        "--subject",
        metavar="COLUMN",
        help="whose baseline it is, if --groups leaves that open",
    )
    add(
        "--rarefy",
        type=_read_rarefy,
        default="auto",
        metavar="WHEN",
        help="auto (if depth differs with a tested term), yes, no, or a number of reads",
    )
    add("--reference", metavar="TAXON", help="test abundance against it, or 'median'")
    add("--fdr", type=float, default=0.05, help="the false discovery rate (default 0.05)")
    add(
        "--details",
        choices=["all", "discoveries"],
        default="all",
        help="the taxa that get fits and effect sizes (default all)",
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="DIR",
        help="keep finished taxa here, and resume from them",
    )

    plan = commands.add_parser("plan", help="estimate a future study's power from a pilot")
    _add_plan(plan)
    _add_common(plan)
    _add_table(plan)
    return parser
