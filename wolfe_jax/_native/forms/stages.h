// The stages of a hierarchy: each is a solve in the coordinates that are still free, and fixes what
// its level must keep.
//
// Beside its other rows, a level's solve cannot resolve one that is light or nearly dependent. If
// there is such a weak row, the others become coordinates, on the scale of what it adds to them. In
// those the level is well conditioned, and it is solved again. That also follows a first solve that
// could not prove its point.
#pragma once

#include "forms/reduced_cost.h"
#include "forms/tolerances.h"
#include "model/coordinates.h"
#include "solve.h"

namespace wolfe {

class Stages {
 public:
  Answer answer;
  Span<int> binding;  // for each constraint, the level that fixed it; negative at a lower side

  // `levels` has the level of each constraint, which is zero for a hard one.
  Stages(const Problem& problem, Span<int> levels, const Options& options, const Tolerances& tol,
         Workspace& ws)
      : answer(problem, ws),
        binding(ws.span(problem.constraints(), 0)),
        problem_(problem),
        levels_(levels),
        options_({.max_iter = options.max_iter,
                  .with_retries = options.with_retries,
                  .known_convex = true}),
        tol_(tol),
        ws_(ws),
        rows_(scaled_program(problem.without_cost(ws), tol, ws)),
        table_(rows_.matrices, tol_, ws),
        x_(ws.zeros(problem.n)),
        furthest_(ws.zeros(problem.n)),
        w_(ws.zeros(problem.constraints())),
        is_fixed_(ws.span(problem.constraints(), false)) {}

 protected:
  // A problem in the free coordinates, for a step from x in units of `scale`.
  struct Reduced {
    Problem problem;
    Span<int> members;  // the constraint that each of its own is, or none
    double scale;
    Vector units;  // of the coordinates, as multiples of that
  };

  const Problem& problem_;
  Span<int> levels_;
  Options options_;
  const Tolerances& tol_;
  Workspace& ws_;
  Program rows_;  // with no cost. Its sides are moved to what each level has achieved.
  Coordinates table_;
  Vector x_;
  Vector furthest_;  // the largest size that each variable has had
  Vector w_;
  Span<bool> is_fixed_;

  Measured values(Vector x) {
    const double floor = tol_.entry_floor * largest(x);
    return rows_.matrices.values(
        x, ws_.vector(x.size, [&](int j) { return abs(x.pack(j)) + floor; }), ws_);
  }

  [[nodiscard]] double violation(int c, Vector values) const {
    return max(values[c] - rows_.upper[c], rows_.lower[c] - values[c]);
  }

  // Only the first solve can find the hard constraints at odds, even an empty one.
  Reduced reduced(int level, bool is_first, Vector values, double scale, double weak_size) {
    const int free = table_.free, first_row = padded(free);
    const Span<int> members = ws_.span(first_row + padded(values.size), none);
    const Span<bool> is_coordinate = ws_.span(values.size, false);
    const Vector units = ws_.filled(free, 1);
    for (int j = 0; j < free; ++j) {
      if (is_own(j, level)) {
        units[j] = weak_size;
      } else {
        is_coordinate[members[j] = table_.owners[j]] = true;
      }
    }
    double* G = ws_.take<double>(static_cast<size_t>(values.size) * free);
    int count = 0;
    for (int c = 0; c < values.size; ++c) {
      const bool has_side = rows_.lower[c] > -infinity || rows_.upper[c] < infinity;
      if (is_coordinate[c] || is_fixed_[c] || levels_[c] > level || !has_side) continue;
      if (!is_first && table_.pivot_for(c) == none) continue;
      for (int j = 0; j < free; ++j) G[ptrdiff_t{count} * free + j] = table_[j][c] * units[j];
      members[first_row + count++] = c;
    }
    Problem problem = {.n = free, .G = {.data = G, .rows = count}, .q = ws_.zeros(free)};
    problem.lower = ws_.filled(problem.constraints(), -infinity);
    problem.upper = ws_.filled(problem.constraints(), infinity);
    for (int i = 0; i < problem.constraints(); ++i) {
      const int c = members[i];
      if (c == none) continue;
      const double lower = (rows_.lower[c] - values[c]) / scale,
                   upper = (rows_.upper[c] - values[c]) / scale;
      const bool is_met = !is_first && levels_[c] < level;
      problem.lower[i] = is_met ? min(lower, 0.0) : lower;
      problem.upper[i] = is_met ? max(upper, 0.0) : upper;
    }
    return {.problem = problem,
            .members = members.first(problem.constraints()),
            .scale = scale,
            .units = units};
  }

  // Solves, and takes the step if there is one.
  Answer step(const Reduced& reduced, bool is_first) {
    Tolerances own = tol_;
    own.rounds_answer = false;
    const SoftRows soft_rows(reduced.problem, ws_);
    CostSetup cost(soft_rows.expanded, tol_, ws_);
    Setup setup(cost, soft_rows.expanded, ws_);
    const Answer found = wolfe::solve(soft_rows, setup, options_, own, ws_);
    answer.iterations += found.iterations;
    answer.status =
        found.status == Status::infeasible && !is_first ? Status::inaccurate : found.status;
    if (answer.status == Status::invalid_input) answer.status = Status::inaccurate;
    if (found.has_point()) move(x_, found.x, reduced);
    assign(furthest_, [&](int j) { return max(abs(x_.pack(j)), furthest_.pack(j)); });
    if (answer.status == Status::infeasible) {
      const Vector w = ws_.zeros(w_.size);
      for (int i = 0; i < reduced.members.size; ++i) {
        if (reduced.members[i] != none) w[reduced.members[i]] = found.certificate[i];
      }
      record_farkas(answer, rows_.matrices, w);
    } else if (answer.status == Status::unbounded) {
      const Vector ray = ws_.zeros(x_.size);
      move(ray, found.certificate, reduced);
      record_ray(answer, rows_.matrices, ray);
    }
    return found;
  }

  void move(Vector x, Vector step, const Reduced& reduced) {
    const Vector weights = ws_.vector(
        table_.free, [&](int j) { return reduced.scale * reduced.units.pack(j) * step.pack(j); });
    combine(
        x, [&](int j) { return x.pack(j); }, table_.free, weights.data,
        [&](int j) { return table_[j]; });
  }

  void solve_level(int level) {
    const Scope scope(ws_);
    const Vector unit = rows_.matrices.unit;
    double least = 0;
    for (int c = 0; c < unit.size; ++c) {
      if (levels_[c] == level) least = max(weak_row * size_of(c, level) * unit[c], least);
    }
    const auto is_strong = [&](int c) { return size_of(c, level) * unit[c] >= least; };
    Vector w = minimise_violations(level, level == 1, 1);
    const bool is_unproved = answer.status == Status::inaccurate;
    if (is_unproved) answer.status = Status::optimal;
    if (answer.status != Status::optimal) return;
    Measured now = values(x_);
    for (int c = 0; c < unit.size; ++c) {
      if (levels_[c] != level) settle(c, level, now, w[c]);
    }
    const auto pivot_for = [&](int c) {
      if (levels_[c] != level || !(rows_.lower[c] >= rows_.upper[c] || is_violated(c, now)))
        return none;
      return table_.pivot_for(c, [&](int j) { return !is_own(j, level); });
    };
    for (int c = 0; c < unit.size; ++c) {
      if (const int j = pivot_for(c); j != none && is_strong(c)) table_.exchange(j, c);
    }
    double weak_size = 0;
    for (int c = 0; c < unit.size; ++c) {
      if (pivot_for(c) != none) weak_size = max(size_of(c, level), weak_size);
    }
    fill(w, 0);
    if (weak_size > 0 || is_unproved) {
      w = minimise_violations(level, false, min(power_of_two(weak_size), 1.0));
      now = values(x_);
    }
    if (answer.status != Status::optimal) return;
    // The strong rows go first, or a weak one could take the place of one and be fixed unresolved.
    for (const int c : ws_.copy_of(table_.owners.first(table_.free))) settle(c, level, now, w[c]);
    for (int c = 0; c < unit.size; ++c) settle(c, level, now, w[c]);
  }

  // Returns the clear multipliers. Coordinates that are rows of the level get the unit `weak_size`.
  Vector minimise_violations(int level, bool is_first, double weak_size) {
    const Vector w = ws_.zeros(w_.size);
    const Measured now = values(x_);
    double gap = 0;
    for (int c = 0; c < w_.size; ++c) {
      const double excess = violation(c, now.value);
      if (is_fixed_[c] || !(excess > max(elimination_error * now.terms[c], gap))) continue;
      if (levels_[c] == level ? table_.pivot_for(c) != none : is_first && levels_[c] == 0)
        gap = excess;
    }
    if (gap == 0) return w;
    const double scale = power_of_two(min(gap / weak_size, max(gap, largest(x_))));
    Reduced own = reduced(level, is_first, now.value, scale, weak_size);
    weigh(own, level);
    const Answer found = step(own, is_first);
    if (answer.status == Status::optimal) note_clear_multipliers(own, found, level, values(x_), w);
    return w;
  }

  [[nodiscard]] bool is_own(int coordinate, int level) const {
    return levels_[table_.owners[coordinate]] == level;
  }

  [[nodiscard]] bool is_violated(int c, Measured now) const {
    return violation(c, now.value) > tol_.significant() * now.terms[c];
  }

  // The most that a free coordinate moves the constraint, other than a row of this level.
  [[nodiscard]] double size_of(int c, int level) const {
    double size = 0;
    for (int j = 0; j < table_.free; ++j) {
      if (!is_own(j, level)) size = max(abs(table_[j][c]), size);
    }
    return size;
  }

  [[nodiscard]] double size_in(const Reduced& own, int c) const {
    double size = 0;
    for (int j = 0; j < table_.free; ++j) size = max(abs(table_[j][c]) * own.units[j], size);
    return size;
  }

  // The level's rows count as in the caller's units, but the heaviest gets a curvature near one.
  void weigh(Reduced& own, int level) {
    const auto unit = [&](int c) {
      return c != none && levels_[c] == level ? rows_.matrices.unit[c] : 0;
    };
    double heaviest = 0;
    for (const int c : own.members) {
      if (unit(c) > 0) heaviest = max(unit(c) * size_in(own, c), heaviest);
    }
    own.problem.weight = ws_.filled(own.members.size, infinity);
    for (int i = 0; i < own.members.size; ++i) {
      if (const double size = unit(own.members[i]); size > 0)
        own.problem.weight[i] = std::pow(size / power_of_two(heaviest), 2);
    }
  }

  // The multipliers that are clearly not round-off. To miss one is safe: the sides say as much.
  // A row of this level adds round-off to the others even if its own multiplier ends at zero.
  void note_clear_multipliers(const Reduced& own, const Answer& found, int level, Measured now,
                              Vector w) {
    double noise = 0;
    for (int i = 0; i < own.members.size; ++i) {
      const int c = own.members[i];
      if (c == none || (found.w[i] == 0 && levels_[c] != level)) continue;
      const double size = size_in(own, c);
      w[c] = found.w[i] * size;
      if (levels_[c] == level)
        noise = max(own.problem.weight[i] * size * (now.terms[c] / own.scale + 1), noise);
    }
    const double least = tol_.significant() * (largest(w) + noise);
    assign(w, [&](int c) { return where(abs(w.pack(c)) > least, w.pack(c)); });
  }

  // Fixes a constraint if every minimiser of the level leaves it as it is. `w` is its multiplier.
  void settle(int c, int level, Measured now, double w) {
    if (is_fixed_[c] || levels_[c] > level) return;
    const bool is_own = levels_[c] == level;
    const double value = now.value[c];
    double &lower = rows_.lower[c], &upper = rows_.upper[c];
    if (lower >= upper || (is_own ? is_violated(c, now) : w != 0)) {
      const bool at_upper_side = is_own ? value > upper : w > 0;
      is_fixed_[c] = true;
      if (binding[c] == 0) binding[c] = at_upper_side ? level : -level;
      lower = upper = is_own ? value : at_upper_side ? upper : lower;
      if (table_.fix(c)) answer.basis[c] = binding[c] > 0 ? at_upper : at_lower;
    } else if (is_own) {
      lower = min(value, lower);
      upper = max(value, upper);
    }
  }

  void minimise_cost(int level) {
    const Scope scope(ws_);
    const Vector now = values(x_).value;
    Reduced last =
        reduced(level, false, now,
                largest(x_) > 0 ? power_of_two(largest(x_)) : power_of_two(rows_.one()), 1);
    const Vector unit = rows_.matrices.unit;
    const Matrix Z = ws_.matrix(table_.free, problem_.n);
    for (int j = 0; j < Z.rows; ++j) {
      assign(Z[j], [&](int i) { return table_[j].pack(i) * unit.pack(i) * last.scale; });
    }
    restrict_cost(problem_, ws_.vector(x_.size, [&](int j) { return x_.pack(j) * unit.pack(j); }),
                  Z, tol_, last.problem, ws_);
    if (problem_.warm_start) last.problem.warm_start = ws_.span(last.members.size, inactive);
    for (int i = 0; i < last.problem.warm_start.size; ++i) {
      if (last.members[i] != none)
        last.problem.warm_start[i] = problem_.warm_start[last.members[i]];
    }
    const Answer found = step(last, false);
    for (int i = 0; i < last.members.size && found.has_point(); ++i) {
      const int c = last.members[i];
      if (c == none) continue;
      w_[c] = found.w[i] / last.scale;
      answer.basis[c] = found.basis[i];
    }
  }
};

}  // namespace wolfe
