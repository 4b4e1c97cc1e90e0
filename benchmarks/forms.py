"""Least squares, quadratic soft rows and priorities, beside what users would otherwise do."""

import argparse

import jax
import numpy as np
import scipy.optimize

import wolfe_jax
from testbed import families
from testbed.problems import ranked, with_slacks
from testbed.verify import times

from . import peers, timing


def accuracy():
    """The excess cost of ill-conditioned fits, over SciPy's minimum in float64."""

    def measure(family, dtype, *options):
        a = families.batch(family, 0, 200, *options)
        s = jax.device_get(
            wolfe_jax.solve_least_squares(**{k: X.astype(dtype) for k, X in a.items()})
        )
        fits = zip(a["R"], a["s"], zip(a["lb"], a["ub"], strict=True), strict=True)
        least = [scipy.optimize.lsq_linear(*fit, "bvls", 1e-15, max_iter=2000).cost for fit in fits]
        excess = ((times(a["R"], s.x.astype(float)) - a["s"]) ** 2).sum(1) / 2 / least - 1
        label = " ".join([family.__name__, *map(str, options), dtype.__name__])
        return label, 100 * s.ok.mean(), excess[s.ok].max()

    cases = (
        (families.pendulum, np.float32, 20),
        (families.pendulum, np.float64, 35),
        (families.decays, np.float32),
    )
    timing.table(("Family", "Optimal, %", "Worst excess"), (measure(*case) for case in cases))


def fits():
    """Well-conditioned non-negative fits, 32 by 16."""
    rng = np.random.default_rng(0)
    R, s = rng.standard_normal((4096, 32, 16)), rng.standard_normal((4096, 32))
    data, direct = (
        jax.device_put((R, s)),
        jax.jit(lambda R, s: wolfe_jax.solve_least_squares(R, s, lb=0)),
    )
    normal = jax.jit(lambda R, s: wolfe_jax.solve(R.mT @ R, -(s[:, None] @ R)[:, 0], lb=0))
    runners = dict(
        ours=lambda: direct(*data),
        normal=lambda: normal(*data),
        scipy=lambda: [scipy.optimize.nnls(*fit) for fit in zip(R, s, strict=True)],
    )
    np.testing.assert_allclose(runners["ours"]().x, [x for x, _ in runners["scipy"]()], atol=1e-10)
    t = timing.take_turns(runners, 11)
    row = (
        np.median(t["ours"]) / len(R) * 1e6,
        np.median(t["scipy"] / t["ours"]),
        np.median(t["ours"] / t["normal"]),
    )
    timing.table(
        ("Fit", "µs", "SciPy's nnls over ours", "Ours over solve on R'R"), [("32 by 16", *row)]
    )


def swarm(rng, batch):
    """Eight planar robots with soft rows between random pairs."""
    G, rows = np.zeros((batch, 24, 8, 2)), np.arange(24)
    apart, first = 5 * rng.standard_normal((batch, 24, 2)), rows // 3
    G[:, rows, first], G[:, rows, (first + 1 + rows % 3) % 8] = apart, -apart
    limits = dict(G=G.reshape(batch, 24, 16), h=rng.uniform(0.4, 8, (batch, 24)))
    penalties = dict(penalty=np.full(24, 1e3), quadratic_penalty=np.full(24, 10.0))
    return dict(
        P=np.eye(16),
        q=rng.uniform(-1, 1, (batch, 16)),
        lb=-np.ones(16),
        ub=np.ones(16),
        **limits,
        **penalties,
    )


def soft_rows():
    """Both penalties, against a slack variable for each row."""
    soft = swarm(np.random.default_rng(0), 1000)
    runners = dict(ours=timing.ours(soft), slacks=timing.ours(with_slacks(soft)))
    ours, theirs = (jax.device_get(run()) for run in runners.values())
    timing.check(with_slacks(soft), theirs)
    t = timing.take_turns(runners, 31)
    row = (
        np.median(t["ours"]) / len(ours.x) * 1e6,
        np.median(t["slacks"] / t["ours"]),
        ours.iterations.mean(),
    )
    error = abs(ours.x - theirs.x[:, : ours.x.shape[1]]).max()
    header = "Rows", "µs", "Slacks over ours", "Pivots", "With slacks", "Largest difference in x"
    timing.table(header, [("soft", *row, theirs.iterations.mean(), error)])


def priorities():
    """Three levels with conflicts and rank-deficient tasks, beside DAQP's hierarchy."""

    def violations(p, priority, x):
        values = times(p["G"], x)
        squares = np.maximum(0, np.maximum(values - p["h"], p["h_lower"] - values)) ** 2
        return squares @ (priority[:, None] == np.unique(priority))

    def measure(n, cost):
        p, priority = ranked(np.random.default_rng(n), 500, n)
        if not cost:
            p |= dict(P=None, q=0 * p["q"])
        runners = dict(
            ours=timing.ours(p, priority=priority), daqp=peers.daqp_hierarchy_runner(p, priority)
        )
        s, theirs = jax.device_get(runners["ours"]()), np.stack([r[0] for r in runners["daqp"]()])
        t = timing.take_turns(runners, 7)
        # The first level at which the two differ decides which is better.
        mine = violations(p, priority, s.x)
        excess = (mine - violations(p, priority, theirs)) / (1 + mine)
        deciding = excess[np.arange(len(excess)), (abs(excess) > 1e-4).argmax(1)]
        counts = s.ok.sum(), (deciding > 1e-4).sum(), (deciding < -1e-4).sum()
        label = f"{n} variables" + ("" if cost else ", no `P`")
        return (
            label,
            np.median(t["ours"]) / len(s.x) * 1e6,
            np.median(t["daqp"] / t["ours"]),
            *counts,
        )

    header = "500 problems", "µs", "DAQP over ours", "Optimal", "Ours is worse", "DAQP's is worse"
    timing.table(header, (measure(n, cost) for cost in (True, False) for n in (7, 30)))


def main():
    parts = {part.__name__: part for part in (fits, soft_rows, priorities, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all but accuracy")
    part = parser.parse_args().part
    timing.set_up()
    for run in [parts[part]] if part else (fits, soft_rows, priorities):
        run()


if __name__ == "__main__":
    main()
