// The basic point of given active constraints, which is the linear solve that a derivative needs.
//
// Like a problem, it is tried the quick way and checked, and solved with more care if need be.
#pragma once

#include "pivot/start.h"
#include "solve.h"

namespace wolfe {

enum class Solved : int8_t { not_at_all, with_fewer_constraints, fully };

// The constraints to fix are the problem's equalities, and it has no others.
inline Basis equalities_of(const Program& program, Workspace& ws) {
  const Basis wanted = ws.span(program.lower.size, inactive);
  for (int c = 0; c < wanted.size; ++c) wanted[c] = program.is_equality(c) ? at_lower : inactive;
  return wanted;
}

// Any entry of the answer may be zero, so a residual is measured against the largest terms.
inline Solved check_solve(const Program& program, Basis basis, Point point, double share,
                          const Tolerances& tol, Workspace& ws) {
  const Matrices& matrices = program.matrices;
  const Measured forces = matrices.measured_forces(point.w, ws);
  const Vector gradient = forces.value, terms = forces.terms;
  const Vector Px = ws.vector(matrices.n), values = values_at(program, point, ws);
  combine_sparse(Px, matrices.P, point.x);
  assign(gradient, [&](int j) { return gradient.pack(j) + Px.pack(j) + program.q.pack(j); });
  const double force = largest(program.q) + largest(terms) + largest(point.x);
  double gap = 0, reach = 0, stiffest = 1, unanswered = 0;
  bool is_lacking = false;
  for (int c = 0; c < basis.size; ++c) {
    const bool is_fixed = is_active(basis[c]) && basis[c] != temporarily_fixed;
    if (!is_fixed && program.is_equality(c) && program.compliance_of(c) > 0)
      return Solved::not_at_all;
    is_lacking = is_lacking || (program.is_equality(c) && !is_fixed);
    is_lacking = is_lacking || (basis[c] == temporarily_fixed && matrices.P[c][c] > 0);
    if (basis[c] == temporarily_fixed)
      unanswered = max(abs(gradient[c] - point.w[c]) - share * terms[c], unanswered);
    if (!is_fixed) continue;
    if (program.compliance_of(c) > 0) stiffest = max(1 / program.compliance[c], stiffest);
    gap = max(abs(values[c] - program.upper[c]), gap);
    reach = max(abs(program.upper[c]), reach);
  }
  // Nothing may pull on a variable that was left where it is, however small its unit.
  is_lacking = is_lacking || unanswered > tol.residue * (largest(program.q) + largest(terms)) +
                                              elimination_error * stiffest * largest(point.x);
  reach += largest(point.x) + tol.eps * force;
  const bool is_solved = is_finite(gradient) && is_finite(values) &&
                         largest(gradient) <= share * force && gap <= share * matrices.n * reach;
  return !is_solved   ? Solved::not_at_all
         : is_lacking ? Solved::with_fewer_constraints
                      : Solved::fully;
}

inline void to_callers_units(const Program& program, Point point, Point out) {
  const Vector unit = program.matrices.unit;
  assign(out.x, [&](int j) { return point.x.pack(j) * unit.pack(j); });
  assign(out.w, [&](int c) { return point.w.pack(c) * reciprocal(unit.pack(c)); });
}

inline void solve_carefully(const Program& unscaled, const Tolerances& tol, Point out,
                            Workspace& ws) {
  fill(out.x, not_a_number);
  fill(out.w, not_a_number);
  Solved so_far = Solved::not_at_all;
  for (int attempt = 0; attempt < 3; ++attempt) {
    const Scope scope(ws);
    const Program program =
        in_units(unscaled, matrix_units(unscaled.matrices, attempt != 1, ws), ws);
    const Thresholds least = {.coupling = attempt < 2 ? least_pivot : elimination_error,
                              .curvature = elimination_error};
    Tableau tableau = rebuilt(program, equalities_of(program, ws), least, ws);
    const Point point =
        respond(program, tableau, program.q, program.inputs(tableau.basis, ws), ws).point;
    const Solved solved = check_solve(program, tableau.basis, point, tol.check, tol, ws);
    if (solved > so_far) to_callers_units(program, point, out);
    so_far = max(solved, so_far);
    if (so_far == Solved::fully) return;
  }
}

// The system in which the constraints with a code in the problem's warm start equal their inputs.
// It is factored once, for any number of right-hand sides.
class KktSystem {
 public:
  KktSystem(const Problem& problem, Setup& setup, const Tolerances& tol, Workspace& ws)
      : problem_(problem),
        setup_(setup),
        tol_(tol),
        ws_(ws),
        program_(scaled(with_right_side(problem.q, problem.s, ws.zeros(problem.constraints())))),
        tableau_(tableau_at(equalities_of(program_, ws), program_, setup, dual_store(problem, ws),
                            tol, ws)) {
    // Round-off in R'R is beyond the reach of refinement, and so is that in a singular float32 P.
    if (!problem.s && !tol.single) return;
    const Vector curvatures = tableau_.curvatures(ws);
    const double amplification = largest(
        problem.first_row(), [&](int j) { return curvatures.pack(j) * tableau_.is_free.pack(j); });
    is_too_coarse_ =
        problem.s ? amplification * epsilon > tol.accuracy() / 30 : amplification * tol.eps > 1;
  }

  // For the linear cost `q`, or a fit's targets `s`. The result is in the caller's units, and NaN
  // if no attempt passes.
  Point solve(Vector q, Vector s, Vector inputs) {
    const Problem problem = with_right_side(q, s, inputs);
    const Program program = scaled(problem);
    const Point out = program.origin(ws_);
    if (!is_too_coarse_ && solve_quickly(program, out)) return out;
    const Program rows = s ? scaled_program(with_fit_as_rows(problem, ws_), tol_, ws_) : program;
    solve_carefully(in_callers_units(rows, ws_), tol_, out, ws_);
    return out;
  }

 private:
  const Problem& problem_;
  Setup& setup_;
  const Tolerances& tol_;
  Workspace& ws_;
  Program program_;
  Tableau tableau_;
  bool is_too_coarse_ = false;

  [[nodiscard]] Problem with_right_side(Vector q, Vector s, Vector inputs) const {
    Problem problem = problem_;
    problem.q = q;
    problem.s = s;
    problem.penalty = {};
    problem.lower = ws_.filled(inputs.size, -infinity);
    problem.upper = ws_.filled(inputs.size, infinity);
    for (int c = 0; c < inputs.size; ++c) {
      if (problem.warm_start[c] != 0) problem.lower[c] = problem.upper[c] = inputs[c];
    }
    return problem;
  }

  // The inputs are not data, so none of them is round-off.
  [[nodiscard]] Program scaled(const Problem& problem) const {
    Tolerances exact = tol_;
    exact.noise = 0;
    return scaled_program(problem, setup_.scaled, exact, ws_);
  }

  bool solve_quickly(const Program& program, Point out) {
    // Refinement could not improve on residuals that are round-off already.
    const Vector inputs = program.inputs(tableau_.basis, ws_);
    const Point first = program.origin(ws_);
    correct(program, tableau_, first, program.q, inputs, ws_);
    to_callers_units(program, first, out);
    if (check_solve(program, tableau_.basis, first, round_off, tol_, ws_) == Solved::fully)
      return true;
    const Response response = respond(program, tableau_, program.q, inputs, ws_);
    // A large correction shows that the tableau is too coarse to refine with.
    const double size = largest(response.outputs) + largest(program.q);
    if (!(response.error <= tol_.accuracy() / 10 * size)) return false;
    to_callers_units(program, response.point, out);
    return check_solve(program, tableau_.basis, response.point, tol_.check, tol_, ws_) ==
           Solved::fully;
  }
};

}  // namespace wolfe
