"""Time both methods beside DAQP and qpax on the nine workloads, checking the answers.

On a machine with a GPU, `gpu` is run instead.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np

from . import gpu, peers, timing
from .verify import times
from .workloads import WORKLOADS, make

HEADER = (
    "Workload", "µs", "Pivots", "DAQP from Python", "DAQP's clock", "qpax", "First call, s",
    "qpax's first call, s", "Two-phase µs", "Its pivots", "It stalls, %",
)  # fmt: skip


def measure(name, seed):
    problems = make(name, seed)
    runners = dict(
        auto=timing.ours(problems),
        two_phase=timing.ours(problems, method="two_phase"),
        daqp=peers.daqp_runner(problems),
        qpax=peers.qpax_runner(problems),
    )
    first = {who: timing.clock(run) for who, run in runners.items()}
    auto, two_phase = first["auto"][1], first["two_phase"][1]
    timing.check(problems, auto)
    timing.check(problems, two_phase, may_give_up=True)
    for who, x in (
        ("daqp", np.stack([r[0] for r in first["daqp"][1]])),
        ("qpax", first["qpax"][1][0]),
    ):
        cost = (x * (times(problems["P"], np.asarray(x)) / 2 + problems["q"])).sum(1)
        if not np.median(abs(cost - auto.objective)) < 1e-3:
            raise SystemExit(f"{who} solved something else on {name}")

    rounds = []
    for _ in range(5):
        time.sleep(timing.QPAX_PAUSE)
        timed = {who: timing.clock(run) for who, run in runners.items()}
        rounds.append(
            [*(seconds for seconds, _ in timed.values()), peers.daqp_own_clock(timed["daqp"][1])]
        )
    ours, paper, loop, qpax, core = np.array(rounds).T / len(auto.x) * 1e6
    ratios = [np.median(peer / ours) for peer in (loop, core, qpax)]
    second = np.median(paper), two_phase.iterations.mean(), 100 * (~two_phase.ok).mean()
    return (
        name,
        np.median(ours),
        auto.iterations.mean(),
        *ratios,
        first["auto"][0],
        first["qpax"][0],
        *second,
    )


def plot(rows, path):
    _, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
    place = np.arange(len(rows))
    for offset, (who, column) in enumerate(
        (("wolfe_jax", None), ("DAQP from Python", 3), ("qpax", 5))
    ):
        heights = [row[1] * (row[column] if column else 1) for row in rows]
        axes.bar(place + 0.27 * (offset - 1), heights, 0.27, label=who)
    axes.set_xticks(place, [row[0].replace("_", "\n") for row in rows], fontsize=9)
    axes.set(yscale="log", ylabel="µs per problem (lower is better)")
    axes.legend(ncols=3, loc="upper left", bbox_to_anchor=(0, 1.14), frameon=False)
    plt.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="FILE.png")
    args = parser.parse_args()
    if gpu.is_present():
        return gpu.run(args.names, args.seed)
    timing.set_up()
    rows = timing.table(
        HEADER, (measure(name, args.seed) for name in args.names), (1, 3, 4, 5, 6, 7, 8)
    )
    if args.plot:
        plot(rows, args.plot)


if __name__ == "__main__":
    main()
