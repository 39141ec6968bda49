"""Print the coverage of 95% intervals: python -m benchmarks.coverage [TOPIC ...] [--samples 400] [--seed 0]."""

import argparse
import importlib
from pathlib import Path

TOPICS = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=f"some of {', '.join(TOPICS)}; by default all")
    parser.add_argument("--samples", type=int, default=400, help="of each design")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.topics) - set(TOPICS):
        parser.error(f"no topic named {', '.join(sorted(unknown))}")
    for topic in given.topics or TOPICS:
        importlib.import_module(f"benchmarks.coverage.{topic}").report(given.samples, given.seed)


if __name__ == "__main__":
    main()
