// The checks of Farkas multipliers and of a ray of descent. They use the problem's data alone.
#pragma once

#include "verify/check.h"

namespace wolfe {

// The size of x, less whatever is far beyond the size of the sides.
inline Vector nearby(const Program& program, Vector x, Workspace& ws) {
  const Pack cap = splat(100 * program.smallest_side());
  return ws.vector(x.size, [&](int j) { return min(abs(x.pack(j)), cap); });
}

// Whether the rows' multipliers in `w` prove that no point is feasible. It completes `w`.
//
// On each variable their forces must cancel to the round-off in that sum, or else fall on one of
// its bounds: no entry is dropped for being small. The sides that they combine must contradict each
// other by more than the tolerance, and by far more than what is left of the forces could explain
// near x. Without `close_calls` they must miss by far more than an optimum may.
inline bool proves_infeasible(const Program& program, Vector w, Vector x, bool close_calls,
                              const Tolerances& tol, Workspace& ws) {
  const Scope scope(ws);
  const auto side = [&](int c) {
    return w.pack(c) > 0 ? program.upper.pack(c) : program.lower.pack(c);
  };
  assign(w, [&](int c) {
    return c < x.size ? Pack{} : where((abs(side(c)) < infinity) & program.hard(c), w.pack(c));
  });
  const Measured forces = program.matrices.measured_forces(w, ws);
  const Vector force = forces.value, terms = forces.terms;
  const Vector near = nearby(program, x, ws);
  const double share = close_calls ? tol.noise : tol.clear_proof, one = program.one();
  const double margin = sum(x.size, [&](int j) {
    const Mask cancels = abs(force.pack(j)) <= tol.residue * terms.pack(j);
    w.pack(j) = where(~cancels, -force.pack(j));
    const Pack left = where(cancels, 100 * abs(force.pack(j)) * (abs(x.pack(j)) + one));
    return left +
           terms.pack(j) * (close_calls ? tol.check / 8 * near.pack(j) : share * abs(x.pack(j)));
  });
  const double support = sum(w.size, [&](int c) {
    const Pack term = where(w.pack(c) != 0, w.pack(c) * side(c));
    return term + share * abs(term);
  });
  return support + margin < 0;
}

// Whether the cost falls without end along `ray`, with no hard constraint in the way.
//
// However slight, a curvature or a row's slope would stop it in the end. So either may only be the
// round-off of the arithmetic, or for the curvature the `rounding` that P is known to have.
inline bool proves_unbounded(const Program& program, Vector ray, double rounding,
                             const Tolerances& tol, Workspace& ws) {
  const Scope scope(ws);
  const EntryFloor floor(ray, program.matrices, false, tol);
  const Vector sizes =
      ws.vector(ray.size, [&](int j) { return abs(ray.pack(j)) + floor(j, splat(ray_floor)); });
  const Measured rates = program.matrices.values(ray, sizes, ws);
  double slope = dot(program.q, ray);
  for (int c = 0; c < program.lower.size; ++c) {
    const double rate = rates.value[c];
    if (abs((rate > 0 ? program.upper : program.lower)[c]) == infinity) continue;
    if (program.penalty_of(c) < infinity) {
      slope += program.penalty_of(c) * abs(rate);
    } else if (!(abs(rate) <= elimination_error * rates.terms[c])) {
      return false;
    }
  }
  const Measured product = {.value = ws.vector(ray.size), .terms = ws.vector(ray.size)};
  combine(product, program.matrices.curvature(), ray, sizes);
  const bool is_flat = all(ray.size, [&](int j) {
    return abs(product.value.pack(j)) <= max(tol.check, 4 * rounding) * product.terms.pack(j);
  });
  const double error = sum(ray.size, [&](int j) {
    return abs(program.q.pack(j)) *
           (tol.noise * abs(ray.pack(j)) + max(round_off, 4 * rounding) * sizes.pack(j));
  });
  return is_flat && slope < -error &&
         dot(ray, product.value) <= max(round_off, rounding) * dot(sizes, product.terms);
}

}  // namespace wolfe
