// The final check of an optimum: the KKT conditions, on the data and with nothing from the tableau.
//
// Scaling is by powers of two, so these are the caller's data to the last bit. Each residual is
// compared with the terms that it sums, which no choice of units can change.
#pragma once

#include "model/program.h"

namespace wolfe {

// The residuals at a point, each with the sum of the magnitudes of its terms.
struct Residuals {
  Measured values;    // of the constraints
  Measured gradient;  // of the Lagrangian
  Vector slack;       // what an entry of the gradient is allowed besides
  double cost;        // without the penalties
  double curvature;   // x'Px
};

struct Report {
  Point point;
  Residuals residuals;
  bool feasible, optimal;
};

// A share of a vector's largest entry, but no more than that entry is in the caller's units. If our
// units are not balanced, an entry may be small only for its unit, and gets far less.
class EntryFloor {
 public:
  EntryFloor(Vector v, const Matrices& matrices, bool is_gradient, const Tolerances& tol)
      : unit_(matrices.unit),
        is_gradient_(is_gradient),
        ours_(largest(v) * (matrices.balanced ? 1 : 8 * tol.eps)),
        theirs_(largest(v.size, [&](int j) { return abs(v.pack(j)) * unit(j); })) {}

  Pack operator()(int j, Pack share) const {
    return min(share * ours_, theirs_ * reciprocal(unit(j)));
  }

 private:
  Vector unit_;
  bool is_gradient_;
  double ours_, theirs_;

  [[nodiscard]] Pack unit(int j) const {
    return is_gradient_ ? reciprocal(unit_.pack(j)) : unit_.pack(j);
  }
};

inline Vector sizes_of_variables(const Program& program, Vector x, Vector cost_terms,
                                 const Tolerances& tol, Workspace& ws) {
  const EntryFloor floor(x, program.matrices, false, tol);
  const double reach = largest(x), one = program.one(), most = tol.entry_floor_cap / tol.check;
  // A variable that the cost sends far away must not loosen the check of the others.
  const double cap = most * (tol.entry_floor * reach > most * one ? program.smallest_side() : one);
  const double origin = tol.origin_floor > 0 ? tol.origin_floor * min(largest(cost_terms), one) : 0;
  const double at_origin = reach <= origin ? origin / tol.check : 0;
  return ws.vector(x.size, [&](int j) {
    return abs(x.pack(j)) + min(floor(j, splat(tol.entry_floor)), splat(cap)) + at_origin;
  });
}

// Where no cost pulls, multipliers may be all round-off: at least that of the softest row. If our
// units are not balanced, only the soft rows that a variable is in speak for it, or the hard ones
// too if no row is violated.
[[gnu::noinline]] inline Vector round_off_of_soft_rows(const Program& program, Vector w,
                                                       Vector terms, const Tolerances& tol,
                                                       Workspace& ws) {
  const Vector compliance = program.compliance;
  const double softest = largest(compliance), reach = largest(terms.first(program.q.size));
  Vector pull = ws.filled(program.q.size, reach);
  if (!program.matrices.balanced) {
    const bool all_met = all(w.size, [&](int c) {
      return compliance.pack(c) * abs(w.pack(c)) <= tol.check * terms.pack(c);
    });
    const Vector counted = ws.vector(w.size, [&](int c) {
      return where((w.pack(c) != 0) & (all_met ? ~Mask{} : compliance.pack(c) > 0), terms.pack(c));
    });
    pull = program.matrices.measured_forces(counted, ws).terms;
  }
  const double factor = softest > 0 ? epsilon / tol.check / softest : 0;
  assign(pull, [&](int j) { return factor * min(pull.pack(j), splat(reach)); });
  return pull;
}

inline Vector misfit_of(const Program& program, Vector x, Workspace& ws) {
  const Vector misfit = ws.vector(program.s.size);
  multiply(misfit, program.matrices.R, x);
  assign(misfit, [&](int i) { return misfit.pack(i) - program.s.pack(i); });
  return misfit;
}

inline Vector gradient_of_cost(const Program& program, Vector x, Workspace& ws) {
  const Vector gradient = ws.vector(x.size);
  if (program.s) {
    combine(gradient, program.matrices.R, misfit_of(program, x, ws));
  } else {
    combine(
        gradient, [&](int j) { return program.q.pack(j); }, program.matrices.n, x.data,
        [P = program.matrices.P](int j) { return P[j]; });
  }
  return gradient;
}

// `cost_terms` are the sizes of the terms of the linear cost, which is usually just q.
inline Residuals measure(const Program& program, Point point, Vector cost_terms,
                         const Tolerances& tol, Workspace& ws) {
  const Matrices& matrices = program.matrices;
  const Vector x = point.x, w = point.w;
  const Vector sizes = sizes_of_variables(program, x, cost_terms, tol, ws);
  const Measured values = matrices.values(x, sizes, ws);
  if (program.compliance) {
    for (int c = x.size; c < w.size; c += lanes) {
      values.value.pack(c) -= program.compliance.pack(c) * w.pack(c);
      values.terms.pack(c) += program.compliance.pack(c) * abs(w.pack(c));
    }
  }

  const Measured own = {.value = ws.vector(x.size), .terms = ws.vector(x.size)};
  combine(own, matrices.curvature(), x, sizes);
  const double curvature = dot(x, own.value);
  double cost =
      sum(x.size, [&](int j) { return x.pack(j) * (own.value.pack(j) / 2 + program.q.pack(j)); });
  for (int j = 0; j < x.size; j += lanes) {
    own.value.pack(j) += program.q.pack(j);
    own.terms.pack(j) += abs(cost_terms.pack(j));
  }
  if (program.s) {
    const Vector misfit = misfit_of(program, x, ws);
    combine(own.value, matrices.R, misfit);
    cost = dot(misfit, misfit) / 2;
    for (int j = 0; j < matrices.n; ++j) own.terms[j] += std::sqrt(cost * matrices.P[j][j]);
  }

  const Measured gradient = matrices.measured_forces(w, ws);
  for (int j = 0; j < x.size; j += lanes) {
    gradient.value.pack(j) += own.value.pack(j);
    gradient.terms.pack(j) += own.terms.pack(j);
  }
  const EntryFloor floor(gradient.terms, matrices, true, tol);
  const Vector slack = program.compliance
                           ? round_off_of_soft_rows(program, w, values.terms, tol, ws)
                           : ws.zeros(x.size);
  assign(slack, [&](int j) {
    const Mask has_cost = own.terms.pack(j) > 0;
    const Pack share = has_cost ? splat(tol.cost_floor) : splat(tol.entry_floor);
    return floor(j, share) + where(~has_cost, slack.pack(j));
  });
  return {
      .values = values, .gradient = gradient, .slack = slack, .cost = cost, .curvature = curvature};
}

// `point` must be admissible: see below.
inline Report verify(const Program& program, Point point, Vector cost_terms, const Tolerances& tol,
                     Workspace& ws) {
  const Residuals residuals = measure(program, point, cost_terms, tol, ws);
  const Measured values = residuals.values, gradient = residuals.gradient;
  Mask feasible = ~Mask{}, optimal = ~Mask{};
  for (int c = 0; c < point.w.size; c += lanes) {
    const Pack w = point.w.pack(c), r = values.value.pack(c), penalty = program.penalties(c);
    const Pack allowed = tol.check * values.terms.pack(c);
    const Pack over = r - program.upper.pack(c), under = program.lower.pack(c) - r;
    feasible &= ((over <= allowed) & (under <= allowed)) | ~program.hard(c);
    optimal &= ((over <= allowed) | (w >= penalty)) & ((under <= allowed) | (w <= -penalty));
    optimal &= ((w <= 0) | (over >= -allowed)) & ((w >= 0) | (under >= -allowed));
    optimal &= allowed < infinity;
  }
  for (int j = 0; j < point.x.size; j += lanes) {
    const Pack allowed = tol.check * (gradient.terms.pack(j) + residuals.slack.pack(j));
    optimal &= (abs(gradient.value.pack(j)) <= allowed) & (allowed < infinity);
  }
  return {.point = point,
          .residuals = residuals,
          .feasible = !any(~feasible),
          .optimal = !any(~optimal)};
}

// Whether x is nothing but round-off in what pulls on it. No relative test could pass such an x.
inline bool is_origin(const Program& program, Basis basis, Vector x, const Tolerances& tol) {
  const double reach = largest(x);
  if (!(reach <= tol.check * program.one())) return false;
  double pull = largest(program.q);
  for (int c = 0; c < basis.size; ++c) {
    const double side = is_active(basis[c]) ? abs(program.input(c, basis[c])) : 0;
    if (side > 0 && program.compliance_of(c) == 0) return false;
    pull = max(side, pull);
  }
  return reach <= origin_share * pull;
}

// Makes x finite, and moves it within its bounds.
inline void make_admissible(const Program& program, Basis basis, Vector x, const Tolerances& tol) {
  if (is_origin(program, basis, x, tol)) fill(x, 0);
  assign(x, [&](int j) {
    const Pack finite = where(abs(x.pack(j)) < infinity, x.pack(j));
    return clip(finite, program.lower.pack(j), program.upper.pack(j));
  });
}

// The same, and gives the multipliers the signs that their states allow.
inline void make_admissible(const Program& program, Basis basis, Point point,
                            const Tolerances& tol) {
  make_admissible(program, basis, point.x, tol);
  for (int c = 0; c < basis.size; ++c) {
    const auto [low, high] = program.interval(c, basis[c]);
    point.w[c] = is_active(basis[c]) ? clip(point.w[c], low, high) : program.input(c, basis[c]);
  }
}

// The check of an answer that was found for another form of the problem, and was checked there.
inline Report confirm(Program program, Vector x, Vector w, Tolerances tol, Workspace& ws) {
  const Vector unit = program.matrices.unit;
  program.matrices.balanced = true;
  tol.cost_floor = tol.entry_floor;
  const Point point = {
      .x = ws.vector(program.q.size, [&](int j) { return x.pack(j) * reciprocal(unit.pack(j)); }),
      .w = ws.vector(unit.size, [&](int c) { return w.pack(c) * unit.pack(c); })};
  return verify(program, point, program.q, tol, ws);
}

}  // namespace wolfe
