// The first attempt at a problem: start, pivot by the dual method, and check.
//
// A point that fails the check is refined by the residuals that the check found, and pivoting goes
// on with finer margins. After three such rounds the problem is left unsolved, for the fallback.
#pragma once

#include "model/answer.h"
#include "pivot/dual.h"
#include "pivot/warm_start.h"
#include "verify/certificates.h"
#include "verify/conditioning.h"

namespace wolfe {

// Moves each variable with no curvature to the bound that the cost pushes it to, or else to zero.
inline void choose_cheaper_bounds(const Program& program, DualMethod& method) {
  bool changed = false;
  for (int j = 0; j < program.matrices.n; ++j) {
    State& state = method.tableau.basis[j];
    if (!is_active(state)) continue;
    const double w = method.multiplier_at(j);
    const State cheaper = program.possible(j, w > 0   ? at_upper
                                              : w < 0 ? at_lower
                                                      : temporarily_fixed);
    if (cheaper == inactive || cheaper == state || program.is_equality(j)) continue;
    state = cheaper;
    changed = true;
  }
  if (changed) method.restart();
}

// Before the first refinement, small errors are more likely round-off than real. A tableau that has
// come from the inverse of P has `inherited` that matrix's round-off in all its entries.
inline Margins margins(const Program& program, Vector x, bool refined, double inherited,
                       const Tolerances& tol) {
  // Refinement rids the multipliers of the round-off in a high penalty.
  const double pull = refined ? min(largest(program.q), program.one()) : largest(program.q);
  const double scale = largest(x) + pull, finer = refined ? 0.01 : 1;
  // With no margin at all, the ratio test could not break ties in favour of the largest pivot.
  return {.violation = refined ? finer * tol.feasibility : max(inherited, tol.feasibility),
          .multiplier = finer * tol.dual_feasibility * (scale > 0 ? scale : program.one()),
          .curvature = max(16 * inherited, least_curvature),
          .pivot = max(inherited, tol.pivot)};
}

// Checks the way that the multipliers move along a dual ray, after one step of refinement.
[[gnu::noinline]] inline bool refute(const Program& program, Tableau& tableau, const DualRay& ray,
                                     Vector x, const Tolerances& tol, Answer& answer,
                                     Workspace& ws) {
  const Scope scope(ws);
  const Vector moves = ws.vector(tableau.size, [&](int p) { return -ray.column.entries.pack(p); });
  const Vector w = ws.zeros(program.lower.size), correction = ws.vector(tableau.size);
  const auto spread = [&] {
    for (int p = 0; p < tableau.size; ++p) {
      const int c = tableau.member(p);
      if (c != none && tableau.is_free[p] == 0) w[c] = abs(moves[p]) > tol.pivot ? moves[p] : 0;
    }
    w[ray.column.constraint] = 1;
  };
  spread();
  tableau.respond(program.matrices.forces(w, ws), ws.zeros(tableau.size), correction);
  assign(moves, [&](int p) { return moves.pack(p) + correction.pack(p); });
  spread();
  assign(w, [&](int c) { return w.pack(c) * static_cast<double>(ray.direction); });
  if (!proves_infeasible(program, w, x, false, tol, ws)) return false;
  record_farkas(answer, program.matrices, w);
  return true;
}

// Whether a point that has passed the check passes the conditioning checks too.
inline bool is_beyond_doubt(const Program& program, const DualMethod& method, const Report& report,
                            Setup& setup, bool has_crash, bool refined, const Tolerances& tol,
                            Workspace& ws) {
  if (method.is_at_artificial_bound() || !is_near(program, method.tableau.basis, report, tol, ws)) {
    return false;
  }
  // A fit is refined by its own residuals, which squares the error that R'R alone would leave.
  const double accuracy = program.s && !refined ? tol.check : tol.accuracy();
  const double error = gradient_error(program, method.tableau, report);
  const auto rests = [&] { return rests_on_round_off(program, report, tol.noise, tol, ws); };
  const auto determined = [&] {
    return is_determined(program, method.tableau, report, error, accuracy, tol, ws);
  };
  // The crash's amplification usually settles both, but is not worth making a crash for.
  if (!has_crash && !rests() && determined()) return true;
  const double amplification = setup.crash(tol, ws).amplification;
  if (amplification * tol.noise > 1e-3 && rests()) return false;
  return error * amplification <= accuracy * largest(report.point.x) || determined();
}

// Past this many pivots the dual method is more likely cycling than getting there.
inline int dual_patience(const Problem& problem) {
  const int soft = problem.penalty || problem.weight ? problem.rows() - problem.A.rows : 0;
  return 16 + 8 * (problem.n + problem.A.rows) + 2 * soft;
}

// `wanted` is the basis to start from, if any. It leaves the status unsolved if it finds none.
// A small problem takes a microsecond, so all that is not marked as rare is compiled inline.
[[gnu::flatten]] inline void solve_by_dual_method(const Problem& problem, const Program& program,
                                                  Setup& setup, Basis wanted, int max_iter,
                                                  const Tolerances& tol, Answer& answer,
                                                  Workspace& ws) {
  constexpr int rounds = 3;
  const Scope scope(ws);
  const Matrix store = dual_store(problem, ws);
  Tableau tableau = wanted ? tableau_at(wanted, program, setup, store, tol, ws)
                           : cold_start(program, setup.crash(tol, ws), store, ws);
  DualMethod method(program, setup.scaled.inverse_norms, tableau, tol, ws);
  method.restart();
  if (wanted && method.is_mostly_dual_infeasible()) {
    wanted = {};
    tableau = cold_start(program, setup.crash(tol, ws), store, ws);
    method.restart();
  }
  if (!wanted && !setup.crash(tol, ws).all_free) choose_cheaper_bounds(program, method);
  const bool has_crash = !wanted || !has_few_free_variables(wanted, problem.n);
  const double inherited =
      has_crash ? min(round_off * setup.crash(tol, ws).largest_inverse, 1e-5) : 0;

  for (int round = 0; round < rounds && answer.status == Status::unsolved; ++round) {
    const bool refined = round > 0;
    const auto ray = method.run(margins(program, method.x(), refined, inherited, tol),
                                min(max_iter, dual_patience(problem)));
    const Point point = {.x = ws.copy_of(method.x()), .w = method.multipliers()};
    make_admissible(program, tableau.basis, point.x, tol);
    const Report report = verify(program, point, program.q, refined ? tol : tol.unrefined(), ws);
    if (report.optimal &&
        is_beyond_doubt(program, method, report, setup, has_crash, refined, tol, ws)) {
      answer.status = Status::optimal;
    } else if (ray && !report.optimal && refute(program, tableau, *ray, point.x, tol, answer, ws)) {
      answer.status = Status::infeasible;
    } else {
      method.refine(point, report.residuals.values.value, report.residuals.gradient.value);
      if (is_origin(program, tableau.basis, method.x(), tol)) fill(method.x(), 0);
    }
    record(answer, program, report, tableau.basis, answer.status != Status::unsolved);
  }
  answer.iterations += method.pivots;
}

}  // namespace wolfe
