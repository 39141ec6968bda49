"""`jaxiv demo`."""

import argparse

import jaxiv
from jaxiv.cli.options import add_seed

_STORY = """\
The paper's heterogeneous design: 100 clusters of 20. Half of the clusters have both higher outcomes
and a higher share of encouraged units (z = 1). The treatment d has no effect on anyone. Canonical
2SLS mistakes the difference between the clusters for an effect; 2SFE compares within clusters.
"""
_NEXT = """
The true effect is 0. On your own data:
  jaxiv compare data.csv "y ~ x1 + x2 | d ~ z" --cluster village"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_seed(parser)


def run(args: argparse.Namespace) -> None:
    data = jaxiv.designs.Heterogeneous(delta=2).sample(seed=args.seed)
    print(_STORY, jaxiv.compare("y ~ 1 | d ~ z", data, cluster="cluster"), _NEXT, sep="\n")
