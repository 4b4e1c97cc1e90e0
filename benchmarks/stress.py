"""Solve many awkward problems, and count the wrong answers and the times the solver gave up.

An answer is right if its proof holds in float64 NumPy and it agrees with what else is known: the
planted minimiser's cost, the answer in the original units, or the exact reference.
"""

import argparse
import sys

import jax
import numpy as np

import wolfe_jax
from testbed import problems as families
from testbed import stress_forms
from testbed.verify import gave_up, is_proved, times
from wolfe_jax import Status, reference

SHAPES = (5, 2, 8), (16, 4, 24)


def cost(problems, x):
    return (x * (times(problems["P"], x) / 2 + problems["q"])).sum(-1)


def batches(rng, size, shape, single):
    """Yield a name, problems, and the same problems in their first units with a minimiser."""
    n, m, _ = shape
    integers = families.small_integers(rng, size, *shape)
    yield "small integers", integers, integers, 1, None
    # Powers of two keep the ties exact.
    other, units = families.in_other_units(rng, integers, 13, 20, 30, base=2.0)
    yield "small integers, other units", other, integers, units, None
    kinds = {
        "well conditioned": {},
        "ill conditioned": dict(condition=1e4 if single else 1e10),
        "degenerate": dict(degenerate=n),
        "half rank": dict(rank=n // 2, active=n - m - n // 2),
        "many minimisers": dict(rank=1, active=1, degenerate=2),
        "degenerate LP": dict(rank=0, active=n - m, degenerate=4),
    }
    for name, options in kinds.items():
        planted, x = families.planted(rng, size, *shape, **options)
        yield name, planted, planted, 1, x
        other, units = families.in_other_units(rng, planted)
        yield name + ", other units", other, planted, units, x


def exact_disagrees(problems, status, value, count, allowed):
    wrong = np.zeros(len(status), bool)
    for i in range(count):
        exact = reference.solve(**{name: X[i] for name, X in problems.items()}, exact=True)
        off = exact.ok and abs(value[i] - exact.objective) > allowed * (1 + abs(exact.objective))
        wrong[i] = status[i] != exact.status or off
    return wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--size", type=int, default=4000, help="problems of each kind and shape")
    parser.add_argument("--exact", type=int, default=200, help="to compare with the reference")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", not args.float32)
    tol, allowed = (1e-4, 1e-2) if args.float32 else (1e-8, 1e-6)
    rng, totals = np.random.default_rng(args.seed), np.zeros(3, int)

    print("| Shape | Family | Problems | Gave up | Wrong | Median error in x | Worst |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for shape in SHAPES:
        for name, problems, original, units, planted in batches(
            rng, args.size, shape, args.float32
        ):
            solution = jax.device_get(wolfe_jax.solve(**problems, method=args.method))
            status, x = solution.status, solution.x * units
            value, wrong, errors = cost(original, x), ~is_proved(problems, solution, tol), "|"
            if planted is not None:
                known = cost(original, planted)
                wrong |= ~solution.ok | (abs(value - known) > allowed * (1 + abs(known)))
                if "many" not in name and solution.ok.any():
                    error = abs(x - planted).max(1)[solution.ok]
                    errors = f"{np.median(error):.0e} | {error.max():.0e}"
            elif problems is original:
                first = solution
                count = min(args.exact, args.size) if shape == SHAPES[0] else 0
                wrong |= exact_disagrees(problems, status, value, count, allowed)
            else:
                off = abs(value - first.objective) > allowed * (1 + abs(first.objective))
                wrong |= ((status != first.status) | (status == Status.OPTIMAL) & off) & ~gave_up(
                    first
                )
            counts = len(status), gave_up(solution).sum(), (wrong & ~gave_up(solution)).sum()
            totals += counts
            print(f"| {shape} | {name} | {' | '.join(map(str, counts))} | {errors} |", flush=True)
    forms = stress_forms.run(rng, args.size, args.exact, args.float32, args.method)
    for name, *counts in forms:
        totals += counts
        print(f"| {SHAPES[0]} | {name} | {' | '.join(map(str, counts))} | | |", flush=True)
    print(f"{totals[0]} problems, {totals[1]} gave up, {totals[2]} wrong")
    return int(totals[2] > 0)


if __name__ == "__main__":
    sys.exit(main())
