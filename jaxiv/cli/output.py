"""Results go to stdout, and notes to stderr."""

import json
import sys
from collections.abc import Iterable, Mapping
from typing import Any


def print_json(record: Mapping[str, Any]) -> None:
    print(json.dumps(record, indent=2, allow_nan=False))


def print_notes(notes: Iterable[str]) -> None:
    sys.stdout.flush()
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
