"""Flags that several commands share."""

import argparse
from collections.abc import Sequence

FORMATS = ("text", "json", "csv", "markdown", "latex")


def add_format(parser: argparse._ActionsContainer, formats: Sequence[str] = FORMATS) -> None:
    parser.add_argument("--format", type=str.lower, choices=formats, default="text", help="of stdout (default: text)")


def add_seed(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="for the random numbers (default: 0)")


def add_alpha(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--alpha", type=float, default=0.05, metavar="A", help="the level of tests (default: 0.05)")
