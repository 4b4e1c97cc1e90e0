"""Eliminating the states of a control problem without losing an unstable plant to round-off.

The inputs are written as a feedback plus a correction, `u[k] = K[k] x[k] + v[k]`, and `v` are the
variables. The cost is then a constant plus the sum over the steps of

    v[k]' H[k] v[k] / 2 + v[k]' (M[k] x[k] + g[k]).

That is exact for any gains, so they take no part in derivatives. Those of the Riccati recursion
stabilise all that the cost sees and make `M` zero, and so `P` block diagonal. They come from a
slightly heavier cost, the guide, which also sees what only the constraints keep small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .mpc_arguments import Sizes, Stages


class Model(NamedTuple):
    """The matrices of `Stages`."""

    A: Array
    B: Array
    Q: Array
    R: Array
    C: Array
    D: Array
    has_side: Array  # for each row of C and D


class Feedback(NamedTuple):
    """For each step, the terms of the module's formula."""

    K: Array
    H: Array
    M: Array
    S: Array  # the curvature of the cost from x[k+1] on
    closed_loop: Array  # A + BK


class Prepared(NamedTuple):
    """All that depends on the matrices alone."""

    feedback: Feedback
    of_x: Array  # for each step, from x[k] to x[k+1], to twice the slope in v[k], and to the rows
    P: Array
    G: Array


class Condensed(NamedTuple):
    """The cost is `v'Pv / 2 + q'v + constant`, and what is constrained is `Gv + offset`.

    Each step has a row for each bounded input, then the rows of `C` and `D`. Only `q`, `constant`
    and `offset` have the batch axes of `x0`.
    """

    K: Array
    P: Array
    q: Array
    constant: Array
    G: Array
    offset: Array  # (..., horizon, bounds + rows)


def times(X: Array, Y: Array) -> Array:
    """`X @ Y`, in full precision on a GPU too."""
    return jnp.matmul(X, Y, precision="highest")


def apply(X: Array, v: Array) -> Array:
    """Matrices times vectors. Unlike a product, a sum fuses with its neighbours when compiled."""
    return (X * v[..., None, :]).sum(-1)


def cost(s: Stages, reached: Array, u: Array) -> Array:
    """The cost of the inputs and of the states that they reach, without penalties."""
    terms = reached * (apply(s.Q, reached) / 2 + s.q), u * (apply(s.R, u) / 2 + s.r)
    return jnp.concatenate(terms, -1).sum((-2, -1))


def zeros(shape: tuple[int, ...], *sources: Array) -> Array:
    """A scan's first carry, which under `shard_map` must vary among devices as its sources do."""
    return jnp.zeros_like(sum(X.sum() for X in sources), shape=shape)


def prepare(s: Model, sizes: Sizes) -> Prepared:
    f, states, inputs, n = (
        _feedback(s, sizes),
        sizes.states,
        sizes.inputs,
        sizes.horizon * sizes.inputs,
    )
    identity = jnp.broadcast_to(jnp.eye(inputs, dtype=s.R.dtype), s.R.shape)
    # From (x[k], v[k]) to x[k+1], to a block row of P, and to what is constrained. Only the
    # symmetric part of P counts, so its lower triangle is doubled.
    to_rows = times(s.C, f.closed_loop) + times(s.D, f.K), times(s.C, s.B) + s.D
    of_x = jnp.concatenate([f.closed_loop, 2 * f.M, f.K[:, : sizes.bounds], to_rows[0]], 1)
    of_v = jnp.concatenate([s.B, f.H, identity[:, : sizes.bounds], to_rows[1]], 1)

    def step(response: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        first, of_x, of_v = stage
        rows = times(of_x, response)  # which is that of x[k] to v
        rows = lax.dynamic_update_slice_in_dim(rows, of_v, first, 1, allow_negative_indices=False)
        response, P, G = jnp.split(rows, [states, states + inputs])
        return response, (P, G)

    stages = jnp.arange(0, n, inputs, dtype=jnp.int32), of_x, of_v
    P, G = lax.scan(step, zeros((states, n), of_x, of_v), stages)[1]
    return Prepared(feedback=f, of_x=of_x, P=P.reshape(n, n), G=G.reshape(-1, n))


def condense(s: Stages, prepared: Prepared, x0: Array, sizes: Sizes) -> Condensed:
    f, states, inputs = prepared.feedback, sizes.states, sizes.inputs

    def backward(p: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        # The cost to go has the slope p at x = 0.
        closed_loop, own, of_r = stage
        return apply(closed_loop.T, p + own) + of_r, p + own

    data = f.closed_loop, apply(f.S, s.c) + s.q, apply(f.K.mT, s.r)
    g = apply(s.B.mT, lax.scan(backward, zeros((states,), *data), data, reverse=True)[1]) + s.r

    def forward(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        values = apply(stage[0], x) + stage[1]  # where v is zero
        return values[..., :states], values

    constants = s.c, 2 * g, jnp.zeros_like(s.lb[:, : sizes.bounds]), apply(s.C, s.c)
    maps = prepared.of_x, jnp.concatenate(constants, 1)
    values = lax.scan(forward, x0 + zeros((), *maps), maps)[1]
    x, twice_q, offset = jnp.split(jnp.moveaxis(values, 0, -2), [states, states + inputs], -1)
    u = apply(f.K, jnp.concatenate([x0[..., None, :], x[..., :-1, :]], -2))
    return Condensed(
        K=f.K,
        P=prepared.P,
        q=twice_q.reshape(*x0.shape[:-1], len(prepared.P)) / 2,
        constant=cost(s, x, u),
        G=prepared.G,
        offset=offset,
    )


def roll_out(s: Stages, K: Array, x0: Array, v: Array, ok: Array) -> tuple[Array, Array]:
    """The states and inputs that the corrections `v` give.

    Clipping opens the loop and lets round-off grow, so it is only for problems that failed.
    """
    ok, most = ok[..., None], largest_state(x0)

    def step(x: Array, stage: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        A, B, c, lb, ub, K, v = stage
        u = apply(K, x) + v
        u = jnp.where(ok, u, jnp.clip(u, lb, ub))
        x = apply(A, x) + apply(B, u) + c
        x = jnp.where(ok, x, jnp.clip(x, -most, most))
        return x, (x, u)

    data = s.A, s.B, s.c, s.lb, s.ub, K, jnp.moveaxis(v, -2, 0)
    x, u = (jnp.moveaxis(X, 0, -2) for X in lax.scan(step, x0 + zeros((), v), data)[1])
    return jnp.concatenate([x0[..., None, :], x], -2), u


def largest_state(x: Array) -> float:
    """The size beyond which a state's cost would overflow."""
    return float(jnp.finfo(x.dtype).max) ** 0.5


def _feedback(s: Model, sizes: Sizes) -> Feedback:
    """The backward recursion. The cost to go is `x'Sx / 2`, and `S` is stacked on the guide's."""
    eps, states = float(jnp.finfo(s.A.dtype).eps), sizes.states
    least_share = eps**0.5 if sizes.bounds or sizes.rows else 0.0

    def gain(S: Array, AB: Array, R: Array) -> tuple[Array, Array]:
        """The guide's gain, and what it adds to the diagonal of `R`."""
        B, own = AB[:, states:], _diagonal(R)
        # An input that costs nothing would get a gain that the constraints do not let it follow.
        reach = _term_sizes(S, B)
        extra = _as_diagonal(jnp.maximum(least_share * reach - own, 0))
        BSA, BSB = jnp.split(times(times(B.T, S), AB), [states], axis=1)
        return -_solve_semidefinite(BSB + R + extra, BSA, 64 * eps * (reach + abs(own))), extra

    def step(S: Array, stage: tuple[Array, ...]) -> tuple[Array, Feedback]:
        AB, Q, R = stage
        S += Q
        K, extra = gain(*lax.stop_gradient((S[1], AB, R)))
        A, B = jnp.split(AB, [states], axis=1)
        closed_loop = A + times(B, K)
        # From (x[k], v[k]) to x[k+1] and to u[k], and the cost to go in terms of the former pair.
        to_x = jnp.concatenate([closed_loop, B], 1)
        to_u = jnp.concatenate([K, jnp.eye(len(K), dtype=K.dtype)], 1)
        W = times(times(to_x.T, S), to_x) + times(times(to_u.T, jnp.stack([R, R + extra])), to_u)
        H, M = W[0, states:, states:], W[0, states:, :states]
        # Round-off in M is dropped, but not its derivative, so that the zeros of P are exact.
        roots = jnp.sqrt(abs(lax.stop_gradient(_diagonal(W[0]))))
        is_round_off = abs(M) <= 32 * eps * roots[states:, None] * roots[:states]
        M -= lax.stop_gradient(jnp.where(is_round_off, M, 0))
        # Erring upwards keeps a semidefinite cost from being called nonconvex.
        margin = _as_diagonal(eps * _term_sizes(*lax.stop_gradient((S, closed_loop))))
        feedback = Feedback(K=K, H=H, M=M, S=S[0], closed_loop=closed_loop)
        return W[:, :states, :states] + margin, feedback

    Q = s.Q + _as_diagonal(2 * eps * abs(lax.stop_gradient(_diagonal(s.Q))))
    guide = Q + eps**0.5 * _weight_of_rows(lax.stop_gradient(s)) if sizes.rows else Q
    data = jnp.concatenate([s.A, s.B], 2), jnp.stack([Q, guide], 1), s.R
    return lax.scan(step, zeros((2, states, states), *data), data, reverse=True)[1]


def _weight_of_rows(s: Model) -> Array:
    """A cost on the states that the rows of `C` constrain, about as large as that of the inputs."""
    lengths = abs(s.C).max(-1)
    rows = s.C * jnp.where(s.has_side & (lengths > 0), 1 / lengths, 0)[..., None]
    weight = abs(s.R).max() / abs(s.B).max() ** 2
    weight = jnp.where((weight > 0) & jnp.isfinite(weight), weight, abs(s.Q).max())
    return jnp.where(weight > 0, weight, 1) * times(rows.mT, rows)


def _solve_semidefinite(H: Array, right: Array, negligible: Array) -> Array:
    """Gauss-Jordan elimination, which leaves zero the unknowns that have a negligible pivot.

    LAPACK would refuse a singular `H`, and its batched calls can deadlock on a CPU.
    """
    n = len(H)

    def eliminate(j: Array, T: Array) -> Array:
        row = jnp.where(abs(T[j, j]) > negligible[j], T[j] / T[j, j], 0)
        return jnp.where((jnp.arange(n) == j)[:, None], row, T - T[:, j, None] * row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([H, right], 1))[:, n:]


def _term_sizes(S: Array, X: Array) -> Array:
    """A bound on the terms that make up the diagonal of `X'SX`."""
    return apply(abs(X.T), jnp.sqrt(abs(_diagonal(S)))) ** 2


def _diagonal(X: Array) -> Array:
    """By a strided slice, which unlike a gather XLA always fuses."""
    flat = X.reshape(*X.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, flat.shape[-1], X.shape[-1] + 1, axis=-1)


def _as_diagonal(v: Array) -> Array:
    return jnp.where(jnp.eye(v.shape[-1], dtype=bool), v[..., None], 0)
