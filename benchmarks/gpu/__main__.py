"""Check each method on the GPU against the CPU, and then time large problems on both.

Without a GPU, a few small problems under `jit` are checked against plain calls.
"""

import argparse
import itertools
import os
import sys

import jax

from .._timing import apart
from . import checks, devices, timings

_WITHOUT_GPU = "interior point, sparse", "RCS, dense"
_MOST_WORKERS = 10  # on one card


def check(platform: str) -> bool:
    names, ways = (_WITHOUT_GPU, [True]) if platform == "cpu" else (checks.CASES, [True, False])
    cases, cores = list(itertools.product(names, ["float64", "float32"])), os.cpu_count() or 1
    on_device = max(1, min(cores // 2 + cores // 8, _MOST_WORKERS))
    passed = True
    with (
        devices.pool(platform, on_device) as device,
        devices.pool("cpu", max(1, cores - on_device)) as cpu,
    ):
        expected = {case: cpu.submit(checks.answer, *case, False) for case in cases}
        found = {(c, way): device.submit(checks.answer, *c, way) for c in cases for way in ways}
        for (case, jitted), answer in found.items():
            if error := answer.exception():
                faults = [repr(error)]
            else:
                faults = list(checks.faults(*case, answer.result(), expected[case].result()))
            way = "under jit" if jitted else "plain"
            print(f"{', '.join(case)}, {way}: {'; '.join(faults) or 'agrees'}", flush=True)
            passed &= not faults
    return passed


def time(platform: str) -> None:
    small = platform == "cpu"
    print("\n| Problem | Device | First call | Again | Quality | Plain loop | Its quality |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for device in dict.fromkeys([platform, "cpu"]):
        with devices.pool(device, 1) as pool:
            for name in timings.CONTESTS:
                ours, plain = pool.submit(timings.measure, name, small).result()
                print(
                    f"| {name}{', shrunk' * small} | {device} | {ours.first:.1f} s "
                    f"| {ours.again:.3f} s | {ours.quality:.6g} | {plain.again:.3f} s "
                    f"| {plain.quality:.6g} |",
                    flush=True,
                )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--only", choices=["checks", "timings"])
    only = parser.parse_args().only
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share the card
    platform, card = apart(devices.describe)
    print(f"JAX {jax.__version__} on {card}, with {os.cpu_count()} CPU cores\n", flush=True)
    passed = only == "timings" or check(platform)
    if only != "checks":
        time(platform)
    if not passed:
        sys.exit("Some answers differ from the CPU's.")


if __name__ == "__main__":
    main()
