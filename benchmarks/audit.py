"""Are the printed figures true? Fit awkward problems, and judge each saved model on fresh runs.

A problem passes if its printed 95% and 50% coverages are within five and ten points of the truth
(or within chance, for few rows) and its printed error within a factor of two, or else if a warning
names the cause. A sound update that is turned down fails. Each problem gets one core.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import dask
from audit_problems import Problem, audit
from dask.system import CPU_COUNT
from harness import row, start_table

_WIDE_MARGIN = 2  # times what is allowed


def on_one_core(seed):
    with dask.config.set(num_workers=1):
        return audit(Problem.draw(seed))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    args = parser.parse_args()
    pairs = ("error: printed, true", "95%: printed, true", "50%: printed, true")
    start_table("seed", "problem", *pairs, "miss", "result")
    outcomes = []
    seeds = range(args.first_seed, args.first_seed + args.count)
    with ProcessPoolExecutor(CPU_COUNT, mp_context=multiprocessing.get_context("spawn")) as pool:
        for one in pool.map(on_one_core, seeds):
            outcomes.append(one)
            coverages = (f"{one.printed[k]:.1%}, {one.true[k]:.1%}" for k in (0.95, 0.5))
            errors = f"{one.printed_error:.2g}, {one.true_error:.2g}"
            result = "warned" if one.cautions else "passed"
            result = result if one.passes else f"FAILED {one.rejection or ''}"
            row(one.problem.seed, one.problem, errors, *coverages, float(max(one.misses)), result)
    misses = [one.unwarned_miss for one in outcomes]
    plain = [one for one in outcomes if not one.problem.traits]
    print(f"\nPassed: {sum(one.passes for one in outcomes)} of {len(outcomes)}")
    print(f"True as printed, warned or not: {sum(max(one.misses) <= 1 for one in outcomes)}")
    print(f"Warned: {sum(bool(one.cautions) for one in outcomes)}")
    print(f"Missed widely, with no warning: {sum(miss > _WIDE_MARGIN for miss in misses)}")
    print(f"Largest miss with no warning: {max(misses):.2f}")
    print(f"Well-behaved and warned: {sum(bool(one.cautions) for one in plain)} of {len(plain)}")


if __name__ == "__main__":
    main()
