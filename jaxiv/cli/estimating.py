"""The commands that estimate: `jaxiv fit`, `jaxiv compare` and `jaxiv demo`."""

import argparse
from collections.abc import Callable
from typing import Any

import jaxiv
from jaxiv.cli.console import add_alpha, add_choices, add_format, add_method, add_seed, number_or_text, print_notes
from jaxiv.cli.randomization import add_randomization_arguments, randomization_options
from jaxiv.cli.variances import describe_variances, read_variance
from jaxiv.core.choices import CLUSTERED
from jaxiv.errors import JaxivError, check_integer, check_probability
from jaxiv.limits import MAX_DRAWS, MAX_SEED

_READ_OPTIONS = ("sep", "decimal", "encoding", "na", "sheet")

_DEMO_OPENING = """\
The paper's heterogeneous design: 100 clusters of 20. Half of the clusters have both higher outcomes
and a higher share of encouraged units (z = 1). The treatment d has no effect on anyone. Canonical
2SLS mistakes the difference between the clusters for an effect; 2SFE compares within clusters.
"""
_DEMO_CLOSING = """
The true effect is 0. On your own data:
  jaxiv compare data.csv "y ~ x1 + x2 | d ~ z" --cluster village"""


def add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model_arguments(parser, needs_cluster=False)
    across = parser.add_argument_group("several outcomes together")
    across.add_argument("--joint", action="store_true", help="their covariance, and p-values adjusted for their number")
    across.add_argument("--joint-wald", action="append", default=[], metavar="TEXT", help="test across them: 'y1 = y2'")


def run_fit(args: argparse.Namespace) -> None:
    _run_model(args, jaxiv.fit, advice={})


def add_compare_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model_arguments(parser, needs_cluster=True)
    parser.add_argument("--ols", action="store_true", help="add the OLS counterparts")
    choosing = parser.add_argument_group("choosing and reweighting")
    choosing.add_argument("--recommendation", action="store_true", help="an estimator, with a set that holds its level")
    choosing.add_argument(
        "--assignment", type=str.lower, choices=("within", "equal"), help="what the design guarantees, for that advice"
    )
    choosing.add_argument("--reweighted", action="store_true", help="2SFE with its clusters reweighted")
    choosing.add_argument("--target", type=str.lower, choices=("compliers", "clusters"), help="default: compliers")
    choosing.add_argument(
        "--probability", type=number_or_text, metavar="P", help="each unit's chance of the instrument, or its column"
    )


def run_compare(args: argparse.Namespace) -> None:
    reweighted = args.reweighted or args.target is not None or args.probability is not None
    advice = {
        "recommendation": args.recommendation or args.assignment is not None,
        "assignment": args.assignment,
        "target": (args.target or "compliers") if reweighted else None,
        "probability": args.probability,
    }
    _run_model(args, jaxiv.compare, advice, ols=args.ols)


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    add_seed(parser)


def run_demo(args: argparse.Namespace) -> None:
    data = jaxiv.designs.Heterogeneous(delta=2).sample(seed=args.seed)
    print(_DEMO_OPENING, jaxiv.compare("y ~ 1 | d ~ z", data, cluster="cluster"), _DEMO_CLOSING, sep="\n")


def _add_model_arguments(parser: argparse.ArgumentParser, *, needs_cluster: bool) -> None:
    parser.add_argument("file", metavar="FILE", help="a data file, a folder or quoted glob of them, or - for stdin")
    parser.add_argument("formula", metavar="FORMULA", help="such as 'y ~ x1 + x2 | effects | d ~ z'")
    parser.add_argument(
        "--cluster",
        required=needs_cluster,
        action="append",
        metavar="COL",
        help="cluster ids; repeat it to cluster in several ways",
    )
    parser.add_argument("--weights", metavar="COL", help="analytic weights")
    add_choices(parser, CLUSTERED if needs_cluster else describe_variances())
    parser.add_argument(
        "--panel", nargs=2, metavar=("[UNIT]", "TIME"), help="the columns that lags go by; one series has no unit"
    )
    parser.add_argument("--subset", metavar="CONDITION", help="rows to fit, once lags are taken: 'year >= 1990'")
    parser.add_argument("--drop-singletons", action="store_true", help="as pyfixest does")
    parser.add_argument(
        "--backend",
        metavar="NAME",
        help="auto, numpy or jax. The default, auto, uses the C kernels on a CPU (NumPy if they were not built), "
        "and JAX on an accelerator for a large table",
    )
    add_alpha(parser)
    _add_bootstrap_arguments(parser)
    _add_finding_arguments(parser)
    add_randomization_arguments(parser)
    _add_output_arguments(parser)
    _add_reading_arguments(parser)


def _add_bootstrap_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the cluster bootstrap")
    group.add_argument("--bootstrap", type=int, metavar="B", help="the number of draws")
    group.add_argument(
        "--scheme", type=str.lower, choices=("multinomial", "poisson", "bayesian"), help="default: multinomial"
    )
    group.add_argument(
        "--precision", type=str.lower, choices=("float64", "float32"), help="of the draws' products (default: float64)"
    )
    add_seed(group)


def _add_finding_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("further findings")
    group.add_argument(
        "--diagnostics", action="store_true", help="the first stage; in compare also efficiency and a recommendation"
    )
    group.add_argument("--anderson-rubin", action="store_true", help="a test and set that allow a weak instrument")
    group.add_argument("--wild-bootstrap", type=int, metavar="B", help="draws of the wild bootstrap, for few clusters")
    group.add_argument("--wild-scheme", type=str.lower, choices=("rademacher", "webb"), help="default: rademacher")
    group.add_argument("--tails", type=str.lower, choices=("symmetric", "equal"), help="default: symmetric")
    group.add_argument(
        "--term", help="the coefficient of an OLS fit that --wild-bootstrap, --randomization or --joint tests"
    )
    group.add_argument("--null", type=float, metavar="VALUE", help="the effect under the null (default: 0)")
    add_method(group, "score")
    group.add_argument("--compliers", nargs="+", action="extend", default=[], metavar="COL", help="their means")
    group.add_argument("--wald", action="append", default=[], metavar="TEXT", help="test restrictions: 'a = b, c = 0'")
    group.add_argument("--contrast", action="append", default=[], metavar="TEXT", help="estimate a sum: 'a + 2 * b'")


def _add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    add_format(group)
    group.add_argument("--report", metavar="OUT.html", help="also write a self-contained page with plots")


def _add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file", "All are detected; give one to settle a doubt.")
    group.add_argument("--sep", help="the field separator; 'tab' for tabs")
    group.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--na", action="append", metavar="TEXT", help="text that stands for missing; may be repeated")
    group.add_argument("--sheet", help="of a workbook")
    group.add_argument(
        "--stream", action=argparse.BooleanOptionalAction, help="read in batches (the default for large files)"
    )


def _run_model(args: argparse.Namespace, estimate: Callable[..., Any], advice: dict[str, Any], **options: Any) -> None:
    """Call `jaxiv.fit` or `jaxiv.compare`, and print the result with the further findings that were asked for.

    `advice` has the fields of `Extras` that a comparison alone takes.
    """
    _check_before_reading(args, advice)
    randomization = randomization_options(args)
    read_options = {name: getattr(args, name) for name in _READ_OPTIONS if getattr(args, name) is not None}
    result = estimate(
        args.formula,
        args.file,
        cluster=args.cluster[0] if args.cluster and len(args.cluster) == 1 else args.cluster,
        weights=args.weights,
        vcov=read_variance(args.vcov),
        estimator=args.estimator,
        fuller=args.fuller,
        panel=args.panel and tuple(filter(None, args.panel)),
        subset=args.subset,
        backend=args.backend,
        drop_singletons=args.drop_singletons,
        read_options=read_options,
        stream=args.stream,
        **options,
    )
    from jaxiv.results.printout import Extras, Printout

    extras = Extras(
        alpha=args.alpha,
        seed=args.seed,
        null=args.null or 0.0,
        scheme=args.scheme or "multinomial",
        precision=args.precision or "float64",
        bootstrap=args.bootstrap,
        wild_bootstrap=args.wild_bootstrap,
        wild_scheme=args.wild_scheme or "rademacher",
        anderson_rubin=args.anderson_rubin,
        diagnostics=args.diagnostics,
        wald=args.wald,
        contrast=args.contrast,
        method=args.method,
        tails=args.tails or "symmetric",
        term=args.term,
        compliers=args.compliers,
        randomization=randomization,
        **advice,
    )
    printout = Printout(result, extras)
    if _wants_joint(args):
        printout.add_joint(args.joint_wald, args.term, args.seed)
    try:
        if args.report is not None:  # before printing, which a closed pipe would cut short
            printout.write_report(args.report)
    finally:
        print(printout.render(args.format))
        print_notes(printout.notes)


def _wants_joint(args: argparse.Namespace) -> bool:
    return "joint" in args and bool(args.joint or args.joint_wald)


def _check_before_reading(args: argparse.Namespace, advice: dict[str, Any]) -> None:
    """Refuse mistakes that would otherwise show only after a long fit."""
    check_probability("--alpha", args.alpha)
    check_integer("--seed", args.seed, 0, MAX_SEED)
    if args.bootstrap is not None:
        check_integer("--bootstrap", args.bootstrap, 2, MAX_DRAWS)
    elif args.scheme is not None:
        raise JaxivError("--scheme chooses the bootstrap's weights. Give the number of draws too, with --bootstrap.")
    elif args.precision is not None:
        raise JaxivError("--precision is that of the bootstrap's draws. Give their number too, with --bootstrap.")
    if args.wild_bootstrap is not None:
        check_integer("--wild-bootstrap", args.wild_bootstrap, 2, MAX_DRAWS)
    elif args.wild_scheme is not None:
        raise JaxivError("--wild-scheme chooses weights. Give the number of draws too, with --wild-bootstrap.")
    elif args.tails is not None or (args.term is not None and args.randomization is None and not _wants_joint(args)):
        raise JaxivError(
            "--tails and --term are the wild bootstrap's. Give the number of draws, with --wild-bootstrap."
        )
    if args.method is not None and not args.anderson_rubin and (args.method == "score" or not advice):
        raise JaxivError("--method is the form of the Anderson-Rubin test. Give --anderson-rubin too.")
    tests_null = args.anderson_rubin or args.wild_bootstrap is not None or args.randomization is not None
    if args.null is not None and not tests_null:
        raise JaxivError(
            "--null is the effect that --anderson-rubin, --wild-bootstrap and --randomization test. Give one."
        )
    findings = (tests_null, args.diagnostics, args.wald, args.contrast, args.method, args.compliers, *advice.values())
    if args.format == "csv" and (any(findings) or _wants_joint(args)):
        raise JaxivError("--format csv holds the table of estimates alone. For further findings use --format json.")
    if args.report is not None:
        from jaxiv.report.page import check_page_path

        check_page_path(args.report)
