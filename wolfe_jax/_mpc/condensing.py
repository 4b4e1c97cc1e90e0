"""Eliminating the states of a control problem without losing an unstable plant to round-off.

States are measured from `x0`, and inputs from a guess, so that no accuracy depends on where the
origin is. The inputs are then a feedback plus a correction, `u[k] = K[k] x[k] + v[k]`, and `v` are
the variables. With a rate cost or bound, the last input is part of the state. The cost is a linear
function plus the sum over the steps of

    v[k]' H[k] v[k] / 2 + v[k]' M[k] x[k].

That is exact for any gains, so they take no part in derivatives. Those of the Riccati recursion
stabilise all that the cost sees and make `M` zero, and so `P` block diagonal. They come from a
regularised cost, which also sees what only the constraints keep small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .problem import Model, Sizes, Vectors, apply, constrained, cost, delayed, joined, within_bounds


class Prepared(NamedTuple):
    """All that depends on the matrices alone."""

    model: Model
    K: Array
    closed_loop: Array  # A + BK
    P: Array
    G: Array
    is_unreachable: Array  # for each row of G, whether no input moves it
    gain: Array  # the largest 2-norm over time of the response of each state and input to each v


class Condensed(NamedTuple):
    """The cost is `v'Pv / 2 + q'v + constant`, and `lower <= Gv <= upper`."""

    q: Array
    constant: Array
    lower: Array
    upper: Array
    u_guess: Array
    centred: Vectors  # the data for states and inputs that are measured from x0 and the guess
    x_free: Array  # the trajectory at v = 0, measured likewise
    u_free: Array


class _Feedback(NamedTuple):
    """For each step, the terms of the module's formula."""

    K: Array
    H: Array
    M: Array
    closed_loop: Array


def prepare(m: Model, has_side: Array, sizes: Sizes) -> Prepared:
    """`has_side` is false for the rows of `C` that are known to constrain nothing."""
    steps, nx, nu, n = sizes.horizon, sizes.states, sizes.inputs, sizes.horizon * sizes.inputs
    carried = nu if sizes.rates or m.R_rate is not None else 0
    states, identity = nx + carried, jnp.broadcast_to(jnp.eye(nu, dtype=m.R.dtype), m.R.shape)
    B = jnp.concatenate([m.B, identity[:, :carried]], 1)
    f = _feedback(m, B, has_side, sizes)

    # From (x[k], v[k]) to x[k+1], to a block row of P, to u[k], and to the rows and rates. Only the
    # symmetric part of P counts, so its lower triangle is doubled.
    rates = (f.K - jnp.eye(nu, states, nx, B.dtype))[:, : sizes.rates]
    rows = times(m.C, f.closed_loop[:, :nx]) + times(m.D, f.K)
    of_x = jnp.concatenate([f.closed_loop, 2 * f.M, f.K, rows, rates], 1)
    of_v = jnp.concatenate([B, f.H, identity, times(m.C, m.B) + m.D, identity[:, : sizes.rates]], 1)

    def step(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (response, energy), (first, of_x, of_v) = carry, stage
        rows = times(of_x, response)  # which is that of x[k] to v
        rows = lax.dynamic_update_slice_in_dim(rows, of_v, first, 1, allow_negative_indices=False)
        response, P, G = jnp.split(rows, [states, states + nu])
        energy += lax.stop_gradient(jnp.concatenate([response[:nx], G[:nu]])) ** 2
        return (response, energy), (P, G[nu - sizes.bounds :])

    start = jnp.zeros_like(of_v, shape=(states, n)), jnp.zeros_like(of_v, shape=(nx + nu, n))
    stages = jnp.arange(0, n, nu, dtype=jnp.int32), of_x, of_v
    (response, energy), (P, G) = lax.scan(step, start, stages)
    G = jnp.concatenate([G.reshape(-1, n), times(m.C_final, response[:nx])])
    is_unreachable = _is_round_off(*lax.stop_gradient((m, G)), sizes)
    if sizes.rows or sizes.final:
        G -= lax.stop_gradient(jnp.where(is_unreachable[:, None], G, 0))
    return Prepared(
        model=m,
        K=f.K,
        closed_loop=f.closed_loop,
        P=P.reshape(n, n),
        G=G,
        is_unreachable=is_unreachable,
        gain=jnp.sqrt(lax.stop_gradient(energy).reshape(-1, steps, nu).max(1)),
    )


def condense(p: Prepared, s: Vectors, sizes: Sizes) -> Condensed:
    m, x0 = p.model, jnp.broadcast_to(s.x0, s.c.shape)
    is_carried = p.K.shape[-1] > sizes.states
    guess = jnp.broadcast_to(s.u_prev, s.r.shape) if is_carried else s.u_ref
    guess = lax.stop_gradient(within_bounds(s, guess, sizes))
    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    at_guess, (q, r) = jax.value_and_grad(cost, (2, 3))(m, s, x0, guess)
    values = constrained(m, s, x0, guess, sizes)
    centred = s._replace(
        **{name: jnp.zeros_like(getattr(s, name)) for name in ("x0", "u_prev", "x_ref", "u_ref")},
        c=apply(m.A - jnp.eye(sizes.states, dtype=x0.dtype), x0) + apply(m.B, guess) + s.c,
        q=q,
        r=r,
        lower=s.lower - values,
        upper=s.upper - values,
    )

    def cost_of(v: Array) -> tuple[Array, tuple[Array, Array]]:
        x, u = roll_out(p, centred.c, v)
        return cost(m, centred, x, u), (x, u)

    (constant, (x, u)), q = jax.value_and_grad(cost_of, has_aux=True)(jnp.zeros_like(r))
    offset = constrained(m, centred, x, u, sizes)
    return Condensed(
        q=q.ravel(),
        constant=at_guess + constant,
        lower=centred.lower - offset,
        upper=centred.upper - offset,
        u_guess=guess,
        centred=centred,
        x_free=x,
        u_free=u,
    )


def roll_out(p: Prepared, c: Array, v: Array) -> tuple[Array, Array]:
    """The trajectory that the corrections `v` give, measured from `x0` and the guess."""
    nx, states = c.shape[-1], p.K.shape[-1]
    x = simulate(p.closed_loop, jnp.concatenate([apply(p.model.B, v) + c, v], 1)[:, :states])
    u = x[:, nx:] if states > nx else apply(p.K, delayed(jnp.zeros_like(x[0]), x)) + v
    return x[:, :nx], u


def simulate(A: Array, forcing: Array, reverse: bool = False) -> Array:
    """The states of `x[k+1] = A[k] x[k] + forcing[k]` after `x[0] = 0`."""

    def step(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        x = apply(stage[0], x) + stage[1]
        return x, x

    return lax.scan(step, jnp.zeros_like(forcing[0]), (A, forcing), reverse=reverse)[1]


def times(X: Array, Y: Array) -> Array:
    """`X @ Y`, in full precision on a GPU too."""
    return jnp.matmul(X, Y, precision="highest")


def diagonal(X: Array) -> Array:
    """By a strided slice, which unlike a gather XLA always fuses."""
    flat = X.reshape(*X.shape[:-2], -1)
    return lax.slice_in_dim(flat, 0, flat.shape[-1], X.shape[-1] + 1, axis=-1)


def _is_round_off(m: Model, G: Array, sizes: Sizes) -> Array:
    """Whether each row of `G` is all round-off, which `solve` would scale up and take for real."""
    reach, zero = abs(m.B) + times(abs(m.A), abs(m.B)), jnp.zeros((), G.dtype)
    rows, final = times(abs(m.C), reach) + abs(m.D), times(abs(m.C_final), reach[-1])
    terms = jax.vmap(lambda rows, final: joined(sizes, zero, rows, zero, final), -1, -1)
    largest = abs(G).reshape(len(G), sizes.horizon, sizes.inputs).max(1)
    return (largest <= 8 * float(jnp.finfo(G.dtype).eps) * terms(rows, final)).all(1)


def _feedback(m: Model, B: Array, has_side: Array, sizes: Sizes) -> _Feedback:
    """The Riccati recursion. The cost to go is `x'Vx / 2`, stacked on the regularised one."""
    eps, (states, nu) = float(jnp.finfo(B.dtype).eps), B.shape[1:]
    least_share = eps**0.5 if sizes.bounds or sizes.rows or sizes.rates or sizes.final else 0.0

    def gain(V: Array, AB: Array, W: Array) -> tuple[Array, Array]:
        """The regularised gain, and what that adds to the diagonal of `R`."""
        B, own = AB[:, states:], diagonal(W)[states:]
        # An input that costs nothing would get a gain that the constraints do not let it follow.
        reach = _term_sizes(V, B)
        extra = jnp.maximum(least_share * reach - own, 0)
        BVA, BVB = jnp.split(times(times(B.T, V), AB) + W[states:], [states], axis=1)
        negligible = 64 * eps * (reach + abs(own))
        return -_solve_semidefinite(BVB + _as_diagonal(extra), BVA, negligible), extra

    def step(carry: tuple[Array, Array], stage: tuple[Array, ...]) -> tuple[tuple, _Feedback]:
        (V, floor), (AB, Q, W) = carry, stage
        V += Q
        K, extra = gain(*lax.stop_gradient((V[1], AB, W)))
        A, B = jnp.split(AB, [states], axis=1)
        closed_loop = A + times(B, K)
        # From (x[k], v[k]) to x[k+1] and to (x[k], u[k]), and the cost to go in the former pair.
        to_x = jnp.concatenate([closed_loop, B], 1)
        to_xu = jnp.eye(states + nu, dtype=K.dtype) + jnp.pad(K, ((states, 0), (0, nu)))
        W = jnp.stack([W, W + _as_diagonal(jnp.pad(extra, (states, 0)))])
        whole = times(times(to_x.T, V), to_x) + times(times(to_xu.T, W), to_xu)
        H, M = whole[0, states:, states:], whole[0, states:, :states]
        # Round-off in M is dropped, but not its derivative, so that the zeros of P are exact.
        roots = jnp.sqrt(abs(lax.stop_gradient(diagonal(whole[0]))))
        is_round_off = abs(M) <= 32 * eps * roots[states:, None] * roots[:states]
        M -= lax.stop_gradient(jnp.where(is_round_off, M, 0))
        # Erring upwards keeps a semidefinite cost from being called nonconvex. The floor keeps a
        # cost to go that free inputs can cancel from falling to underflow, a step at a time.
        margin = eps * _term_sizes(*lax.stop_gradient((V, closed_loop)))
        floor = jnp.maximum(floor, eps * margin)
        V = whole[:, :states, :states] + _as_diagonal(margin + floor)
        return (V, floor), _Feedback(K, H, M, closed_loop)

    def padded(X: Array) -> Array:
        return jnp.pad(X, [(0, 0)] * (X.ndim - 2) + [(0, states - sizes.states)] * 2)

    def erring_upwards(X: Array) -> Array:
        return X + _as_diagonal(2 * eps * abs(lax.stop_gradient(diagonal(X))))

    Q = erring_upwards(m.Q)
    regularised = Q
    if sizes.rows or sizes.final:
        regularised += eps**0.5 * _weight_of_rows(lax.stop_gradient(m), has_side)
    W = erring_upwards(_weight_of_pair(m, states))
    data = jnp.concatenate([padded(m.A), B], 2), padded(jnp.stack([Q, regularised], 1)), W
    start = jnp.zeros_like(B, shape=(2, states, states)), jnp.zeros_like(B, shape=(2, states))
    return lax.scan(step, start, data, reverse=True)[1]


def _weight_of_pair(m: Model, states: int) -> Array:
    """The matrix of the cost in `(x[k], u[k])`, where `x[k]` may end with the last input."""
    nx, nu = m.B.shape[1:]
    W = jnp.pad(m.R, ((0, 0), (states, 0), (states, 0)))
    if m.S is not None:
        S = jnp.pad(m.S, ((0, 0), (0, states + nu - nx), (states, 0)))
        W += S + S.mT
    if m.R_rate is not None:
        of_rate = jnp.block([[m.R_rate, -m.R_rate], [-m.R_rate, m.R_rate]])
        W += jnp.pad(of_rate, ((0, 0), (nx, 0), (nx, 0)))
    return W


def _weight_of_rows(m: Model, has_side: Array) -> Array:
    """A cost on the states that the rows constrain, about as large as that of the inputs."""

    def gram(C: Array) -> Array:
        lengths = abs(C).max(-1, keepdims=True)
        rows = C * jnp.where(lengths > 0, 1 / lengths, 0)
        return times(rows.mT, rows)

    weight = abs(m.R if m.R_rate is None else m.R + m.R_rate).max() / abs(m.B).max() ** 2
    weight = jnp.where((weight > 0) & jnp.isfinite(weight), weight, abs(m.Q).max())
    Q = gram(jnp.where(has_side[..., None], m.C, 0)).at[-1].add(gram(m.C_final))
    return jnp.where(weight > 0, weight, 1) * Q


def _solve_semidefinite(H: Array, right: Array, negligible: Array) -> Array:
    """Gauss-Jordan elimination, which leaves zero the unknowns that have a negligible pivot.

    LAPACK would refuse a singular `H`, and its batched calls can deadlock on a CPU.
    """
    n = len(H)

    def eliminate(j: Array, T: Array) -> Array:
        row = jnp.where(abs(T[j, j]) > negligible[j], T[j] / T[j, j], 0)
        return jnp.where((jnp.arange(n) == j)[:, None], row, T - T[:, j, None] * row)

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([H, right], 1))[:, n:]


def _term_sizes(V: Array, X: Array) -> Array:
    """A bound on the terms that make up the diagonal of `X'VX`."""
    return apply(abs(X.T), jnp.sqrt(abs(diagonal(V)))) ** 2


def _as_diagonal(v: Array) -> Array:
    return jnp.where(jnp.eye(v.shape[-1], dtype=bool), v[..., None], 0)
