"""The `jaxiv` command: arguments and exit codes. Nothing heavy is imported until a command runs."""

import argparse
import gc
import importlib
import os
import sys
from collections.abc import Sequence

import jaxiv
from jaxiv.cli.console import explain_unprintable, set_up_streams
from jaxiv.errors import JaxivError

_COMMANDS = {
    "demo": "see the two estimators disagree on generated data; needs no file",
    "compare": "canonical 2SLS beside 2SFE, and the test for cluster heterogeneity",
    "fit": "fit one model",
    "simulate": "run a Monte Carlo study",
    "plan": "standard errors and power, before any data exist",
    "reproduce": "compute the paper's Table 1 and Figure 1",
}
_STUDIES = ("simulate", "plan", "reproduce")

# Exit codes. The last two are the shell's, for SIGINT and SIGPIPE.
_FAILURE = 1
_MISTAKE = 2
_INTERRUPTED = 130
_CLOSED_PIPE = 141

_ALLOCATIONS_PER_COLLECTION = 200_000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, and return its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    unprintable = set_up_streams()
    try:
        args = _parser(arguments).parse_args(_with_panel_unit(arguments))
        args.run(args)
        sys.stdout.flush()
        explain_unprintable(unprintable)
    except JaxivError as error:
        print(f"jaxiv: error: {error}", file=sys.stderr)
        return _MISTAKE
    except MemoryError:
        print("jaxiv: error: out of memory. Read large files in batches, with --stream.", file=sys.stderr)
        return _FAILURE
    except KeyboardInterrupt:
        print("jaxiv: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
    return 0


def run_process() -> int:
    """Run `main` in a process of its own, which need not search all its imports for garbage again and again."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    try:
        return main()
    finally:
        gc.freeze()


def _is_no_column(word: str) -> bool:
    """Tell whether a word is a flag, the formula or the data. A bare name is a column's, even if a folder has it."""
    is_path = ("." in word or "/" in word) and os.access(word, os.F_OK)
    return word.startswith("--") or word == "-" or "~" in word or is_path


def _with_panel_unit(arguments: Sequence[str]) -> list[str]:
    """Give `--panel TIME` an empty unit. A flag that took any number of words would take a FILE that follows it."""
    completed = list(arguments)
    if "--panel" in completed:
        start = completed.index("--panel") + 1
        if len(completed) > start and all(map(_is_no_column, completed[start + 1 : start + 2])):
            completed.insert(start, "")
    return completed


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    """Build the parser. Only the command that is named gets its flags, so that no other is imported."""
    parser = argparse.ArgumentParser(prog="jaxiv", description="Instrumental-variable estimation with clustered data.")
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version and the kernels in use")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        # Without abbreviations, adding a flag can never change what an existing script means.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name in arguments[:1]:
            module = importlib.import_module("jaxiv.cli.studies" if name in _STUDIES else "jaxiv.cli.estimating")
            getattr(module, f"add_{name}_arguments")(command)
            command.set_defaults(run=getattr(module, f"run_{name}"))
    return parser


class _PrintVersion(argparse.Action):
    """The action of --version. argparse's own needs its text in advance, so --help would import the kernels too."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"jaxiv {jaxiv.__version__} (kernels: {_describe_kernels()})")
        parser.exit()


def _describe_kernels() -> str:
    from jaxiv.execution.backends import check_backend
    from jaxiv.kernels.extension import host_backend
    from jaxiv.runtime import thread_count

    forced = {"numpy": "NumPy", "jax": "JAX"}.get(check_backend(None))
    if forced:
        return f"{forced}, as JAXIV_BACKEND asks"
    if host_backend() == "numpy":
        return "NumPy; the C kernels were not built"
    threads = thread_count()
    return "C, 1 thread" if threads == 1 else f"C, {threads} threads"
