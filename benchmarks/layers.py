"""Time a value and its gradient through the layers, beside cvxpylayers and qpth.

Needs the `cvxpy` and `torch` extras, cvxpylayers, and `pip install --no-deps qpth`.
"""

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction

import wolfe_jax.torch

from . import timing
from .workloads import RANK, make

BATCH = 64


def portfolio(rng, assets=50):
    """Factor risk, trading costs and limits on each holding."""
    exposures, own = 0.1 * rng.standard_normal((5, assets)), rng.uniform(0.1, 0.3, assets)
    w, mean, held = cp.Variable(assets), cp.Parameter(assets), cp.Parameter(assets)
    risk = cp.sum_squares(exposures @ w) + cp.sum_squares(cp.multiply(own, w))
    cost = 2 * risk - mean @ w + 0.004 * cp.norm1(w - held)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0, w <= 0.15])
    values = 0.03 * rng.standard_normal((BATCH, assets)), rng.dirichlet(np.ones(assets), BATCH)
    layers = (kind(problem, [mean, held], [w]) for kind in (wolfe_jax.torch.CvxpyLayer, CvxpyLayer))
    return values, *(lambda *values, layer=layer: layer(*values)[0] for layer in layers)


def dense(name):
    p = make(name, 0, BATCH)
    values = [np.broadcast_to(p[k], (BATCH, *p[k].shape[-RANK[k] :])).copy() for k in "PqGhAb"]
    return values, lambda *values: wolfe_jax.torch.solve(*values).x, QPFunction(verbose=-1)


def row(name, values, ours, theirs):
    tensors = [torch.tensor(X, requires_grad=True) for X in values]

    def step(function):
        return lambda: torch.autograd.grad((function(*tensors) ** 2).sum(), tensors)

    difference = float((ours(*tensors) - theirs(*tensors)).detach().abs().max())
    seconds = np.median(list(timing.take_turns({0: step(ours), 1: step(theirs)}).values()), 1)
    return name, *(1e3 * s for s in seconds), seconds[1] / seconds[0], f"{difference:.0e}"


def main():
    timing.set_up()
    torch.set_num_threads(1)
    rows = [("portfolio, cvxpylayers", *portfolio(np.random.default_rng(0)))]
    rows += [(f"{name}, qpth", *dense(name)) for name in ("dense_small", "dense_large")]
    header = "Problem and peer", "Ours, ms", "Theirs, ms", "Theirs over ours", "Difference in x"
    timing.table(header, (row(*each) for each in rows))


if __name__ == "__main__":
    main()
