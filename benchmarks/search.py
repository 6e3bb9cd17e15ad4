"""How often `select` misses a lowest state, and how honest the error bars of `extrapolate` are.

The cases are those of hard_cases.py. Seeds below 19000 served to tune the search and the error
bars, so the defaults are others. It needs PySCF, and each question takes about 15 minutes.
"""

import argparse
import time
import warnings

import numpy as np
from hard_cases import case

import gpuci

MISS = 1e-3
FINEST_EPSILONS = 2e-3, 1e-3, 5e-4, 2e-4


def states(seeds: range) -> None:
    errors, seconds, doubted = [], [], 0
    for problem in map(case, seeds):
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = gpuci.select(problem.ints, nroots=len(problem.energies))
        seconds.append(time.process_time() - start)
        errors.append(np.max(result.energies - problem.energies))
        doubted += bool(caught)
        if errors[-1] > MISS:
            said = "with a warning" if caught else "in silence"
            print(
                f"seed {problem.seed} ({problem.about}): {errors[-1]:.4f} high, {said}", flush=True
            )
    print(
        f"{np.sum(np.array(errors) > MISS)} of {len(errors)} cases missed by over {MISS}; "
        f"{doubted} had a warning; median error {np.median(errors):.0e}; median CPU time "
        f"{np.median(seconds):.1f} s, longest {max(seconds):.0f} s"
    )


def error_bars(seeds: range) -> None:
    rows, refused = [], 0
    for problem in map(case, seeds):
        schedule = FINEST_EPSILONS[problem.seed // 6 % 4] * np.array([8, 4, 2, 1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = gpuci.select(problem.ints, nroots=len(problem.energies), epsilon=schedule)
            try:
                limit = gpuci.extrapolate([gpuci.pt2(problem.ints, x) for x in result.stages])
            except gpuci.InputError:  # The thresholds selected fewer than three different spaces.
                refused += 1
                continue
        for error, bar in zip(abs(limit.energies - problem.energies), limit.errors, strict=True):
            rows.append((error, bar))
            if error > 5 * bar:
                print(
                    f"seed {problem.seed} ({problem.about}): {error:.1e}, bar {bar:.1e}", flush=True
                )
    errors, bars = np.array(rows).T
    print(
        f"{len(rows)} energies of {len(seeds) - refused} cases ({refused} refused): "
        f"{np.mean(errors <= 2 * bars):.0%} within two bars, {np.sum(errors > 5 * bars)} beyond "
        f"five; the median bar is {np.median(bars) / np.median(errors):.1f} times the median error"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["states", "bars"])
    parser.add_argument("--first", type=int, help="the first seed")
    parser.add_argument("--count", type=int, default=400)
    args = parser.parse_args()
    run, first = (states, 19000) if args.what == "states" else (error_bars, 20000)
    first = first if args.first is None else args.first
    run(range(first, first + args.count))


if __name__ == "__main__":
    main()
