// The rounds of an attempt: pivot, check the point, and refine it by the residuals of the check.
#pragma once

#include "pivot/dual.h"
#include "verify/certificates.h"
#include "verify/record.h"

namespace wolfe {

// What an attempt takes for round-off.
struct Precision {
  double violation, multiplier;  // as shares of the sizes of x, and of x and the cost
  double entering_curvature, leaving_curvature, pivot;
  double inherited = 0;      // what the inverse of P has left in the tableau
  bool is_proximal = false;  // then its points are kept only if they are accepted
  bool close_calls;          // whether to prove infeasibility by less than an optimum may miss by
};

// Past this many pivots an attempt is more likely cycling than getting there.
inline int patience(const Program& program) {
  const int n = program.matrices.n, rows = program.matrices.rows;
  return 16 + 8 * (n + min(rows, n)) + (program.penalty || program.compliance ? 2 * rows : 0);
}

// Before the first refinement, small errors are more likely round-off than real.
inline Margins margins(const Program& program, Vector x, bool refined, const Precision& least) {
  // Refinement rids the multipliers of the round-off in a high penalty.
  const double pull = refined ? min(largest(program.q), program.one()) : largest(program.q);
  const double scale = largest(x) + pull, finer = refined ? refined_margin : 1;
  // With no margin at all, the ratio test could not break ties in favour of the largest pivot.
  return {.violation = refined ? finer * least.violation : max(least.inherited, least.violation),
          .multiplier = finer * least.multiplier * (scale > 0 ? scale : program.one()),
          .entering_curvature = max(16 * least.inherited, least.entering_curvature),
          .leaving_curvature = least.leaving_curvature,
          .pivot = max(least.inherited, least.pivot)};
}

// Checks the way that the multipliers move along a dual ray, after one step of refinement.
[[gnu::noinline]] inline bool refute(const Program& program, Tableau& tableau, const DualRay& ray,
                                     Vector x, const Precision& least, const Tolerances& tol,
                                     Answer& answer, Workspace& ws) {
  const Scope scope(ws);
  const Vector moves = ws.vector(tableau.size, [&](int p) { return -ray.column.entries.pack(p); });
  const Vector w = ws.zeros(program.lower.size), correction = ws.vector(tableau.size);
  const auto spread = [&] {
    for (int p = 0; p < tableau.size; ++p) {
      const int c = tableau.member(p);
      if (c != none && tableau.is_free[p] == 0) w[c] = abs(moves[p]) > least.pivot ? moves[p] : 0;
    }
    w[ray.column.constraint] = 1;
  };
  spread();
  tableau.respond(program.matrices.forces(w, ws), ws.zeros(tableau.size), correction);
  assign(moves, [&](int p) { return moves.pack(p) + correction.pack(p); });
  spread();
  assign(w, [&](int c) { return w.pack(c) * static_cast<double>(ray.direction); });
  if (!proves_infeasible(program, w, x, least.close_calls, tol, ws)) return false;
  record_farkas(answer, program.matrices, w);
  return true;
}

// Runs until `accepts(report, round)` holds, the problem is proved infeasible, or the rounds are
// over. It keeps the best point in `answer`, and returns whether one was accepted.
template <class Accepts>
bool run_rounds(const Program& program, DualMethod& method, const Precision& least, int most_pivots,
                const Tolerances& tol, Accepts accepts, Answer& answer, Workspace& ws) {
  const Basis basis = method.tableau.basis;
  for (int round = 0; round < rounds; ++round) {
    const Scope scope(ws);
    const auto ray = method.run(margins(program, method.x(), round > 0, least), most_pivots);
    const Point point = {.x = ws.copy_of(method.x()), .w = method.multipliers()};
    make_admissible(program, basis, point.x, tol);
    const Report report = verify(program, point, program.q, round > 0 ? tol : tol.unrefined(), ws);
    const bool accepted = !method.is_at_artificial_bound() && accepts(report, round);
    const bool refuted = !accepted && ray && !report.optimal &&
                         refute(program, method.tableau, *ray, point.x, least, tol, answer, ws);
    if (accepted || !least.is_proximal) record(answer, program, report, basis, accepted || refuted);
    if (refuted) answer.status = Status::infeasible;
    if (accepted || refuted) return accepted;
    method.refine(point, report.residuals.values.value, report.residuals.gradient.value);
    if (is_origin(program, basis, method.x(), tol)) fill(method.x(), 0);
  }
  return false;
}

}  // namespace wolfe
