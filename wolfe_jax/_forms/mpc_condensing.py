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


class Feedback(NamedTuple):
    """For each step, the terms of the module's formula."""

    K: Array
    H: Array
    M: Array
    g: Array
    closed_loop: Array  # A + BK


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
    """Matrices times vectors, whose leading axes broadcast."""
    return jnp.einsum("...ij,...j->...i", X, v, precision="highest")


def cost(s: Stages, reached: Array, u: Array) -> Array:
    """The cost of the inputs and of the states that they reach, without penalties."""
    of_states = reached * (apply(s.Q, reached) / 2 + s.q)
    return of_states.sum((-2, -1)) + (u * (apply(s.R, u) / 2 + s.r)).sum((-2, -1))


def zeros(shape: tuple[int, ...], *sources: Array) -> Array:
    """A scan's first carry, which under `shard_map` must vary among devices as its sources do."""
    return jnp.zeros_like(sum(X.sum() for X in sources), shape=shape)


def condense(stages: Stages, x0: Array, sizes: Sizes) -> Condensed:
    s, f = stages, _feedback(stages, sizes)
    states, inputs, n = sizes.states, sizes.inputs, sizes.horizon * sizes.inputs
    identity = jnp.broadcast_to(jnp.eye(inputs, dtype=x0.dtype), s.R.shape)
    # From (x[k], v[k]) to x[k+1], to a block row of P, and to what is constrained. Only the
    # symmetric part of P counts, so its lower triangle is doubled.
    of_x = [f.closed_loop, 2 * f.M, f.K[:, : sizes.bounds]]
    of_v = [s.B, f.H, identity[:, : sizes.bounds]]
    of_x.append(times(s.C, f.closed_loop) + times(s.D, f.K))
    of_v.append(times(s.C, s.B) + s.D)

    def step(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (response, x), (k, of_x, of_v, c) = carry, stage
        rows = lax.dynamic_update_slice_in_dim(times(of_x, response), of_v, k * inputs, axis=1)
        response, P, G = jnp.split(rows, [states, states + inputs])
        after = apply(of_x[:states], x) + c
        return (response, after), (P, G, x, after)

    maps = jnp.concatenate(of_x, 1), jnp.concatenate(of_v, 1)
    first = zeros((states, n), *maps), x0 + zeros((), maps[0], s.c)
    P, G, before, after = lax.scan(step, first, (jnp.arange(sizes.horizon), *maps, s.c))[1]

    # The trajectory under the feedback alone, where v is zero.
    before, after = jnp.moveaxis(before, 0, -2), jnp.moveaxis(after, 0, -2)
    u = apply(f.K, before)
    return Condensed(
        K=f.K,
        P=P.reshape(n, n),
        q=(apply(f.M, before) + f.g).reshape(*x0.shape[:-1], n),
        constant=cost(s, after, u),
        G=G.reshape(-1, n),
        offset=jnp.concatenate([u[..., : sizes.bounds], apply(s.C, after) + apply(s.D, u)], -1),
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


def _feedback(stages: Stages, sizes: Sizes) -> Feedback:
    """The backward recursion. The cost to go is `x'Sx / 2 + p'x`; `S` is stacked on the guide's."""
    eps = float(jnp.finfo(stages.A.dtype).eps)
    least_share = eps**0.5 if sizes.bounds or sizes.rows else 0.0
    states = sizes.states

    def step(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, Feedback]:
        (S, p), (A, B, Q, R, c, q, r) = carry, stage
        S = (S + S.mT) / 2 + Q
        roots = jnp.sqrt(abs(lax.stop_gradient(_diagonal(S))))
        BS = _small_times(B.T, S)
        BSB, BSA = _small_times(BS, B), _small_times(BS, A)
        # An input that costs nothing would get a gain that the constraints do not let it follow.
        reach = (abs(B) * roots[1, :, None]).sum(0) ** 2
        extra = lax.stop_gradient(jnp.maximum(least_share * reach - _diagonal(R), 0))
        R = jnp.stack([R, R + _as_diagonal(extra)])
        H = R + BSB
        negligible = 64 * eps * (reach + abs(_diagonal(R[1])))
        K = -_solve_semidefinite(*lax.stop_gradient((H[1], BSA[1], negligible)))
        closed_loop = A + _small_times(B, K)
        slope = (S[0] * c).sum(1) + p + q
        p = (closed_loop * slope[:, None]).sum(0) + (K * r[:, None]).sum(0)
        S = _small_times(closed_loop.T, _small_times(S, closed_loop))
        S += _small_times(K.T, _small_times(R, K))
        # Erring upwards keeps a semidefinite cost from being called nonconvex.
        S += lax.stop_gradient(
            _as_diagonal(eps * (abs(closed_loop) * roots[..., None]).sum(1) ** 2)
        )
        # Round-off in M is dropped, but not its derivative, so that the zeros of P are exact.
        M = _small_times(H[0], K) + BSA[0]
        size = jnp.sqrt(abs(_diagonal(H[0])))[:, None] * jnp.sqrt(abs(_diagonal(S[0])))
        M -= lax.stop_gradient(jnp.where(abs(M) <= 32 * eps * size, M, 0))
        g = r + (B * slope[:, None]).sum(0)
        return (S, p), Feedback(K=K, H=H[0], M=M, g=g, closed_loop=closed_loop)

    s = stages
    Q = s.Q + lax.stop_gradient(_as_diagonal(2 * eps * abs(_diagonal(s.Q))))
    Q = jnp.stack([Q, lax.stop_gradient(Q + eps**0.5 * _weight_of_rows(s) if sizes.rows else Q)], 1)
    data = s.A, s.B, Q, s.R, s.c, s.q, s.r
    last = zeros((2, states, states), s.A, s.B, Q, s.R), zeros((states,), *data)
    return lax.scan(step, last, data, reverse=True)[1]


def _weight_of_rows(s: Stages) -> Array:
    """A cost on the states that the rows of `C` limit, of about the size of the inputs' cost."""
    lengths = abs(s.C).max(-1)
    is_limited = (jnp.isfinite(s.h) | jnp.isfinite(s.h_lower)) & (lengths > 0)
    rows = s.C * jnp.where(is_limited, 1 / lengths, 0)[..., None]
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

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([H, right], 1), unroll=n <= 2)[:, n:]


def _small_times(X: Array, Y: Array) -> Array:
    """`X @ Y`. On a CPU, XLA runs a batch of tiny products faster as a fused sum."""
    if max(*X.shape[-2:], Y.shape[-1]) > 8:
        return times(X, Y)
    return (X[..., None] * Y[..., None, :, :]).sum(-2)


def _diagonal(X: Array) -> Array:
    return jnp.where(jnp.eye(X.shape[-1], dtype=bool), X, 0).sum(-2)


def _as_diagonal(v: Array) -> Array:
    return jnp.where(jnp.eye(v.shape[-1], dtype=bool), v[..., None], 0)
