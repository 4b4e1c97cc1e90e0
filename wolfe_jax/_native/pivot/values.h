// The basic point of a tableau, which the dual method carries along from pivot to pivot.
#pragma once

#include "pivot/tableau.h"

namespace wolfe {

class Values {
 public:
  Tableau& tableau;

  Values(const Program& program, Tableau& start, const Tolerances& tol, Workspace& ws)
      : tableau(start),
        program_(program),
        tol_(tol),
        ws_(ws),
        values_(ws.vector(program.lower.size)),
        x_(values_.first(program.q.size)),
        bottom_(ws.vector(values_.size)),
        top_(ws.vector(values_.size)),
        w_(ws.vector(start.capacity())),
        low_(ws.vector(w_.size)),
        high_(ws.vector(w_.size)),
        entering_(ws.vector(w_.size)),
        leaving_(ws.vector(w_.size)) {}

  [[nodiscard]] Vector x() const { return x_; }
  [[nodiscard]] double multiplier_at(int position) const { return w_[position]; }

  // Moves to the basic point of the tableau.
  [[gnu::noinline, gnu::flatten]] void restart() {
    const Scope scope(ws_);
    const Vector inputs = entering_;
    copy(program_.lower, bottom_);
    copy(program_.upper, top_);
    fill(low_, -infinity);
    fill(high_, infinity);
    fill(inputs, 0);
    for (int p = 0; p < tableau.size; ++p) {
      const int c = tableau.member(p);
      if (c == none || !is_active(tableau.basis[c])) continue;
      inputs[p] = program_.input(c, tableau.basis[c]);
      set_intervals(c, p);
    }
    copy(inputs.first(x_.size), x_);
    fill(w_, 0);
    move_by(program_.penalty || tableau.folded > 0 ? with_constant_forces() : program_.q, inputs);
  }

  // A step of iterative refinement from a checked point, by the residuals that the check found.
  [[gnu::noinline]] void refine(Point point, Vector values, Vector gradient) {
    const Vector gaps = entering_;
    copy(point.x, x_);
    fill(gaps, 0);
    for (int p = 0; p < tableau.size; ++p) {
      const int c = tableau.member(p);
      if (c == none || !is_active(tableau.basis[c])) continue;
      const double side = program_.input(c, tableau.basis[c]);
      w_[p] = point.w[c];
      gaps[p] = abs(side) < infinity ? side - values[c] : 0;
      if (p < x_.size && abs(side) < infinity) x_[p] = side;
    }
    move_by(gradient, gaps);
  }

  // Whether so many multipliers are outside their intervals that a cold start is quicker.
  [[nodiscard]] bool is_mostly_dual_infeasible() const {
    const double margin = tol_.check * (largest(x_) + largest(program_.q));
    return 0 < sum(tableau.size, [&](int p) {
             const Pack vote = dual_infeasibility(p) > margin ? splat(1) : splat(-1);
             return where(low_.pack(p) != -high_.pack(p), vote);
           });
  }

  // The multiplier of every constraint, each within its interval.
  [[nodiscard]] Vector multipliers() {
    const Vector w = ws_.zeros(values_.size);
    if (tableau.folded > 0) program_.matrices.complete(values_);
    for (int c = x_.size; c < w.size && (program_.penalty || tableau.folded > 0); ++c) {
      const auto [low, high] = program_.interval(c, tableau.basis[c]);
      if (!is_active(tableau.basis[c])) {
        w[c] = program_.input(c, tableau.basis[c]);
      } else if (tableau.is_folded(c)) {
        w[c] = clip(multiplier_of_folded(c), low, high);
      }
    }
    const auto within = [&](int p) { return clip(w_.pack(p), low_.pack(p), high_.pack(p)); };
    assign(leaving_.first(tableau.size), within);
    copy(leaving_.first(x_.size), w);
    for (int p = x_.size; p < tableau.size; ++p) {
      if (tableau.member(p) != none) put(w, tableau.member(p), leaving_[p]);
    }
    return w;
  }

 protected:
  const Program& program_;
  const Tolerances& tol_;
  Workspace& ws_;
  Vector values_, x_;          // of the constraints, which begin with the variables
  Vector bottom_, top_;        // for each constraint, where its value may lie
  Vector w_, low_, high_;      // for each position, the multiplier and where it may lie
  Vector entering_, leaving_;  // storage for two columns

  [[nodiscard]] Pack dual_infeasibility(int p) const {
    return max(w_.pack(p) - high_.pack(p), low_.pack(p) - w_.pack(p));
  }

  [[nodiscard]] double multiplier_of_folded(int c) const {
    return (values_[c] - program_.input(c, tableau.basis[c])) / program_.compliance_of(c);
  }

  // After a change of state.
  void set_intervals(int c, int position) {
    constexpr Interval any = {-infinity, infinity};
    const Interval own = program_.interval(c, tableau.basis[c]);
    const bool active = is_active(tableau.basis[c]);
    put(bottom_, c, (active ? any : own).low);
    put(top_, c, (active ? any : own).high);
    if (position == none) return;
    put(low_, position, (active ? own : any).low);
    put(high_, position, (active ? own : any).high);
  }

  // What follows when the input of a column's constraint changes by `amount`.
  void move_along(const Column& column, double amount) {
    for (int p = 0; p < column.entries.size; p += lanes) {
      const Pack change = amount * column.entries.pack(p);
      const Mask is_free = tableau.is_free.pack(p) > 0;
      w_.pack(p) -= where(~is_free, change);
      if (p < x_.size) x_.pack(p) += where(is_free, change);
    }
  }

  // The same for an active constraint, which may be a variable.
  void move_input(const Column& column, double amount) {
    move_along(column, amount);
    if (column.constraint < x_.size) put(x_, column.constraint, x_[column.constraint] + amount);
  }

  void move_by(Vector gradient, Vector gaps) {
    tableau.respond(gradient, gaps, leaving_);
    for (int p = 0; p < tableau.size; p += lanes) {
      const Mask is_free = tableau.is_free.pack(p) > 0;
      w_.pack(p) += where(~is_free, leaving_.pack(p));
      if (p < x_.size) x_.pack(p) += where(is_free, leaving_.pack(p));
    }
  }

  // The linear cost, with the pull of the rows that pay their penalty or are folded.
  [[gnu::noinline]] Vector with_constant_forces() {
    const Vector w = ws_.zeros(values_.size);
    for (int c = x_.size; c < w.size; ++c) {
      const State state = tableau.basis[c];
      if (state == inactive || tableau.position_of(c) != none) continue;
      w[c] = program_.input(c, state) / (is_active(state) ? -program_.compliance_of(c) : 1);
      set_intervals(c, none);
    }
    const Vector total = program_.matrices.forces(w, ws_);
    assign(total, [&](int j) { return total.pack(j) + program_.q.pack(j); });
    return total;
  }
};

}  // namespace wolfe
