"""Cutting a batch into pieces, and joining the results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wolfe_jax._arrays import Arrays
from wolfe_jax._batching import pieces


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(
    ("of_q", "of_P"), [((7,), ()), ((2, 1), (4,)), ((1, 1), ()), ((), ()), ((0,), (1,))]
)
def test_pieces_give_the_result_of_the_whole(rng, xp, of_q, of_P):
    arrays = Arrays(q=rng.random((*of_q, 2)), P=rng.random((*of_P, 2, 2)), lb=rng.random(2))
    seen = []

    def solve(piece):
        seen.append(piece)
        return {"x": xp.asarray(np.asarray(piece.P).sum(-1) + np.asarray(piece.q))}

    found = pieces.run(solve, jax.tree.map(xp.asarray, arrays), [2, 3, 4, 5])["x"]
    assert isinstance(found, xp.ndarray)
    np.testing.assert_array_equal(found, arrays.P.sum(-1) + arrays.q, strict=True)
    assert all(piece.lb.shape == (2,) for piece in seen)
    if found.size > 2:
        assert [piece.batch_shape for piece in seen] == [(2,), (3,), (4,)]
