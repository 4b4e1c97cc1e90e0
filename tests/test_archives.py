"""`.npz` files as people and other solvers save them: the right answer, or the cause."""

import copy
import pickle

import jax
import numpy as np
import pytest
import scipy.io

import wolfe_jax
from wolfe_jax.io import ReadError, read

# The minimiser is (0.25, 0.75).
PLAIN = dict(P=[[4.0, 1], [1, 2]], q=[1.0, 1], G=[[1.0, 0], [0, 1], [1, -1]], h=[1.0, 2, 3])
PLAIN |= dict(A=[[1.0, 1]], b=[1.0], lb=[0.0, 0], ub=[1.0, 2])
VECTORS = "q", "h", "b", "lb", "ub"


@pytest.fixture
def load(tmp_path):
    def saved_and_read(arrays):
        np.savez(tmp_path / "a.npz", **arrays)
        return read(tmp_path / "a.npz")

    return saved_and_read


def assert_plain(model):
    for name, X in PLAIN.items():
        np.testing.assert_array_equal(getattr(model, name), np.array(X), strict=True)


@pytest.mark.parametrize(
    ("more", "x"),
    [
        (dict(h_lower=[2]), 2),
        (dict(h=[-3], penalty=[1]), -1),
        (dict(h=[-3], quadratic_penalty=[2]), -2),
        (dict(h=[-3], lb=[-1], priority=[1]), -1),
        (dict(P=None, q=None, R=[[1]], s=[4]), 4),
    ],
)
def test_a_model_with_more_than_eight_arrays_does_not_unpack(load, more, x):
    model = load(dict(P=[[1]], q=[0], G=[[1]], h=[5]) | more)
    for same in (
        model,
        model._replace(ub=np.array([9.0])),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        jax.tree.map(np.array, model),
    ):
        for unpack in (
            lambda m: wolfe_jax.solve(*m),
            lambda m: m._asdict(),
            wolfe_jax.to_canonical,
        ):
            with pytest.raises(ValueError, match=rf"lose its .*{list(more)[-1]}; use model.solve"):
                unpack(same)
        assert same.solve().x[0] == pytest.approx(x)


@pytest.mark.parametrize(
    ("keys", "ours"),
    [
        ("Q H Dmat hessian", "P"),
        ("c f g p a dvec", "q"),
        ("Aeq A_eq CE", "A"),
        ("beq b_eq B", "b"),
        ("A_ub Aineq C CI", "G"),
        ("b_ub bineq d u ubA uba ubg bupper h_u row_upper buc", "h"),
        ("l lbA lbg blower h_l row_lower lhs blc", "h_lower"),
        ("LB lbx xl x_lb x_min l_box lower col_lower lower_bounds bounds", "lb"),
        ("UB ubx xu x_ub xmax u_box upper col_upper bux", "ub"),
        ("meq sense cones", "A and b"),
        ("integrality r", "none"),
    ],
)
def test_the_keys_of_other_solvers_are_refused_with_ours(load, keys, ours):
    for key in keys.split():
        for others in (PLAIN, dict(q=[1])):
            with pytest.raises(ReadError, match=rf"'{key}' \(ours: [^)]*\b{ours}\b"):
                load(others | {key: []})


def test_a_second_cost_is_refused(load):
    fit = dict(R=np.eye(2), s=[1, 1])
    for more, cause in (("q", "both q and R"), ("P", "both P and R"), ("W", "'W'")):
        with pytest.raises(ReadError, match=cause):
            load(fit | {more: [1, 1]})


def test_other_keys_are_listed(load):
    others = dict(x=[0, 0], status="optimal", objective=1, s=[0], notes=np.array({"a": 1}))
    with pytest.warns(UserWarning, match="ignored: 'x', 'status', 'objective', 's', 'notes'$"):
        assert_plain(load(PLAIN | others))


@pytest.mark.parametrize("triangle", [np.triu, np.tril])
@pytest.mark.parametrize("scale", [1, 1e-30])
def test_a_triangular_hessian_is_refused(load, triangle, scale):
    P = scale * np.array(PLAIN["P"])
    for stored in (triangle(P), [P, triangle(P), P], triangle(P - np.diag(np.diag(P)))):
        with pytest.raises(ReadError, match="P is triangular"):
            load(PLAIN | dict(P=stored))


@pytest.mark.parametrize("P", [[[4, 0], [0, 2]], [[4, 1e-17], [0, 2]], [[4, 1.5], [0.5, 2]]])
def test_other_hessians_are_read_as_they_are(load, P):
    np.testing.assert_array_equal(load(PLAIN | dict(P=P)).P, P)


@pytest.mark.parametrize("names", [VECTORS, ("q",), ("h",), ("lb", "b")])
def test_columns_are_vectors(load, names):
    assert_plain(load(PLAIN | {name: np.array(PLAIN[name])[:, None] for name in names}))


def test_a_batch_of_columns_is_not_crossed_with_itself(load):
    columns = {name: np.tile(np.array(PLAIN[name])[:, None], (3, 1, 1)) for name in VECTORS}
    np.testing.assert_allclose(load(PLAIN | columns).solve().x, [[0.25, 0.75]] * 3)


def test_a_batch_of_single_entries_is_not_a_column(load):
    assert load(dict(q=[[1], [2]], lb=[[0], [1]])).q.shape == (2, 1)
    assert load(PLAIN | dict(b=[[1], [2]])).b.shape == (2, 1)
    assert load(PLAIN | dict(b=[[1], [2], [3], [4]], q=[[1], [1]])).b.shape == (4, 1)
    with pytest.raises(ReadError, match="h has shape .3, 1., which may be a column or"):
        load(PLAIN | dict(q=np.ones((3, 2)), h=np.ones((3, 1))))


def test_what_loadmat_gives(load, tmp_path):
    arrays = PLAIN | dict(h_lower=[], priority=[0, 1, 1])
    scipy.io.savemat(tmp_path / "a.mat", arrays, oned_as="column")
    with pytest.warns(UserWarning, match="__header__"):
        model = load(scipy.io.loadmat(tmp_path / "a.mat"))
    assert_plain(model)
    assert (model.h_lower, model.priority) == (None, (0, 1, 1))


def test_none_among_bounds_is_no_bound(load, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    many = [[None, -i * 100] for i in range(1200)]
    model = load(
        PLAIN | dict(lb=many, ub=[[None], [2.5]], h=[2**40, None, 300], h_lower=[None] * 3)
    )
    np.testing.assert_array_equal(model.lb, [[-np.inf, lb] for _, lb in many])
    np.testing.assert_array_equal(model.ub, [np.inf, 2.5])
    np.testing.assert_array_equal(model.h, [2**40, np.inf, 300])
    np.testing.assert_array_equal(model.h_lower, [-np.inf] * 3)
    with pytest.raises(ReadError, match="q has None among"):
        load(PLAIN | dict(q=[1, None]))
    for entry in ("0", [1, 2], (), np.float64(1)):
        lb = np.array([None, None])
        lb[1] = entry
        with pytest.raises(ReadError, match="lb is a pickled object"):
            load(PLAIN | dict(lb=lb))
