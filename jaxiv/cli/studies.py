"""The commands that need no data: `jaxiv simulate`, `jaxiv plan` and `jaxiv reproduce`."""

import argparse
import dataclasses
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jaxiv
from jaxiv.cli.console import add_alpha, add_choices, add_format, add_method, add_seed, number_or_text, print_notes
from jaxiv.core.choices import CLUSTERED
from jaxiv.errors import JaxivError, import_extra, suggest

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")

_DESIGNS = ("homogeneous", "heterogeneous", "equicorrelated")
_SIMULATE_OPTIONS = (
    "alpha",
    "null",
    "vcov",
    "estimator",
    "fuller",
    "interval",
    "method",
    "ols",
    "draws",
    "scheme",
    "tails",
    "target",
    "probability",
)

_Flags = dict[str, tuple[Callable[[str], object], str]]  # the type and the help of each
_PLAN_REQUIRED: _Flags = {
    "clusters": (int, "the number of clusters"),
    "size": (int, "units in each cluster"),
    "complier_share": (float, "the share of units whose treatment follows the instrument"),
    "var_cluster": (float, "the variance of the cluster effects"),
}
_PLAN_OPTIONAL: _Flags = {
    "var_unit": (float, "the variance of the unit errors (default: 1)"),
    "instrument_share": (float, "the share of units with Z = 1 (default: 0.5)"),
    "correlation": (number_or_text, "of the instrument within a cluster: a number, stratified or cluster (default: 0)"),
    "var_explained": (float, "the part of --var-cluster that cluster-level covariates explain"),
    "effect": (float, "the effect at which to compute power"),
    "power": (float, "the power at which an effect counts as detectable (default: 0.8)"),
}


def add_simulate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "design",
        nargs="?",
        type=str.lower,
        choices=_DESIGNS,
        default="homogeneous",
        help="the paper's Section 5.1 (default) or 5.2, or the design for its theorems",
    )
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="parameters of the design, which its summary lists; commas separate values by cluster",
    )
    _add_study_arguments(parser, figure="the histogram of the heterogeneity test's t")
    add_seed(parser)
    add_alpha(parser)
    parser.add_argument("--null", type=float, default=0.0, help="the effect whose rejection is counted (default: 0)")
    add_choices(parser, CLUSTERED)
    parser.add_argument(
        "--interval",
        default="wald",
        metavar="KIND",
        help="to judge: wald (the default), anderson_rubin, jackknife or wild_bootstrap",
    )
    add_method(parser)
    parser.add_argument("--draws", type=int, default=399, metavar="B", help="of the wild bootstrap (default: 399)")
    parser.add_argument("--scheme", default="rademacher", help="its weights: rademacher (the default) or webb")
    parser.add_argument("--tails", default="symmetric", help="its tails: symmetric (the default) or equal")
    parser.add_argument("--target", help="also fit 2SFE reweighted for compliers or clusters")
    parser.add_argument("--probability", type=float, metavar="P", help="each unit's chance of the instrument, for that")
    parser.add_argument("--ols", action="store_true", help="also fit the OLS counterparts")
    add_format(parser)
    parser.epilog = "example: jaxiv simulate heterogeneous --set delta=2 clusters=50 --replications 5000"


def run_simulate(args: argparse.Namespace) -> None:
    from jaxiv.report.simulation_text import simulation_parts

    design = _make_design(args.design, args.set)
    _check_plot_path(args.plot)
    options = {name: getattr(args, name) for name in _SIMULATE_OPTIONS}
    result = jaxiv.simulate(design, args.replications, args.seed, **options)
    _print_study(result, simulation_parts, args.format)
    _save_plot(result, args.plot)


def add_plan_arguments(parser: argparse.ArgumentParser) -> None:
    for name, (kind, purpose) in (_PLAN_REQUIRED | _PLAN_OPTIONAL).items():
        flag = f"--{name.replace('_', '-')}"
        metavar = "N" if kind is int else "X"
        parser.add_argument(flag, type=kind, required=name in _PLAN_REQUIRED, metavar=metavar, help=purpose)
    add_alpha(parser)
    add_format(parser)
    parser.epilog = "example: jaxiv plan --clusters 200 --size 10 --complier-share 0.5 --var-cluster 0.5 --effect 0.3"


def run_plan(args: argparse.Namespace) -> None:
    from jaxiv.report.simulation_text import plan_parts

    flags = _PLAN_REQUIRED | _PLAN_OPTIONAL
    given = {name: getattr(args, name) for name in flags if getattr(args, name) is not None}
    _print_study(jaxiv.plan(**given, alpha=args.alpha), plan_parts, args.format)


def add_reproduce_arguments(parser: argparse.ArgumentParser) -> None:
    _add_study_arguments(parser, figure="Figure 1")
    add_seed(parser)
    add_format(parser)


def run_reproduce(args: argparse.Namespace) -> None:
    from jaxiv.report.simulation_text import reproduction_parts

    _check_plot_path(args.plot)
    result = jaxiv.reproduce(args.replications, args.seed)
    _print_study(result, reproduction_parts, args.format)
    _save_plot(result, args.plot)


def _add_study_arguments(parser: argparse.ArgumentParser, *, figure: str) -> None:
    parser.add_argument("--replications", type=int, default=1000, metavar="R", help="data sets to draw (default: 1000)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"save {figure} ({', '.join(_PICTURE_SUFFIXES)})")


def _make_design(name: str, assignments: list[str]) -> Any:
    """Make a built-in design from the NAME=VALUE pairs of --set."""
    kind = getattr(jaxiv.designs, name.capitalize())
    known = [field.name for field in dataclasses.fields(kind)]
    parameters = {}
    for assignment in assignments:
        parameter, equals, text = assignment.partition("=")
        parameter = parameter.replace("-", "_")
        if not equals:
            raise JaxivError(f"--set takes NAME=VALUE, and the design comes before it; got {assignment!r}.")
        if parameter not in known:
            raise JaxivError(
                f"The {name} design has no parameter {parameter!r}.{suggest(parameter, known)} "
                f"It has {', '.join(known)}."
            )
        if parameter in parameters:
            raise JaxivError(f"--set gives {parameter} twice; give it once.")
        parameters[parameter] = _parse_value(text)
    return kind(**parameters)


def _parse_value(text: str) -> Any:
    if "," in text:
        return tuple(map(_parse_value, text.split(",")))
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _print_study(result: Any, parts: Callable[[Any], list[Any]], style: str) -> None:
    from jaxiv.report.document import TextTable, render_document, render_table
    from jaxiv.report.values import to_json

    record = result.to_dict()
    if style == "json":
        print(to_json(record))
    elif style == "csv":
        table = result.tidy().reset_index()
        print(render_table(TextTable(list(table.columns), list(table.itertuples(index=False))), style))
    else:
        print(render_document(parts(record), style))
    print_notes(record["notes"])


def _check_plot_path(path: Path | None) -> None:
    """Refuse a plot that could not be saved, before the long run and not after it."""
    if path is None:
        return
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise JaxivError(f"--plot must end in one of {', '.join(_PICTURE_SUFFIXES)}; got {str(path)!r}.")
    if not path.expanduser().parent.is_dir():
        raise JaxivError(f"Cannot write {str(path)!r}: its folder does not exist.")
    import_extra("matplotlib", extra="plot", feature="--plot").use("agg")


def _save_plot(result: Any, path: Path | None) -> None:
    if path is None:
        return
    import numpy as np
    from matplotlib import pyplot

    from jaxiv.report.page import write_whole

    figure = np.ravel(result.plot())[0].figure
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
    write_whole(path, picture.getvalue())
