// One problem from start to finish: the dual method, and the fallback for what that leaves
// unsolved.
#pragma once

#include "dual_stage.h"
#include "least_squares.h"
#include "model/soft_rows.h"

namespace wolfe {

// For a problem that is valid, and whose soft rows have been expanded.
inline void solve_program(const Problem& problem, const Program& program, Setup& setup,
                          const Options& options, const Tolerances& tol, Answer& answer,
                          Workspace& ws) {
  const Scope scope(ws);
  const Basis wanted = wanted_basis(problem, program, setup, tol, ws);
  // Where the crash is needed anyway, it usually proves convexity.
  if (!wanted || !has_few_free_variables(wanted, problem.n)) setup.crash(tol, ws);
  if (!options.known_convex && !setup.is_convex(tol, ws)) {
    answer.status = Status::nonconvex;
  } else if (has_crossed_sides(problem)) {
    answer.status = Status::infeasible;
  } else {
    solve_by_dual_method(problem, program, setup, wanted, options.max_iter, tol, answer, ws);
  }
  if (answer.status != Status::unsolved) return;
  if (!options.with_fallback) {
    answer.status = answer.iterations >= options.max_iter ? Status::max_iter : Status::inaccurate;
  } else if (problem.s) {
    fall_back_on_fit(problem, program, options.max_iter, tol, answer, ws);
  } else {
    Fallback fallback(program, options.max_iter, tol, answer, ws);
    fallback.solve();
    if (fallback.uses_convex_part()) restate_as_returned(answer, program, tol, ws);
  }
}

// `setup` is that of the expanded problem. The answer may be longer than the one that was given.
inline Answer solve(const SoftRows& soft_rows, Setup& setup, const Options& options,
                    const Tolerances& tol, Workspace& ws) {
  const Problem& problem = soft_rows.expanded;
  Answer answer(problem, ws);
  if (!setup.scaled.finite || !has_valid_vectors(soft_rows.given)) {
    answer.status = Status::invalid_input;
    return answer;
  }
  const Program program = scaled_program(problem, setup.scaled, tol, ws);
  solve_program(problem, program, setup, options, tol, answer, ws);
  if (!answer.has_point()) return answer;
  check_as_returned(answer, program, tol, ws);
  soft_rows.merge(answer);
  if (tol.rounds_answer || problem.copies > 1) restate_as_returned(answer, program, tol, ws);
  return answer;
}

}  // namespace wolfe
