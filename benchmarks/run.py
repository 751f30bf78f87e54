"""Run benchmarks one after another, each in its own process, and print one Markdown table. See docs/benchmarks.md.

The exit status is 1 if a target is missed, answers differ beyond their tolerance, or a benchmark ends in an error.
"""

import argparse
import compileall
import importlib
import multiprocessing
import subprocess
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from table import Row, markdown

ENGINE = ("year", "feeder_year", "closed_loop", "python_rule", "medium_grid", "large_grid", "startup", "growth")
ENGINE += ("inverters", "feeders", "seconds", "in_mosaik")
LONG_ENGINE = ("year_of_seconds",)
STUDIES = ("read_csv", "sweep", "searches", "hosting", "scheduling", "resilience", "reduction", "report")
LONG_STUDIES = ("commitment", "reduced_sizing")
# These print their own figures. The others yield rows of the table from `measure`.
SCRIPTS = ("searches", "reduction", "reduced_sizing", "report", "commitment")
GROUPS = {"engine": ENGINE, "studies": STUDIES}


def main() -> int:
    rows: list[Row] = []
    failed = []
    for package in ("cosim", "components", "controllers"):  # pip has done so for the peers, but not for a checkout
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    for name in _chosen():
        print(f"{name} ...", file=sys.stderr, flush=True)
        start_s = time.perf_counter()
        if not (_run_script(name) if name in SCRIPTS else _add_rows(name, rows)):
            failed.append(name)
        print(f"{name} took {time.perf_counter() - start_s:.0f} s", file=sys.stderr)
    if rows:
        print(markdown(rows))
    if failed:
        print(f"Missed or failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _chosen() -> list[str]:
    known = (*GROUPS, *ENGINE, *STUDIES, *LONG_ENGINE, *LONG_STUDIES)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(known)}; by default, engine and studies")
    names = parser.parse_args().names or list(GROUPS)
    if unknown := set(names).difference(known):
        parser.error(f"there is no benchmark '{min(unknown)}'. Choose from {', '.join(known)}")
    return list(dict.fromkeys(member for name in names for member in GROUPS.get(name, (name,))))


def _add_rows(name: str, rows: list[Row]) -> bool:
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            new = process.submit(_measure, name).result()
    except Exception:  # the other benchmarks are still worth having
        traceback.print_exc()
        new = [Row(name, "ended in an error", is_met=False)]
    rows += new
    return all(row.verdict in ("met", "") for row in new)


def _module(name: str) -> str:
    return f"{'engine' if name in ENGINE + LONG_ENGINE else 'studies'}.{name}"


def _measure(name: str) -> list[Row]:
    return list(importlib.import_module(_module(name)).measure())


def _run_script(name: str) -> bool:
    print(f"### {name}\n\n```text", flush=True)
    status = subprocess.call([sys.executable, "-m", _module(name)], cwd=Path(__file__).parent)
    print("```\n", flush=True)
    return status == 0


if __name__ == "__main__":
    sys.exit(main())
