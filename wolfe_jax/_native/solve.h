// One problem from start to finish: attempts of start, pivot, refine and check.
//
// The first attempt starts from the crash, or from the caller's basis, and settles nearly every
// problem. The others are in retries.h.
#pragma once

#include "model/least_squares.h"
#include "model/soft_rows.h"
#include "pivot/newton.h"
#include "retries.h"
#include "verify/screen.h"

namespace wolfe {

// Whether a point that has passed the check passes the conditioning checks too.
inline bool is_trusted(const Program& program, const Tableau& tableau, const Report& report,
                       Setup& setup, bool has_crash, bool refined, const Tolerances& tol,
                       Workspace& ws) {
  if (!is_near(program, tableau.basis, report, tol, ws)) return false;
  // A fit is refined by its own residuals, which squares the error that R'R alone would leave.
  const double accuracy = program.s && !refined ? tol.check : tol.accuracy();
  const double error = gradient_error(program, tableau.is_free, report);
  const auto determined = [&] {
    const Scope scope(ws);
    return is_determined(program, tableau.basis, tableau.curvatures(ws), report, error, accuracy,
                         tol);
  };
  // The crash's amplification usually settles it, but is not worth making a crash for.
  if (!has_crash && determined()) return true;
  const double amplification = setup.crash(tol, ws).amplification;
  return error * amplification <= accuracy * largest(report.point.x) || determined();
}

// `wanted` is the basis to start from, if any. A small problem takes a microsecond, so all that is
// not marked as rare is compiled inline.
[[gnu::flatten]] inline void first_attempt(const Problem& problem, const Program& program,
                                           Setup& setup, Basis wanted, int max_iter,
                                           const Tolerances& tol, Answer& answer, Workspace& ws) {
  const Scope scope(ws);
  const Matrix store = dual_store(problem, ws);
  const int most_pivots = min(max_iter, patience(program));
  const bool starts_wide = !wanted && is_wide(problem, setup.crash(tol, ws));
  Tableau tableau = wanted        ? tableau_at(wanted, program, setup, store, tol, ws)
                    : starts_wide ? wide_start(program, store, ws)
                                  : cold_start(program, setup.crash(tol, ws), store, ws);
  DualMethod method(program, setup.scaled.inverse_norms, tableau, tol, ws);
  method.mends_last = starts_wide;
  method.restart();
  if (wanted && method.is_mostly_dual_infeasible()) {
    wanted = {};
    tableau = cold_start(program, setup.crash(tol, ws), store, ws);
    method.restart();
  }
  if (!wanted && !starts_wide && !setup.crash(tol, ws).all_free)
    choose_cheaper_bounds(program, method);

  const bool has_crash = !wanted || !has_few_free_variables(wanted, problem.n);
  const Precision least = {
      .violation = tol.feasibility,
      .multiplier = tol.dual_feasibility,
      .entering_curvature = least_curvature,
      .leaving_curvature = least_curvature,
      .pivot = tol.pivot,
      .inherited = has_crash ? inherited_error(setup.crash(tol, ws).amplification) : 0,
      .close_calls = false};
  if (has_many_compliant_rows(program)) {
    method.pivots = take_newton_steps(program, setup.scaled.inverse_norms, tableau, least,
                                      most_pivots, tol, ws);
    method.restart();
  }

  const auto accepts = [&](const Report& report, int round) {
    return report.optimal &&
           is_trusted(program, tableau, report, setup, has_crash, round > 0, tol, ws);
  };
  if (run_rounds(program, method, least, most_pivots, tol, accepts, answer, ws))
    answer.status = Status::optimal;
  answer.iterations += method.pivots;
}

// The retries of a fit work on its residuals as rows. Their answer is checked on R and s.
inline void retry_fit(const Problem& problem, const Program& program, int max_iter,
                      const Tolerances& tol, Answer& answer, Workspace& ws) {
  const Problem rows = with_fit_as_rows(problem, ws);
  const int own = problem.first_row() + problem.rows();
  Answer found(rows, ws);
  found.iterations = answer.iterations;
  copy(answer.basis.first(own), found.basis);
  Retries(scaled_program(rows, tol, ws), max_iter, tol, found, ws).solve();

  std::fill(found.w.begin() + own, found.w.end(), 0);
  std::fill(found.basis.begin() + own, found.basis.end(), inactive);
  const Report report = confirm(program, found.x, found.w, tol, ws);
  const bool is_optimal = found.status == Status::optimal;
  answer.status = is_optimal && !report.optimal ? Status::inaccurate : found.status;
  answer.iterations = found.iterations;
  record(answer, program, report, found.basis.first(answer.basis.size), is_optimal);
  copy(found.certificate.first(answer.certificate.size), answer.certificate);
}

// For a problem that is valid, and whose soft rows have been expanded.
inline void solve_program(const Problem& problem, const Program& program, Setup& setup,
                          const Options& options, const Tolerances& tol, Answer& answer,
                          Workspace& ws) {
  const Scope scope(ws);
  const Basis wanted = wanted_basis(problem, program, setup, tol, ws);
  // Where the crash is needed anyway, it usually proves convexity.
  if (!wanted || !has_few_free_variables(wanted, problem.n)) setup.crash(tol, ws);
  if (!options.known_convex && !is_convex(program, setup.convexity(tol, ws), tol, ws)) {
    answer.status = Status::nonconvex;
  } else if (has_impossible_sides(problem)) {
    answer.status = Status::infeasible;
  } else {
    first_attempt(problem, program, setup, wanted, options.max_iter, tol, answer, ws);
  }
  if (answer.status == Status::unsolved && options.with_retries) {
    if (problem.s) {
      retry_fit(problem, program, options.max_iter, tol, answer, ws);
    } else {
      Retries(program, options.max_iter, tol, answer, ws).solve();
    }
  }
  if (answer.status == Status::unsolved) {
    answer.status = answer.iterations >= options.max_iter ? Status::max_iter : Status::inaccurate;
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
