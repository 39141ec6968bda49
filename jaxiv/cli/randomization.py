"""The flags of randomisation inference, with which the user states an experiment's design."""

import argparse
from typing import Any

from jaxiv.errors import JaxivError, check_integer
from jaxiv.limits import MAX_DRAWS


def _count_or_path(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


def add_randomization_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("randomisation inference", "State both the unit and the strata.")
    group.add_argument(
        "--randomization",
        type=_count_or_path,
        metavar="B",
        help="the number of draws, or a file with a column for each",
    )
    unit = group.add_mutually_exclusive_group()
    unit.add_argument("--unit", action="append", metavar="COL", help="what was assigned whole")
    unit.add_argument("--by-row", action="store_true", help="each row was assigned")
    strata = group.add_mutually_exclusive_group()
    strata.add_argument("--strata", action="append", metavar="COL", help="the blocks; repeat it for their cells")
    strata.add_argument("--no-strata", action="store_true", help="all units were assigned together")


def randomization_options(args: argparse.Namespace) -> dict[str, Any] | None:
    """Return the design and the draws as arguments of `Fit.randomization`, if it was asked for."""
    stated = (args.unit or args.by_row, args.strata or args.no_strata)
    if args.randomization is None:
        if any(stated):
            raise JaxivError("The unit and the strata are those of --randomization. Give its number of draws too.")
        return None
    if not all(stated):
        raise JaxivError("--randomization needs the design: --unit COL or --by-row, and --strata COL or --no-strata.")
    if isinstance(args.randomization, int):
        check_integer("--randomization", args.randomization, 1, MAX_DRAWS)
    return {"unit": args.unit, "strata": args.strata, "draws": args.randomization}
