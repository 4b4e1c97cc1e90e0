"""Time both implementations beside other solvers on the nine workloads, checking every answer."""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

from . import peers, timing
from .workloads import WORKLOADS, make

SOLVERS = "native", "jax", "DAQP", "DAQP's C clock", "Moreau", "ElastiQP", "qpax"
FAR = 1e-3  # an error in x that counts as a miss


def measure(name, seed, rounds):
    """Each solver's microseconds for a problem, and its errors in `x` against our checked ones."""
    problems = make(name, seed)
    runners = dict(
        native=timing.ours(problems, implementation="native"),
        jax=timing.ours(problems, implementation="jax"),
        DAQP=peers.daqp_runner(problems),
        Moreau=peers.moreau_runner(problems),
        ElastiQP=peers.elastiqp_runner(problems),
        qpax=peers.qpax_runner(problems),
    )
    first = {who: timing.clock(run)[1] for who, run in runners.items()}
    timing.check(problems, first["native"])
    timing.check(problems, first["jax"])
    minimisers = dict(jax=first["jax"].x, DAQP=[result[0] for result in first["DAQP"]])
    minimisers |= {who: first[who][0] for who in ("Moreau", "ElastiQP", "qpax")}
    right = np.asarray(first["native"].x)
    errors = {who: abs(np.asarray(x) - right).max(1) for who, x in minimisers.items()}

    seconds = {who: [] for who in SOLVERS}
    for _ in range(rounds):
        time.sleep(timing.QPAX_PAUSE)
        for who, run in runners.items():
            taken, result = timing.clock(run)
            seconds[who].append(taken)
            if who == "DAQP":
                seconds["DAQP's C clock"].append(peers.daqp_own_clock(result))
    return [np.median(seconds[who]) / len(right) * 1e6 for who in SOLVERS], errors


def accuracy(who, errors):
    each = {name: np.nan_to_num(of[who], nan=np.inf) for name, of in errors.items()}
    misses = [f"{count} in {name}" for name, e in each.items() if (count := (e > FAR).sum())]
    return who, f"{np.median(np.concatenate([*each.values()])):.0e}", ", ".join(misses) or "none"


def plot(micros, path):
    """A bar for each solver's geometric mean, and a dot for each workload."""
    labels = {"native": "wolfe_jax, native", "jax": "wolfe_jax, JAX solver"}
    labels |= {"DAQP": "DAQP, from Python", "DAQP's C clock": "DAQP, its C code alone"}
    means = np.exp(np.log(micros).mean(0))
    order = np.argsort(-means)
    _, axes = plt.subplots(figsize=(7.5, 3.1), layout="constrained", dpi=120)
    for place, index in enumerate(order):
        ours = SOLVERS[index] in ("native", "jax")
        axes.barh(place, means[index], 0.7, color="#5b9bd5" if ours else "#cccccc")
        axes.plot(micros[:, index], [place] * len(micros), ".", color="#333333", markersize=4)
        label = f"{float(f'{means[index]:.2g}'):g} µs"
        style = dict(va="center", weight="bold" if ours else "normal")
        axes.text(1.01, place, label, transform=axes.get_yaxis_transform(), **style)
    axes.set_yticks(range(len(order)), [labels.get(SOLVERS[i], SOLVERS[i]) for i in order])
    axes.set(xscale="log", xlabel="µs per problem on one CPU core, log scale (less is better)")
    axes.set_xlim(left=micros.min() / 2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_title(f"Geometric mean (bar) of {len(micros)} workloads (dots)", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    plt.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--plot", metavar="FILE.png")
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"{', '.join(unknown)}: the workloads are {', '.join(WORKLOADS)}")
    timing.set_up()
    errors = {}

    def row(name):
        micros, errors[name] = measure(name, args.seed, args.rounds)
        return name, *micros

    columns = range(1, len(SOLVERS) + 1)
    rows = timing.table(("µs per problem", *SOLVERS), map(row, args.names), columns)
    micros = np.array([row[1:] for row in rows])
    means = np.exp(np.log(micros).mean(0))
    timing.table(("Mean time", *SOLVERS), [("over native", *means / means[0])])
    header = "Solver", "Median difference in x", f"Problems that differ by over {FAR:g}"
    timing.table(header, (accuracy(who, errors) for who in errors[args.names[0]]))
    if args.plot:
        plot(micros, args.plot)


if __name__ == "__main__":
    main()
