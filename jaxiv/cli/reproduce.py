"""`jaxiv reproduce`: the paper's Table 1 and Figure 1."""

import argparse

import jaxiv
from jaxiv.cli.options import add_format, add_seed
from jaxiv.cli.study_output import add_study_options, check_plot, print_study, save_plot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_options(parser, figure="Figure 1")
    add_seed(parser)
    add_format(parser)


def run(args: argparse.Namespace) -> None:
    from jaxiv.report.simulation_text import reproduction_parts

    check_plot(args.plot)
    result = jaxiv.reproduce(args.replications, args.seed)
    print_study(result, reproduction_parts, args.format)
    save_plot(result, args.plot)
