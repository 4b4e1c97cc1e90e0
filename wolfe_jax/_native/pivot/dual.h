// The dual active-set method of Goldfarb and Idnani, on a tableau.
//
// Invariant: x minimises the cost over the active constraints, and every multiplier is within its
// interval. Each pivot does this:
//
//   1. Pricing chooses the most violated constraint to enter.
//   2. Its column of the tableau is the direction of the step, as its multiplier grows.
//   3. The ratio test finds the first active constraint whose multiplier reaches an end.
//   4. If there is none before the entering constraint is met, that is added. Otherwise the blocker
//      is dropped. If the blocker has no curvature, a zero on the diagonal, the two are exchanged
//      at once. On a linear program this is the dual simplex method.
//
// A start may be dual infeasible. That is mended first, by pivots that drop or flip a constraint.
//
// If nothing blocks and the constraint comes no nearer, its column is a dual ray, which proves the
// problem infeasible. There is no defence against cycling or round-off: whatever fails the check
// gets another attempt.
#pragma once

#include <optional>

#include "pivot/values.h"

namespace wolfe {

struct DualRay {
  Column column;
  int direction;
};

// What the method takes for round-off.
struct Margins {
  double violation;  // as a share of the largest entry of x
  double multiplier;
  double entering_curvature, leaving_curvature;
  double pivot;
};

class DualMethod : public Values {
 public:
  int pivots = 0;
  // Whether to leave dual infeasible constraints as they are until nothing is violated. From a
  // start with all variables at bounds, that frees them one by one, as Lawson and Hanson's method
  // does.
  bool mends_last = false;

  DualMethod(const Program& program, Vector inverse_norms, Tableau& start, const Tolerances& tol,
             Workspace& ws)
      : Values(program, start, tol, ws), inverse_norms_(inverse_norms) {}

  std::optional<DualRay> run(Margins margins, int most_pivots) {
    margins_ = margins;
    reach_ = largest(x_);
    while (!mends_last && pivots < most_pivots && mend_dual_infeasibility()) ++pivots;
    while (true) {
      const std::optional<DualRay> ray = pivot_loop(most_pivots);
      if (!mends_last || pivots >= most_pivots) return ray;
      if (ray) restart();  // without the force of the constraint that could not enter
      if (!mend_dual_infeasibility()) return ray ? pivot_loop(most_pivots) : ray;
      reach_ = max(largest(x_), reach_);
      ++pivots;
    }
  }

  std::optional<DualRay> pivot_loop(int most_pivots) {
    while (pivots < most_pivots) {
      std::optional<Entering> entering = most_violated();
      if (!entering) break;
      for (bool entered = false; !entered && pivots < most_pivots; ++pivots) {
        const Column column = step_direction(*entering);
        const Step step = ratio_test(*entering, column);
        if (step.ends_with == Event::nothing) return DualRay{column, entering->direction};
        entered = take_step(step, *entering, column);
      }
    }
    return std::nullopt;
  }

  [[nodiscard]] bool is_at_artificial_bound() const {
    for (int p = 0; p < tableau.size && artificial_bound_ > 0; ++p) {
      const int c = tableau.member(p);
      if (c != none && abs(program_.input(c, tableau.basis[c])) == infinity) return true;
    }
    return false;
  }

 private:
  struct Entering {
    int constraint;
    int direction;  // in which its multiplier and its state move
    double gap;     // from the side that it is to meet, positive
    double growth;  // of its multiplier so far
  };

  enum class Event : int8_t { nothing, met, blocked, penalty_reached };

  struct Step {
    Event ends_with = Event::nothing;
    double length = infinity;
    int blocker = none;  // a constraint
    int blocker_direction = 0;
  };

  Vector inverse_norms_;
  Margins margins_{};
  double reach_ = 0;  // the largest value so far, which sets the round-off in the others
  double artificial_bound_ = 0;

  std::optional<Entering> most_violated() {
    program_.matrices.complete(values_);
    const auto [violation, c] = best(values_.size, [&](int i) {
      const Pack norms = inverse_norms_.pack(i);
      const Pack excess = max(values_.pack(i) - top_.pack(i), bottom_.pack(i) - values_.pack(i));
      return excess * (norms > 0 ? norms : splat(1));
    });
    if (violation <= margins_.violation * reach_) return std::nullopt;
    const int direction = values_[c] > top_[c] ? 1 : -1;
    const double gap = direction > 0 ? values_[c] - top_[c] : bottom_[c] - values_[c];
    return Entering{.constraint = c, .direction = direction, .gap = gap, .growth = 0};
  }

  Column step_direction(const Entering& entering) {
    Column column = tableau.column(entering.constraint, entering_);
    if (!(column.curvature > margins_.entering_curvature)) column.curvature = 0;
    return column;
  }

  Step ratio_test(const Entering& entering, const Column& column) {
    Step step;
    if (column.curvature > 0 && tableau.can_add(entering.constraint)) {
      step = {.ends_with = Event::met, .length = entering.gap / column.curvature};
    }
    if (const double left = program_.penalty_of(entering.constraint) - entering.growth;
        left < step.length) {
      step = {.ends_with = Event::penalty_reached, .length = left};
    }
    // The multiplier that nears an end at the highest rate blocks. The margin favours large pivots.
    const double direction = entering.direction;
    const auto [rate, p] = best(tableau.size, [&](int i) {
      const Pack speed = -direction * column.entries.pack(i);
      const Pack end = speed > 0 ? high_.pack(i) : low_.pack(i);
      Mask may_block = abs(speed) > margins_.pivot;
      if (mends_last) may_block &= dual_infeasibility(i) <= margins_.multiplier;
      return where(may_block, abs(speed)) / (abs(end - w_.pack(i)) + margins_.multiplier);
    });
    if (p != none && rate * step.length > 1) {
      const double speed = -direction * column.entries[p];
      step = {.ends_with = Event::blocked,
              .length = ((speed > 0 ? high_ : low_)[p] - w_[p]) / speed,
              .blocker = tableau.member(p),
              .blocker_direction = speed > 0 ? 1 : -1};
    }
    if (tableau.folded > 0) test_folded_rows(entering, column, step);
    return step;
  }

  // Returns whether the entering constraint has reached its new state.
  bool take_step(const Step& step, Entering& entering, const Column& column) {
    const int c = entering.constraint;
    const State state = tableau.basis[c], met = next_state(state, entering.direction);
    move_along(column, entering.direction * step.length);
    entering.growth += step.length;
    entering.gap -= step.length * column.curvature;
    if (step.ends_with == Event::penalty_reached) {
      tableau.basis[c] = next_state(met, entering.direction);
      set_intervals(c, none);
      return true;
    }
    int position = none;
    if (step.ends_with == Event::met) {
      position = tableau.pivot(column, met);
    } else {
      const Column blocker = leaving_column(step.blocker);
      const State dropped = next_state(tableau.basis[step.blocker], step.blocker_direction);
      const bool has_slot = step.blocker >= x_.size || tableau.can_add(c);
      if (blocker.curvature > 0 || blocker.position == none || !has_slot) {
        drop(blocker, dropped);
        return false;
      }
      const double coupling = column.entries[blocker.position];
      move_input(blocker, -entering.direction * entering.gap / coupling);
      position = tableau.exchange(column, met, blocker, dropped, coupling);
      forget_multiplier(blocker);
    }
    const double side = program_.input(c, met);
    if (c < x_.size) put(x_, c, side);
    if (position != none)
      put(w_, position, program_.input(c, state) + entering.direction * entering.growth);
    set_intervals(c, position);
    reach_ = max(abs(side), reach_);
    return true;
  }

  // Drops the constraint whose multiplier is furthest outside its interval, or with no curvature
  // moves it to its other side. Returns whether there was one.
  bool mend_dual_infeasibility() {
    auto [excess, p] = best(tableau.size, [&](int i) { return dual_infeasibility(i); });
    int c = p == none ? none : tableau.member(p);
    double w = p == none ? 0 : w_[p];
    if (tableau.folded > 0) find_dual_infeasible_folded(excess, c, w);
    if (excess <= margins_.multiplier) return false;
    const Column column = leaving_column(c);
    const int direction = w > program_.interval(c, tableau.basis[c]).high ? 1 : -1;
    if (column.curvature > 0) {
      const State state = next_state(tableau.basis[c], direction);
      move_input(column, (w - program_.input(c, state)) / column.curvature);
      drop(column, state);
    } else {
      const double old = side_or_artificial_bound(c);
      tableau.basis[c] = static_cast<State>(direction);
      const double side = side_or_artificial_bound(c);
      move_input(column, side - old);
      if (c < x_.size) put(x_, c, side);
      set_intervals(c, column.position);
      reach_ = max(abs(side), reach_);
    }
    return true;
  }

  double side_or_artificial_bound(int c) {
    const double side = program_.input(c, tableau.basis[c]);
    if (abs(side) < infinity) return side;
    if (artificial_bound_ == 0) {
      const auto finite = [](Pack v) { return where(abs(v) < infinity, abs(v)); };
      const double most = largest(values_.size, [&](int i) {
        return max(finite(program_.lower.pack(i)), finite(program_.upper.pack(i)));
      });
      artificial_bound_ = artificial_bound * (most > 0 ? most : 1);
    }
    return std::copysign(artificial_bound_, side);
  }

  // With no curvature, an active constraint moves no multiplier.
  [[gnu::noinline, gnu::flatten]] Column leaving_column(int c) {
    Column column = tableau.column(c, leaving_);
    if (column.curvature > margins_.leaving_curvature || column.position == none) return column;
    column.curvature = 0;
    assign(column.entries, [&](int p) { return column.entries.pack(p) * tableau.is_free.pack(p); });
    return column;
  }

  void drop(const Column& column, State state) {
    tableau.pivot(column, state);
    forget_multiplier(column);
  }

  void forget_multiplier(const Column& dropped) {
    if (dropped.position != none) put(w_, dropped.position, 0);
    set_intervals(dropped.constraint, dropped.position);
  }

  // Folded rows have no position, so these take the place of the passes over the positions.

  [[gnu::noinline]] void find_dual_infeasible_folded(double& excess, int& worst, double& worst_w) {
    program_.matrices.complete(values_);
    for (int c = x_.size; c < values_.size; ++c) {
      if (!tableau.is_folded(c)) continue;
      const double w = multiplier_of_folded(c);
      const auto [low, high] = program_.interval(c, tableau.basis[c]);
      if (max(w - high, low - w) <= excess) continue;
      excess = max(w - high, low - w);
      worst = c;
      worst_w = w;
    }
  }

  [[gnu::noinline]] void test_folded_rows(const Entering& entering, const Column& column,
                                          Step& step) {
    const Scope scope(ws_);
    const Vector dx = ws_.vector(x_.size, [&](int j) {
      return static_cast<double>(entering.direction) * column.entries.pack(j) *
             tableau.is_free.pack(j);
    });
    const Vector rates = program_.matrices.values(dx, ws_);
    program_.matrices.complete(values_);
    for (int c = x_.size; c < rates.size; ++c) {
      if (!is_active(tableau.basis[c]) || program_.compliance_of(c) == 0) continue;
      const double speed = rates[c] / program_.compliance_of(c);
      const auto [low, high] = program_.interval(c, tableau.basis[c]);
      const double length = ((speed > 0 ? high : low) - multiplier_of_folded(c)) / speed;
      if (abs(speed) > margins_.pivot && length < step.length && tableau.is_folded(c)) {
        step = {Event::blocked, length, c, speed > 0 ? 1 : -1};
      }
    }
  }
};

}  // namespace wolfe
