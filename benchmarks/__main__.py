"""Run benchmarks and print one table: python -m benchmarks [NAME ...] [--scale S].

The fits beside other programs have a table of their own: python -m benchmarks.fits.
"""

import argparse
import os
import platform
import re
import sys
import traceback
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import Row, describe_device, in_new_process, run_benchmark

HEADLINE = ("large", "bootstrap", "table1", "small")
# Found in the source, since importing the modules would bring JAX and the other libraries into this process.
FURTHER = tuple(
    path.stem
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if path.stem not in HEADLINE and re.search(r"^def run\(scale", path.read_text(encoding="utf-8"), re.MULTILINE)
)


def _line(row: Row) -> str:
    if row.at_most is not None:
        ratio, target = f"{row.ours / row.theirs:.2f}x as much", f"at most {row.at_most:g}x"
        verdict = "met" if row.ours <= row.at_most * row.theirs else "MISSED"
    else:
        gain, better = row.theirs / row.ours, "as fast" if row.unit in ("s", "ms") else "less"
        ratio = f"{gain:.1f}x {better}" if gain >= 1 else f"{1 / gain:.2f}x as much"
        target = "" if row.at_least is None else f"{row.at_least:g}x"
        verdict = "" if row.at_least is None else "met" if gain >= row.at_least else "MISSED"
    ours, theirs = (
        f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f} {row.unit}"
        for value in (row.ours, row.theirs)
    )
    return f"| {row.work} | {ours} | {row.beside} | {theirs} | {ratio} | {target and f'{target}: {verdict}'} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all, or some of {', '.join(HEADLINE + FURTHER)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes; targets are set for 1")
    args = parser.parse_args()
    if unknown := set(args.names) - {"all", *HEADLINE, *FURTHER}:
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}")
    names = HEADLINE + FURTHER if "all" in args.names else args.names or HEADLINE

    # JAX stays out of this process, so that it holds no device memory while the benchmarks run.
    memory = psutil.virtual_memory().total / 2**30
    print(f"Device: {in_new_process(describe_device)}; {os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB")
    packages = ", ".join(f"{name} {version(name)}" for name in ("jaxiv", "jax", "numpy", "pandas"))
    print(f"Python {platform.python_version()}, {packages}\n")
    print("| Work | jaxiv | Beside | | Ratio | Target |\n|---|--:|---|--:|--:|---|")
    failed = []
    for name in names:
        try:
            print(*map(_line, in_new_process(run_benchmark, name, args.scale)), sep="\n", flush=True)
        except Exception:  # the others may take an hour, and are still worth having
            traceback.print_exc()
            failed.append(name)
    if failed:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
