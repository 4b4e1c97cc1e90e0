// The final check, on the caller's data and the point as it is returned.
//
// It is that of verify/check.h and verify/conditioning.h, without the second chances that they
// give. Where they use a quantity that is dear to find, this takes a bound that makes the test
// stricter.
#pragma once

#include "lanes/dual.h"

namespace wolfe::lockstep {

class Check {
 public:
  Vector gradient;  // of the Lagrangian
  Pack objective{}, primal_residual{}, dual_residual{};

  Check(const Program& program, const DualMethod& method, const Tolerances& tol, Workspace& ws)
      : gradient(ws.span<Pack>(program.n)),
        program_(program),
        method_(method),
        tol_(tol),
        unrefined_(tol.unrefined()),
        sizes_(ws.span<Pack>(program.n)),
        terms_(ws.span<Pack>(program.n)),
        rows_(ws.span<int>(program.constraints)) {}

  // The lanes in which the method's point is optimal.
  [[gnu::noinline, gnu::flatten]] Mask verify(bool refined) {
    const Tolerances& tol = refined ? tol_ : unrefined_;
    program_.complete(method_.values);
    Mask optimal = measure_variables(tol);
    measure_cost();
    optimal &= measure_rows(tol);
    for (int j = 0; j < gradient.size; ++j) {
      optimal &= (abs(gradient[j]) <= tol.check * terms_[j]) & (terms_[j] < infinity);
    }
    dual_residual = largest(gradient.size, [&](int j) { return gradient[j]; });
    const Vector multipliers = method_.multipliers();
    const Pack pull = program_.size_of_gradient(program_.q) + largest(multipliers.size, [&](int s) {
                        return where(method_.members()[s].factor != 0, multipliers[s]);
                      });
    return optimal & is_near(pull) & is_determined(pull) & ~may_rest_on_round_off();
  }

 private:
  // A product, and the sum of the magnitudes of its terms.
  struct Measured {
    Pack value, terms;
  };

  const Program& program_;
  const DualMethod& method_;
  const Tolerances& tol_;
  Tolerances unrefined_;
  Vector sizes_, terms_;  // of the entries of x and of the gradient
  Span<int> rows_;
  Pack reach_{}, xPx_{};

  [[nodiscard]] Measured times_x(Vector row) const {
    const Vector x = method_.x, sizes = sizes_;
    Measured result{};
    for (int j = 0; j < x.size; ++j) {
      result.value += row[j] * x[j];
      result.terms += abs(row[j]) * sizes[j];
    }
    return result;
  }

  // Feasibility and complementarity. A side so large that it may stand for none must not be active.
  [[nodiscard]] Mask meets_sides(int c, Pack allowed) const {
    const Pack r = method_.values[c], w = method_.w[c];
    const Pack lower = program_.lower[c], upper = program_.upper[c];
    const Pack over = r - upper, under = lower - r;
    return (lower <= upper) & (over <= allowed) & (under <= allowed) &
           ((w <= 0) | (over >= -allowed)) & ((w >= 0) | (under >= -allowed)) &
           ((w == 0) | (abs(r) < no_side / 2));
  }

  Mask measure_variables(const Tolerances& tol) {
    const Vector x = method_.x;
    const Pack farthest = largest(x.size, [&](int j) { return x[j]; });
    const Pack steepest = largest(x.size, [&](int j) { return program_.q[j]; });
    Mask valid = ((farthest == 0) | (is_moderate(farthest) & (farthest < no_side))) &
                 ((steepest == 0) | is_moderate(steepest));
    reach_ = program_.size_of_point(x);
    const Pack floor =
        min(tol.entry_floor * reach_, tol.entry_floor_cap / tol.check * program_.one);
    for (int j = 0; j < x.size; ++j) {
      sizes_[j] = abs(x[j]) + min(floor * program_.unit[j], farthest);
      valid &= meets_sides(j, Pack{});
    }
    return valid;
  }

  void measure_cost() {
    Pack cost{}, quadratic{};
    for (int j = 0; j < gradient.size; ++j) {
      const auto [value, terms] = times_x(program_.P[j]);
      const Pack x = method_.x[j], q = program_.q[j], w = method_.w[j];
      quadratic += x * value;
      cost += x * (value / 2 + q);
      gradient[j] = value + q + w;
      terms_[j] = terms + abs(q) + abs(w);
    }
    objective = cost;
    xPx_ = quadratic;
  }

  // A row that is between its sides and has no multiplier needs no further look.
  Mask measure_rows(const Tolerances& tol) {
    const Vector r = method_.values, w = method_.w, lower = program_.lower, upper = program_.upper;
    const Vector sums = gradient, terms = terms_;
    const Span<int> rows = rows_;
    int count = 0;
    for (int c = sums.size; c < r.size; ++c) {
      rows[count] = c;
      count += any(~((lower[c] <= r[c]) & (r[c] <= upper[c]) & (w[c] == 0))) ? 1 : 0;
    }
    Mask valid = ~Mask{};
    Pack violation{};
    for (const int c : rows.first(count)) {
      const Vector row = program_.C[c];
      const Pack multiplier = w[c], penalty = program_.penalty[c];
      valid &= meets_sides(c, tol.check * times_x(row).terms) & (abs(multiplier) <= penalty);
      violation = max(where(penalty == infinity, max(r[c] - upper[c], lower[c] - r[c])), violation);
      for (int j = 0; j < sums.size; ++j) {
        sums[j] += row[j] * multiplier;
        terms[j] += abs(row[j]) * abs(multiplier);
      }
    }
    primal_residual = violation;
    return valid;
  }

  // Whether x is small, or else meets the rows on the scale of their sides, and is at no far side
  // that the cost does not push it against.
  [[nodiscard]] Mask is_near(Pack pull) const {
    const Mask is_small = reach_ <= 30 * program_.one;
    if (!any(~is_small)) return is_small;
    // The norm of a row is at most this multiple of the unit that model/scaling.h gives it.
    const double root = std::sqrt(program_.n), spread = 2.1 * root;
    const Pack blur = tol_.eps * root * reach_, finest = program_.one / spread;
    Mask near = ~Mask{};
    for (int c = program_.n; c < program_.constraints; ++c) {
      const auto is_met = [&, scale = program_.inverse_norms[c]](Pack excess, Pack side) {
        return excess * scale + blur <=
               side_allowance * tol_.check * max(abs(side) * scale, finest);
      };
      const Pack r = method_.values[c], lower = program_.lower[c], upper = program_.upper[c];
      near &= is_met(r - upper, upper) & is_met(lower - r, lower);
    }
    for (int s = program_.equalities; s < method_.members().size; ++s) {
      const Inequality& member = method_.members()[s];
      near &= (method_.multipliers()[s] > 2 * spread * tol_.check * pull) |
              (member.factor * member.side < far_bound / 4 * finest);
    }
    return is_small | near;
  }

  // Whether the error in the gradient moves x by no more than a small share. An x of zero is
  // measured against the least that the cost asks for. The factor on that covers the curvature of
  // the active constraints, which is at least 1 / (4 n^2 amplification).
  [[nodiscard]] Mask is_determined(Pack pull) const {
    const Pack error = epsilon * (2 * reach_ + pull) + program_.size_of_gradient(gradient);
    const Pack shift = error * program_.amplification;
    const Mask by_reach = shift <= tol_.accuracy() * reach_;
    if (!any(~by_reach)) return by_reach;
    Pack least = pull;
    for (int j = 0; j < program_.n; ++j) {
      least = select(program_.q[j] != 0, min(abs(program_.q[j] * program_.unit[j]), least), least);
    }
    const Mask has_cost = program_.size_of_gradient(program_.q) > 0;
    return by_reach |
           (has_cost & (shift * (16.0 * program_.n * program_.n) <= tol_.accuracy() * least / 100));
  }

  // Whether all that stops x from going further may be curvature of the size of round-off.
  [[nodiscard]] Mask may_rest_on_round_off() const {
    const Mask is_flat = program_.amplification * tol_.noise > 1e-3;
    if (!any(is_flat)) return is_flat;
    Pack terms{};
    for (int j = 0; j < program_.n; ++j) terms += abs(method_.x[j]) * terms_[j];
    return is_flat & ~(xPx_ > tol_.noise * terms);
  }
};

}  // namespace wolfe::lockstep
