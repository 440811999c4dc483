"""Print the benchmark tables in Markdown. It runs unchanged on whatever backend JAX finds."""

import argparse
import os
import platform

import jax

from . import (
    bounds,
    claims,
    compound,
    corners,
    correlated,
    draws,
    events,
    families,
    fitting,
    gradients,
    launches,
    memory,
    race,
    reinsurance,
    routes,
    scaling,
    start_up,
)

TARGETS = {
    "routes": routes,
    "compound": compound,
    "corners": corners,
    "correlated": correlated,
    "reinsurance": reinsurance,
    "events": events,
    "fitting": fitting,
    "claims": claims,
    "draws": draws,
    "families": families,
    "start-up": start_up,
    "gradients": gradients,
    "launches": launches,
    "memory": memory,
    "scaling": scaling,
    "bounds": bounds,
}


def print_table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def main():
    names = ["race", *TARGETS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds a peer and case")
    options = parser.parse_args()
    # Child processes need their share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"JAX {jax.__version__} on {devices}; {platform.machine()}, {os.cpu_count()} cores")
    if "race" in options.only:
        rows, notes = race.run(options.time_limit)
        print_table(race.HEADER, rows)
        print(f"\nEach peer had {options.time_limit:g} s a case.", *notes, sep="\n- ")
    chosen = [module for name, module in TARGETS.items() if name in options.only]
    if chosen:
        print_table(["", "measured", "target"], (row for part in chosen for row in part.run()))


if __name__ == "__main__":
    main()
