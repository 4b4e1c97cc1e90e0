// Ranked rows, as a short loop around the one solver. This is a null-space method for lexicographic
// least squares with inequalities (Kanoun, Lamiraux and Wieber).
//
// A level gives its own rows a quadratic penalty, and leaves out the later ones and the cost. Its
// minimisers all violate its rows by the same amounts, and all meet any constraint that has a
// multiplier at one of them. So these are fixed, and eliminated, and the next level solves for a
// step in the variables that are left. A step of zero is exactly feasible, however dependent the
// fixed rows are.
//
// A level may stop far from where the cost ends, and leave errors that are large beside the last x.
// If that fails the check, all stages are run once more from there, on the sides as they were
// moved. The ranked rows' sides first take up that round-off, or a level would go as far again to
// mend it.
#pragma once

#include "forms/stages.h"

namespace wolfe {

class Hierarchy : public Stages {
 public:
  using Stages::Stages;

  void solve(Setup& setup) {
    const Program program = scaled_program(problem_, setup.scaled, tol_, ws_);
    if (!setup.scaled.finite || !has_valid_vectors(problem_) || has_infinite_violation(true)) {
      answer.status = Status::invalid_input;
    } else if (!is_convex(program, setup.convexity(tol_, ws_), tol_, ws_)) {
      answer.status = Status::nonconvex;
    } else if (has_infinite_violation(false)) {
      answer.status = Status::infeasible;
    } else {
      run_stages();
      const bool all_solved = answer.status == Status::optimal;
      if (answer.has_point()) conclude(setup);
      if (all_solved && answer.status != Status::optimal) refine(setup);
    }
  }

 private:
  int solved_levels_ = 0;

  [[nodiscard]] bool has_infinite_violation(bool of_ranked_rows) const {
    for (int c = 0; c < levels_.size; ++c) {
      const bool is_infinite = problem_.lower[c] == infinity || problem_.upper[c] == -infinity;
      if (is_infinite && (levels_[c] > 0) == of_ranked_rows) return true;
    }
    return false;
  }

  void run_stages() {
    const int last = *std::max_element(levels_.begin(), levels_.end());
    answer.status = Status::optimal;
    int level = 1;
    for (; level <= last && answer.status == Status::optimal && table_.free > 0; ++level)
      solve_level(level);
    solved_levels_ = level - (answer.status == Status::optimal ? 1 : 2);
    if (answer.status == Status::optimal && table_.free > 0) minimise_cost(last + 1);
  }

  // The first answer stands unless the second passes the check.
  [[gnu::noinline]] void refine(Setup& setup) {
    const Answer first = answer;
    answer = Answer(problem_, ws_);
    answer.iterations = first.iterations;
    take_up_round_off();
    table_ = Coordinates(rows_.matrices, tol_, ws_);
    fill(w_, 0);
    std::fill(is_fixed_.begin(), is_fixed_.end(), false);
    run_stages();
    if (answer.status == Status::optimal) conclude(setup);
    if (answer.status != Status::optimal) answer = first;
  }

  // Moves the sides to the ranked rows that miss them by the round-off of the furthest point.
  void take_up_round_off() {
    const Vector now = values(x_).value, terms = values(furthest_).terms;
    for (int c = 0; c < now.size; ++c) {
      if (levels_[c] == 0 || violation(c, now) > tol_.feasibility * terms[c]) continue;
      if (is_fixed_[c] || now[c] < rows_.lower[c]) rows_.lower[c] = now[c];
      if (is_fixed_[c] || now[c] > rows_.upper[c]) rows_.upper[c] = now[c];
    }
  }

  // Finds the multipliers of the fixed constraints, and checks the whole on the caller's data.
  void conclude(Setup& setup) {
    const Vector unit = rows_.matrices.unit;
    for (int j = 0; j < problem_.n; ++j) {
      const State state = answer.basis[j];
      x_[j] = abs(state) == 1 ? rows_.input(j, state) : clip(x_[j], rows_.lower[j], rows_.upper[j]);
    }
    Problem tightened = problem_;
    const auto side = [&](Vector sides, double absent) {
      const Vector result =
          ws_.vector(unit.size, [&](int c) { return sides.pack(c) * unit.pack(c); });
      for (int c = 0; c < unit.size; ++c)
        result[c] = levels_[c] > solved_levels_ ? absent : result[c];
      return result;
    };
    tightened.lower = side(rows_.lower, -infinity);
    tightened.upper = side(rows_.upper, infinity);
    const Program program = scaled_program(tightened, setup.scaled, tol_, ws_);
    const Vector x = ws_.vector(x_.size, [&](int j) {
      return where(abs(x_.pack(j)) < infinity, x_.pack(j) * unit.pack(j));
    });

    const Vector own_unit = program.matrices.unit;
    const Vector gradient = gradient_of_cost(
        program, ws_.vector(x.size, [&](int j) { return x.pack(j) / own_unit.pack(j); }), ws_);
    assign(gradient, [&](int j) { return gradient.pack(j) / own_unit.pack(j) * unit.pack(j); });
    // The table is an inverse, so they need a step of refinement.
    for (int round = 0; round < 2 && answer.status == Status::optimal; ++round) {
      const Vector forces = rows_.matrices.forces(w_, ws_), change = ws_.zeros(w_.size);
      assign(forces, [&](int j) { return forces.pack(j) + gradient.pack(j); });
      for (int j = table_.free; j < problem_.n; ++j)
        change[table_.owners[j]] = -dot(forces, table_[j]) - dot(change, table_[j]);
      assign(w_, [&](int c) { return w_.pack(c) + change.pack(c); });
    }
    assign(w_, [&](int c) { return w_.pack(c) * reciprocal(unit.pack(c)); });

    const Report report = confirm(program, x, w_, tol_, ws_);
    if (answer.status == Status::optimal && !report.optimal) answer.status = Status::inaccurate;
    record(answer, program, report, answer.basis, true);
    // The primal residual is that of the caller's hard constraints.
    Problem hard = problem_;
    hard.lower = ws_.copy_of(problem_.lower);
    hard.upper = ws_.copy_of(problem_.upper);
    for (int c = 0; c < unit.size; ++c) {
      if (levels_[c] > 0) hard.lower[c] = -(hard.upper[c] = infinity);
    }
    check_as_returned(answer, program, tol_, ws_);
    restate_as_returned(answer, scaled_program(hard, setup.scaled, tol_, ws_), tol_, ws_);
  }
};

}  // namespace wolfe
