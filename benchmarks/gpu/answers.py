"""Compare one form's statuses, minimisers and gradients with NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np

from testbed.problems import with_subnormals
from wolfe_jax import Status

from .. import timing
from .forms import FORMS, Answer

HEADER = (
    "Form",
    "Precision",
    "Problems",
    "Wrong statuses",
    "Error in cost",
    "Error in x",
    "Error in gradient",
    "First call, s",
)
# The largest errors that pass, in the order of the header. Each is relative to 1 + the true size.
LIMITS = {"float32": (1e-3, 1e-3, 1e-2), "float64": (1e-7, 1e-7, 1e-4)}
_STEP = 1e-6  # of the central differences, which are taken in float64


def check(name, precision, count):
    """The row for `HEADER`, and whether it passes."""
    jax.config.update("jax_enable_x64", precision == "float64")
    form, rng = FORMS[name], np.random.default_rng(0)
    generic, degenerate = (_cast(batch, precision) for batch in form.draw(rng, count))
    expected = _in_numpy(form.expected, generic)
    weights = rng.normal(size=expected.x.shape).astype(precision)
    run = _with_gradient(form, weights)
    first_call, _ = timing.clock(lambda: run(generic))

    found, gradient = jax.device_get(run(generic))
    ok = expected.status == Status.OPTIMAL
    wrong = np.sum(found.status != expected.status)
    errors = [_error(found.objective[ok], expected.objective[ok])]
    errors += [_error(found.x[ok], expected.x[ok])]
    if form.differentiated:
        slopes, differences = _slopes(rng, form, generic, weights, gradient)
        errors += [_error(slopes, np.where(ok, differences, 0))]

    expected = _in_numpy(form.expected, degenerate)
    hostile, statuses = _hostile(rng, degenerate, expected.status)
    for batch, status in ((degenerate, expected.status), (hostile, statuses)):
        found = jax.device_get(run(batch)[0])
        gave_up = found.status == Status.INACCURATE
        excused = gave_up & (gave_up.mean() <= form.may_give_up)
        ok = (status == Status.OPTIMAL) & ~excused
        wrong += np.sum((found.status != status) & ~excused)
        errors[0] = max(errors[0], _error(found.objective[ok], expected.objective[ok]))

    passes = not wrong and all(np.less_equal(errors, LIMITS[precision][: len(errors)]))
    shown = [f"{error:.0e}" for error in errors] + [""] * (3 - len(errors))
    return [name, precision, 3 * count, int(wrong), *shown, first_call], passes


def _with_gradient(form, weights):
    """A function from a batch to its answers, and to the gradient of `weights . x` or None."""

    def loss(problems):
        answer = form.solve(problems)
        ok = answer.status == int(Status.OPTIMAL)
        return (weights * jnp.where(ok[:, None], answer.x, 0)).sum(), answer

    def run(problems):
        if form.differentiated:
            return jax.grad(loss, has_aux=True)(problems)[::-1]
        return form.solve(problems), None

    return jax.jit(run) if form.jitted else run


def _slopes(rng, form, problems, weights, gradient):
    """Along a random change of all of a problem's arrays: by the gradient, and by differences."""
    change = {name: rng.normal(size=X.shape) for name, X in problems.items()}
    slopes = sum((gradient[name] * D).reshape(len(D), -1).sum(1) for name, D in change.items())
    high, low = (
        _in_numpy(form.differentiated, {k: X + step * change[k] for k, X in problems.items()})
        for step in (_STEP, -_STEP)
    )
    return slopes, (weights * (high - low)).sum(1) / (2 * _STEP)


def _hostile(rng, problems, statuses):
    """With subnormal numbers, which a GPU does not flush, for zeros; and with two bad problems."""
    hostile, statuses = with_subnormals(rng, problems), statuses.copy()
    hostile["A"][0, 0, 0], statuses[0] = np.nan, Status.INVALID_INPUT
    if "P" in hostile:
        hostile["P"][1], statuses[1] = -np.eye(hostile["P"].shape[-1]), Status.NONCONVEX
    return hostile, statuses


def _in_numpy(function, problems):
    problems = _cast(problems, float)
    results = [function({k: X[i] for k, X in problems.items()}) for i in range(len(problems["A"]))]
    if isinstance(results[0], Answer):
        return Answer(*map(np.array, zip(*results, strict=True)))
    return np.array(results)


def _cast(problems, dtype):
    return {name: X.astype(dtype) for name, X in problems.items()}


def _error(found, expected):
    return float(np.nan_to_num(abs(found - expected) / (1 + abs(expected)), nan=np.inf).max())
