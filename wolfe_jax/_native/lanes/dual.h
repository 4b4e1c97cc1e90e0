// The dual active-set method for a definite P, with masks in place of branches, as in dual.py.
//
// It starts at the unconstrained minimiser and adds the equalities, so it is never dual infeasible,
// and every blocker has curvature to be dropped on. A soft row is taken for a hard one. All lanes
// pivot together, and a pivot leaves a finished problem as it is.
#pragma once

#include "lanes/tableau.h"

namespace wolfe::lockstep {

// A constraint as `factor * value <= factor * side`. The factor is a power of two that gives its
// row a norm near one, and is negative for a lower side, or zero where there is no constraint.
struct Inequality {
  Mask constraint;
  Pack factor, side;
};

class DualMethod {
 public:
  Vector values, x;  // of the constraints, which begin with the variables
  Vector w;          // for each constraint, once the point has been made admissible
  Pack pivots{};

  DualMethod(const Program& program, int most_pivots, const Tolerances& tol, Workspace& ws)
      : values(ws.span<Pack>(program.constraints)),
        x(values.first(program.n)),
        w(ws.span<Pack>(program.constraints)),
        program_(program),
        tol_(tol),
        most_slots_(program.equalities + most_pivots),
        tableau_(program, most_slots_, ws),
        members_(ws.span<Inequality>(most_slots_)),
        multipliers_(ws.span<Pack>(most_slots_)),
        scratch_(ws.span<Pack>(program.n + most_slots_)) {}

  // For each slot.
  [[nodiscard]] Span<Inequality> members() const { return members_.first(tableau_.slots); }
  [[nodiscard]] Vector multipliers() const { return multipliers_.first(tableau_.slots); }

  // The pivot loop, for the `wanted` lanes. Returns those that end with no constraint violated.
  Mask run(Mask wanted) {
    start(wanted);
    Entering entering = most_violated(nothing());
    while (any(entering.factor != 0) && tableau_.slots < most_slots_) {
      const Column column = step_direction(entering);
      const Step step = ratio_test(entering, column);
      const Entering pending = take_step(step, entering, column);
      entering = most_violated(pending);
    }
    return running_ & (entering.factor == 0);
  }

  // Puts x on its active bounds and within the others, and gives the multipliers their signs.
  void make_admissible() {
    std::fill(w.begin(), w.end(), Pack{});
    for (int s = 0; s < tableau_.slots; ++s) {
      const auto [c, factor, side] = members_[s];
      if (s >= program_.equalities) multipliers_[s] = max(multipliers_[s], Pack{});
      put(values, c, select(factor != 0, side, pick(values, c)));
      put(w, c, pick(w, c) + as_returned(factor * multipliers_[s]));
    }
    for (int j = 0; j < x.size; ++j) {
      x[j] = as_returned(clip(x[j], program_.lower[j], program_.upper[j]));
    }
  }

  // A step of iterative refinement in some lanes, by the `values` and `gradient` of the check.
  void refine(Mask which, Vector gradient) {
    const Vector residuals = scratch_.first(x.size + tableau_.slots);
    copy(gradient, residuals);
    for (int s = 0; s < tableau_.slots; ++s) {
      const auto [c, factor, side] = members_[s];
      residuals[x.size + s] = where(factor != 0, factor * (pick(values, c) - side));
    }
    tableau_.times(residuals, tableau_.next_column());
    move_along(tableau_.next_column(), where(which, splat(1)), where(which, splat(1)));
  }

 private:
  struct Entering : Inequality {
    Pack gap;     // from its side, times its factor
    Pack growth;  // of its multiplier so far
  };

  struct Column {
    Vector entries;
    Pack curvature;
  };

  // What happens first as the entering multiplier grows. With neither, there is a dual ray.
  struct Step {
    Mask met, blocked;
    Mask blocker;  // a slot
  };

  const Program& program_;
  const Tolerances& tol_;
  int most_slots_;
  Tableau tableau_;
  Span<Inequality> members_;
  Vector multipliers_, scratch_;
  Mask running_{};
  Pack reach_{};      // the largest value so far, which sets the round-off in the others
  Pack pull_{};       // the largest entry of q
  Pack inherited_{};  // the round-off that the inverse of P leaves in the tableau

  static Entering nothing() { return {{Mask{}, Pack{}, Pack{}}, Pack{}, Pack{}}; }

  [[nodiscard]] Pack as_returned(Pack a) const { return tol_.rounds_answer ? to_single(a) : a; }

  void start(Mask wanted) {
    tableau_.slots = 0;
    multiply(x, program_.inverse.transposed(), program_.q);
    for (Pack& entry : x) entry = -entry;
    reach_ = program_.size_of_point(x);
    pull_ = program_.size_of_gradient(program_.q);
    inherited_ = round_off * program_.amplification;
    for (int c = x.size; c < x.size + program_.equalities; ++c) {
      const Pack factor = -power_of_two(program_.inverse_norms[c]), side = program_.lower[c];
      const Entering equality = {
          {Mask{} + c, factor, side}, factor * (dot(x, program_.C[c]) - side), Pack{}};
      const Column column = step_direction(equality);
      take_step({.met = column.curvature > 0, .blocked = Mask{}, .blocker = Mask{}}, equality,
                column);
    }
    running_ = wanted;
    pivots = Pack{};
  }

  // Pricing. A `pending` constraint, which a drop has made way for, goes on entering.
  Entering most_violated(const Entering& pending) {
    const Vector r = values, lower = program_.lower, upper = program_.upper;
    const Vector inverse_norms = program_.inverse_norms;
    program_.complete(r);
    const auto [violation, worst] = best(
        0, r.size, [&](int c) { return max(r[c] - upper[c], lower[c] - r[c]) * inverse_norms[c]; });
    const Mask is_pending = pending.factor != 0;
    const Mask is_violated =
        running_ & (violation > max(inherited_, splat(tol_.feasibility)) * reach_);
    if (!any(is_pending | is_violated)) return nothing();
    const Mask c = (is_pending & pending.constraint) | (~is_pending & is_violated & worst);
    const Pack value = pick(r, c), top = pick(upper, c);
    const Pack scale = where(is_violated, power_of_two(pick(inverse_norms, c)));
    const Pack factor = select(is_pending, pending.factor, select(value > top, scale, -scale));
    const Pack side = where(factor != 0, select(factor > 0, top, pick(lower, c)));
    return {{c, factor, side}, factor * (value - side), pending.growth};
  }

  // How fast x and the multipliers fall as the entering multiplier grows.
  Column step_direction(const Entering& entering) {
    const Vector entries = tableau_.next_column(), row = scratch_.first(x.size);
    Pack curvature;
    if (any(entering.constraint >= x.size)) {
      pick_row(row, program_.C, entering.constraint, entering.factor);
      tableau_.times(row, entries);
      curvature = dot(row, entries);
    } else {  // The same to the last bit, without the terms that are zero.
      tableau_.column_of_variable(entering.constraint, entering.factor, entries);
      curvature = entering.factor * pick(entries, entering.constraint);
    }
    return {entries, where(curvature > max(16 * inherited_, splat(least_curvature)), curvature)};
  }

  // The multiplier that nears zero at the highest rate blocks. The margin favours large pivots.
  [[nodiscard]] Step ratio_test(const Entering& entering, const Column& column) const {
    const Vector speeds = column.entries.from(x.size);
    const Pack margin = tol_.dual_feasibility * (reach_ + pull_);
    const Pack least_speed = max(inherited_, splat(tol_.pivot));
    const auto [rate, blocker] = best(program_.equalities, speeds.size, [&](int s) {
      const Mask may_block = (members_[s].factor != 0) & (speeds[s] > least_speed);
      return where(may_block, speeds[s]) / (abs(multipliers_[s]) + margin);
    });
    const Mask blocked = rate * entering.gap > column.curvature;
    return {.met = ~blocked & (column.curvature > 0), .blocked = blocked, .blocker = blocker};
  }

  // Returns the entering constraint where it is still pending.
  Entering take_step(const Step& step, const Entering& entering, const Column& column) {
    const bool any_blocked = any(step.blocked);
    Pack length = where(step.met, entering.gap / column.curvature), curvature = column.curvature;
    if (any_blocked) {
      const Pack speed = pick(column.entries.from(x.size), step.blocker);
      length = select(step.blocked, pick(multipliers_, step.blocker) / speed, length);
    }
    move_along(column.entries, where(column.curvature > 0, length), length);
    if (any_blocked) curvature = select(step.blocked, make_way(step, column.entries), curvature);

    const Pack growth = entering.growth + length, factor = where(step.met, entering.factor);
    members_[tableau_.slots] = {entering.constraint, factor, entering.side};
    multipliers_[tableau_.slots] = where(step.met, growth);
    tableau_.pivot(step.met, step.blocked, curvature);
    reach_ = max(abs(factor * entering.side), reach_);
    pivots += where(step.met | step.blocked, splat(1));
    running_ &= step.met | step.blocked | (entering.factor == 0);
    return {{entering.constraint, where(step.blocked, entering.factor), entering.side},
            Pack{},
            where(step.blocked, growth)};
  }

  // Empties the blocker's slot, and makes its column that of the pivot. Returns its curvature.
  Pack make_way(const Step& step, Vector column) {
    const Vector leaving = scratch_;
    tableau_.column_of_slot(step.blocker, leaving);
    for (int p = 0; p < column.size; ++p) column[p] = select(step.blocked, leaving[p], column[p]);
    for (int lane = 0; lane < lanes; ++lane) {
      Pack& factor = members_[step.blocker[lane]].factor;
      factor = where(~step.blocked | (indices(0) != lane), factor);
    }
    return -pick(leaving.from(x.size), step.blocker);
  }

  void move_along(Vector column, Pack primal_length, Pack dual_length) const {
    const Vector point = x, duals = multipliers();
    for (int j = 0; j < point.size; ++j) point[j] -= primal_length * column[j];
    for (int s = 0; s < duals.size; ++s) duals[s] -= dual_length * column[point.size + s];
  }
};

}  // namespace wolfe::lockstep
