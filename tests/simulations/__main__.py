"""Measure bias, standard errors and coverage: `python -m tests.simulations [NAME ...] [--again] [--write]`."""

import argparse
from fnmatch import fnmatchcase
from pathlib import Path

from threadpoolctl import threadpool_limits

from tests.simulations import tables
from tests.simulations.catalogue import SETTINGS
from tests.simulations.records import Record, run

RESULTS = Path(__file__).parent / "results"
MANUAL = Path(__file__).parents[2] / "docs" / "validation.md"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.simulations", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help="settings to run, such as 'msm-*'; by default all, or with --write none"
    )
    parser.add_argument("--list", action="store_true", help="name the settings, and run none")
    parser.add_argument("--again", action="store_true", help="discard these settings' saved results first")
    parser.add_argument("--write", action="store_true", help="rewrite the tables in docs/validation.md")
    arguments = parser.parse_args()

    chosen = {}
    for pattern in arguments.names or ([] if arguments.write else ["*"]):
        if not (found := {name: setting for name, setting in SETTINGS.items() if fnmatchcase(name, pattern)}):
            parser.error(f"no setting matches {pattern!r}; --list names them")
        chosen |= found
    if arguments.list:
        print("\n".join(f"{name:32}{setting.description}" for name, setting in chosen.items()))
        return
    paths = {name: RESULTS / f"{name}.json" for name in SETTINGS}
    for name in chosen if arguments.again else ():
        paths[name].unlink(missing_ok=True)
    with threadpool_limits(1):
        for name, setting in chosen.items():
            print(tables.summary(name, run(setting, paths[name])), flush=True)
    if arguments.write:
        MANUAL.write_text(tables.rewrite(MANUAL.read_text(encoding="utf-8"), saved_records()), encoding="utf-8")


def saved_records() -> dict[str, Record]:
    """Those of the settings that have been run."""
    return {name: Record.load(path) for name in SETTINGS if (path := RESULTS / f"{name}.json").exists()}


if __name__ == "__main__":
    main()
