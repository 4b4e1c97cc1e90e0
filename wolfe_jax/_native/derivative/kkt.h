// The basic point of given active constraints, which is the linear solve that a derivative needs.
//
// Like a problem, it is tried the quick way and checked, and solved with more care if need be.
#pragma once

#include "pivot/start.h"
#include "solve.h"

namespace wolfe {

enum class Solved : int8_t { not_at_all, with_fewer_constraints, fully };

// The constraints to hold are the problem's equalities, and it has no others.
inline Basis equalities_of(const Program& program, Workspace& ws) {
  const Basis wanted = ws.span(program.lower.size, inactive);
  for (int c = 0; c < wanted.size; ++c) wanted[c] = program.is_equality(c) ? at_lower : inactive;
  return wanted;
}

// Any entry of the answer may be zero, so a residual is measured against the largest terms.
inline Solved check_solve(const Program& program, Basis basis, Point point, const Tolerances& tol,
                          Workspace& ws) {
  const Matrices& matrices = program.matrices;
  const Measured forces = matrices.measured_forces(point.w, ws);
  const Vector gradient = forces.value, terms = forces.terms;
  const Vector bend = ws.vector(matrices.n), values = values_at(program, point, ws);
  combine(bend, matrices.curvature(), point.x);
  assign(gradient, [&](int j) { return gradient.pack(j) + bend.pack(j) + program.q.pack(j); });
  const double force = largest(program.q) + largest(terms) + largest(point.x);
  double gap = 0, reach = 0;
  bool is_lacking = false;
  for (int c = 0; c < basis.size; ++c) {
    const bool is_held = is_active(basis[c]) && basis[c] != temporarily_fixed;
    if (!is_held && program.is_equality(c) && program.compliance_of(c) > 0)
      return Solved::not_at_all;
    is_lacking = is_lacking || (program.is_equality(c) && !is_held);
    is_lacking = is_lacking || (basis[c] == temporarily_fixed && matrices.P[c][c] > 0);
    if (!is_held) continue;
    gap = max(abs(values[c] - program.upper[c]), gap);
    reach = max(abs(program.upper[c]), reach);
  }
  reach += largest(point.x) + tol.eps * force;
  const bool is_solved = is_finite(gradient) && is_finite(values) &&
                         largest(gradient) <= tol.check * force &&
                         gap <= tol.check * matrices.n * reach;
  return !is_solved   ? Solved::not_at_all
         : is_lacking ? Solved::with_fewer_constraints
                      : Solved::fully;
}

inline void to_callers_units(const Program& program, Point point, Point out) {
  const Vector unit = program.matrices.unit;
  assign(out.x, [&](int j) { return point.x.pack(j) * unit.pack(j); });
  assign(out.w, [&](int c) { return point.w.pack(c) * reciprocal(unit.pack(c)); });
}

inline bool solve_quickly(const Problem& problem, const Program& program, Setup& setup,
                          const Tolerances& tol, Point out, Workspace& ws) {
  const Scope scope(ws);
  Tableau tableau =
      tableau_at(equalities_of(program, ws), program, setup, dual_store(problem, ws), tol, ws);
  const Response response =
      respond(program, tableau, program.q, program.inputs(tableau.basis, ws), ws);
  // A large correction shows that the tableau is too coarse to refine with.
  const double size = largest(response.outputs) + largest(program.q);
  if (!(response.error <= tol.accuracy() / 10 * size)) return false;
  // Round-off in R'R is beyond the reach of refinement, and so is that in a singular float32 P.
  if (program.s || tol.single) {
    const Vector curvatures = tableau.curvatures(ws);
    const double amplification = largest(
        problem.first_row(), [&](int j) { return curvatures.pack(j) * tableau.is_free.pack(j); });
    if (program.s ? amplification * epsilon > tol.accuracy() / 30 : amplification * tol.eps > 1)
      return false;
  }
  to_callers_units(program, response.point, out);
  return check_solve(program, tableau.basis, response.point, tol, ws) == Solved::fully;
}

inline void solve_carefully(const Program& unscaled, const Tolerances& tol, Point out,
                            Workspace& ws) {
  // The units must not depend on the right-hand side.
  Program bare = unscaled;
  bare.q = ws.zeros(bare.q.size);
  bare.lower = bare.upper = ws.vector(bare.lower.size, [&](int c) {
    return where(unscaled.upper.pack(c) == infinity, splat(infinity));
  });
  fill(out.x, not_a_number);
  fill(out.w, not_a_number);
  Solved so_far = Solved::not_at_all;
  for (int attempt = 0; attempt < 3; ++attempt) {
    const Scope scope(ws);
    const Program program = in_units(unscaled, balanced_units(bare, attempt != 1, ws), ws);
    const Thresholds least = {.coupling = attempt < 2 ? least_pivot : elimination_error,
                              .curvature = elimination_error};
    Tableau tableau = rebuilt(program, equalities_of(program, ws), least, ws);
    const Point point =
        respond(program, tableau, program.q, program.inputs(tableau.basis, ws), ws).point;
    const Solved solved = check_solve(program, tableau.basis, point, tol, ws);
    if (solved > so_far) to_callers_units(program, point, out);
    so_far = max(solved, so_far);
    if (so_far == Solved::fully) return;
  }
}

// Holds the constraints that have a code in the problem's warm start at their `inputs`. The result
// is in the caller's units, and NaN if no attempt passes.
inline Point solve_at_basis(Problem problem, Vector inputs, Setup& setup, const Tolerances& tol,
                            Workspace& ws) {
  problem.penalty = {};
  for (int c = 0; c < inputs.size; ++c) {
    problem.lower[c] = problem.warm_start[c] != 0 ? inputs[c] : -infinity;
    problem.upper[c] = problem.warm_start[c] != 0 ? inputs[c] : infinity;
  }
  // The inputs are not data, so none of them is round-off.
  Tolerances exact = tol;
  exact.noise = 0;
  const Program program = scaled_program(problem, setup.scaled, exact, ws);
  const Point out = program.origin(ws);
  if (solve_quickly(problem, program, setup, tol, out, ws)) return out;
  const Program rows = problem.s ? scaled_program(with_fit_as_rows(problem, ws), tol, ws) : program;
  solve_carefully(in_callers_units(rows, ws), tol, out, ws);
  return out;
}

}  // namespace wolfe
