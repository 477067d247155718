"""`python -m benchmarks [SUITE...]` prints a Markdown table; with no names, of the usual suites."""

import argparse
from importlib import import_module

from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.timing import HEADER, line
from service_core.kernels.jit import load_all

SUITES = {
    "query": "vectors.one_query",
    "filters": "vectors.filters",
    "batch": "vectors.batches",
    "pairs": "vectors.pairs",
    "graphs": "graphs.top",
    "node": "graphs.one_node",
    "sampler": "graphs.sampler",
}
SLOWER = {
    "peers": "peers.graphs",
    "approximate": "approximate.one_query",
    "http": "serving.recommend",
    "tuples": "tuples.tuples",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(known := SUITES | SLOWER))
    names = parser.parse_args().suites or list(SUITES)
    if unknown := set(names) - set(known):
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(known)}")
    if datasets.folder() is None:
        print("TOPDOT_DATASETS is not set, so the public data sets are skipped.\n")
    suites = [
        getattr(import_module(f"benchmarks.{module}"), name)
        for module, name in (known[each].split(".") for each in names)
    ]
    load_all()
    print(HEADER, flush=True)
    with threadpool_limits(1):
        for suite in suites:
            for row in suite():
                print(line(row), flush=True)


if __name__ == "__main__":
    main()
