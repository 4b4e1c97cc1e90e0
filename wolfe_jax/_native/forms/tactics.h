// The ways in which the long form is tried, one after another, until its answer passes the check.
#pragma once

#include "pivot/rebuild.h"
#include "verify/convexity.h"

namespace wolfe {

struct Tactic {
  bool geometric = false;  // how to scale
  bool exacting = false;   // whether to pivot down to the arithmetic's round-off, not the data's
  bool daring = false;     // whether to trust curvature that is barely above it
  bool fine = false;       // whether pivots too may be that small

  [[nodiscard]] Tolerances tolerances(const Program& program, Tolerances tol) const {
    // Without curvature an error in a multiplier moves nothing further than a neighbouring vertex.
    bool is_curved = static_cast<bool>(program.compliance);
    for (int j = 0; j < program.matrices.n; ++j)
      is_curved = is_curved || program.matrices.P[j][j] != 0;
    tol.exacting = exacting;
    tol.multiplier = !is_curved ? min(tol.check / 10, max(linear_multiplier, tol.eps))
                     : exacting ? round_off / 4
                                : max(elimination_error, tol.eps);
    tol.curvature = daring ? epsilon : exacting ? round_off : tol.noise;
    const bool is_fit = exacting && program.compliance;
    tol.pivot = fine     ? finest_pivot
                : is_fit ? max(finest_pivot, 2 * tol.eps)
                         : max(least_pivot, tol.pivot / 10);
    tol.cost_floor = exacting ? 0 : finest_pivot / tol.check;
    tol.origin_floor = exacting ? 0 : tol.noise;
    tol.rounding_of_x = tol.single ? 2 * tol.noise : elimination_error;
    return tol;
  }

  [[nodiscard]] Thresholds thresholds() const {
    return {.coupling = fine ? elimination_error : least_pivot,
            .curvature = daring ? 2 * epsilon : least_pivot};
  }
};

constexpr int most_rebuilds = 200;

// Room for every row that can be active at once, but for no more than 2,048 compliant ones besides
// those of a fit.
inline Matrix long_form_store(const Program& program, Workspace& ws) {
  const int n = program.matrices.n, compliant = program.compliance ? n + 2048 : 0;
  return tableau_store(n, min(program.matrices.rows, n + compliant), ws);
}

inline Basis possible_basis(const Program& program, Basis basis, Workspace& ws) {
  const Basis result = ws.copy_of(basis);
  for (int c = 0; c < basis.size; ++c) result[c] = program.possible(c, basis[c]);
  return result;
}

inline Matrix shifted(const Matrix& P, double shift, Workspace& ws) {
  if (shift == 0) return P;
  const Matrix result = rescaled(P, {}, ws.filled(P.columns, 1), ws);
  for (int j = 0; j < P.rows; ++j) result[j][j] += shift * abs(P[j][j]);
  return result;
}

}  // namespace wolfe
