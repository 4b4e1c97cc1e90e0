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
// On each variable their forces must cancel to the round-off in that sum, or else press on one of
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
  const double doubt = sum(x.size, [&](int j) {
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
  return support + doubt < 0;
}

// How fast a ray leaves each constraint behind.
struct Escape {
  Vector sizes;    // of the ray's entries
  Measured drift;  // of the constraints' values, zero where there is no side that way

  Escape(const Program& program, Vector ray, const Tolerances& tol, Workspace& ws) {
    const EntryFloor floor(ray, program.matrices, false, tol);
    sizes = ws.vector(ray.size,
                      [&](int j) { return abs(ray.pack(j)) + floor(j, splat(tol.entry_floor)); });
    drift = program.matrices.values(ray, sizes, ws);
    assign(drift.value, [&](int c) {
      const Pack rate = drift.value.pack(c);
      return where(abs(rate > 0 ? program.upper.pack(c) : program.lower.pack(c)) < infinity, rate);
    });
  }

  [[nodiscard]] bool is_blocked_by(int c, const Tolerances& tol) const {
    return !(abs(drift.value[c]) <= tol.check * drift.terms[c]);
  }
};

// Whether the cost falls without end along `ray`, with no hard constraint in the way.
inline bool proves_unbounded(const Program& program, Vector ray, const Tolerances& tol,
                             Workspace& ws) {
  const Scope scope(ws);
  const Escape escape(program, ray, tol, ws);
  double slope = dot(program.q, ray);
  for (int c = 0; c < program.lower.size; ++c) {
    if (program.penalty_of(c) < infinity) {
      slope += program.penalty_of(c) * abs(escape.drift.value[c]);
    } else if (escape.is_blocked_by(c, tol)) {
      return false;
    }
  }
  const Vector bend = ws.vector(ray.size), sizes = escape.sizes;
  combine(bend, program.matrices.curvature(), ray);
  for (int j = 0; j < program.matrices.n; ++j) {
    const Vector row = program.matrices.P[j];
    const double term = largest(row.size, [&](int i) { return abs(row.pack(i)) * sizes.pack(i); });
    if (!(abs(bend[j]) <= tol.check * term)) return false;
  }
  return slope <
         -tol.noise * sum(ray.size, [&](int j) { return abs(program.q.pack(j)) * sizes.pack(j); });
}

}  // namespace wolfe
