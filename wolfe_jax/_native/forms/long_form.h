// Wolfe's long form: a parametric active-set method, which follows the optimum of the linear cost
// q + t dq as t grows.
//
// Invariant: the point is optimal at the present t, and complementary to the basis. A turn is:
//
//   1. A refined solve gives the slope of the point.
//   2. The point moves along that to the next breakpoint, where an output reaches an end of its
//      interval.
//   3. That constraint is added or dropped. If it has no curvature, the point jumps at constant t
//      until the ratio test finds a constraint that blocks it, and the two are exchanged. If none
//      does, it has found a ray.
//
// The point is carried along and never solved for, so its residuals stay at round-off however
// nearly singular a basis is.
#pragma once

#include "forms/tolerances.h"
#include "pivot/refine.h"
#include "verify/check.h"

namespace wolfe {

struct Breakpoint {
  double length;  // the step in t
  int constraint = none, direction = 0;
};

// Sums that cancel become zero, which keeps ties exact and lets a point reach the origin.
inline void move_along(Point point, Point direction, double length) {
  for (const auto& [v, rate] : {std::pair{point.x, direction.x}, {point.w, direction.w}}) {
    for (int i = 0; i < v.size; i += lanes) {
      const Pack moved = v.pack(i) + length * rate.pack(i);
      v.pack(i) = where(~(abs(moved) <= elimination_error * abs(v.pack(i))), moved);
    }
  }
}

class LongForm {
 public:
  Tableau tableau;
  Point point;
  double t;

  // `rounding` is the share of its diagonal that was added to an indefinite P.
  LongForm(const Program& program, Vector dq, double t_max, double rounding, const Tableau& start,
           Point first, double first_t, const Tolerances& tol, Workspace& ws)
      : tableau(start),
        point(first),
        t(first_t),
        program_(program),
        dq_(dq),
        t_max_(t_max),
        rounding_(rounding),
        tol_(tol),
        ws_(ws),
        waived_(ws.span(start.basis.size, false)) {}

  // The terms of the linear cost may cancel, so they are measured apart.
  [[nodiscard]] Vector cost_terms(double when) const {
    return ws_.vector(dq_.size,
                      [&](int j) { return abs(program_.q.pack(j)) + when * abs(dq_.pack(j)); });
  }

  // At a vertex only the multipliers move, and what the solve gives for x is round-off.
  Point slope() {
    const Point slope = respond(program_, tableau, dq_, ws_.zeros(waived_.size), ws_).point;
    if (largest(slope.x) <= origin_share * largest(slope.w)) fill(slope.x, 0);
    return slope;
  }

  // The first output to reach an end before t_max, and of those that tie the fastest.
  Breakpoint next_breakpoint(Point slope) {
    const Vector now = outputs(point), speeds = outputs(slope), least = allowances(slope, dq_);
    Breakpoint first = {.length = t_max_ - t};
    const double last = first.length * (1 - elimination_error);
    for (int c = 0; c < now.size; ++c) {
      if (!(abs(speeds[c]) > least[c]) || waived_[c]) continue;
      const double length = distance(c, now, speeds) / abs(speeds[c]);
      if (!(length < last) || length > first.length) continue;
      if (length == first.length && abs(speeds[c]) <= abs(speeds[first.constraint])) continue;
      first = {.length = length, .constraint = c, .direction = speeds[c] > 0 ? 1 : -1};
    }
    return first;
  }

  void advance(Point slope, const Breakpoint& next) {
    move_along(point, slope, next.length);
    t = next.constraint == none ? t_max_ : min(t + next.length, t_max_);
  }

  // Changes the basis at a breakpoint. Returns false if it finds a ray of descent instead.
  bool pivot(const Breakpoint& next) {
    const int c = next.constraint;
    const bool drops = is_active(tableau.basis[c]);
    const Edge edge = edge_of(next);
    const Vector allowed = allowances(point, cost_terms(t));
    const Jump jump = ratio_test(next, edge, allowed);
    if (jump.length == infinity && (edge.curvature == 0 || (drops && edge.may_be_flat))) {
      waived_[c] = true;  // unless the cost falls along the edge, the violation is round-off
      return !drops || !descends(edge.point.x);
    }
    // A pivot on curvature that is lost in the round-off of a jump would be nearly singular.
    const bool jumps =
        edge.curvature == 0 || (jump.is_clear && edge.curvature * jump.length <= allowed[c]);
    if (jumps) move_along(point, edge.point, jump.length);
    if (jumps && jump.blocker == c) {
      tableau.basis[c] = static_cast<State>(next.direction);
    } else {
      exchange(next, edge, jumps ? jump.blocker : none);
    }
    for (const int each : {c, jumps ? jump.blocker : c}) {
      const State state = tableau.basis[each];
      if (!is_active(state)) point.w[each] = 0;
      if (is_active(state) && each < point.x.size) point.x[each] = program_.input(each, state);
    }
    std::fill(waived_.begin(), waived_.end(), false);
    return true;
  }

 private:
  // What follows a unit move of one constraint's input.
  struct Edge {
    Point point;
    Vector outputs;
    double least_speed;  // of an output, that is not round-off
    double curvature;    // zero if it is the round-off of the arithmetic
    bool may_be_flat;    // whether it may be that of the data
  };

  struct Jump {
    double length;
    int blocker;    // the moving constraint itself if it reaches its other side
    bool is_clear;  // whether the outputs that only curvature moves stay within their intervals
  };

  const Program& program_;
  Vector dq_;
  double t_max_, rounding_;
  const Tolerances& tol_;
  Workspace& ws_;
  Span<bool> waived_;  // the constraints that this basis lets cross

  Vector outputs(Point of) {
    const Vector result = program_.matrices.values(of.x, ws_);
    for (int c = 0; c < result.size; ++c) {
      if (is_active(tableau.basis[c])) result[c] = of.w[c];
    }
    return result;
  }

  // From an output to the end of its interval that it moves towards.
  [[nodiscard]] double distance(int c, Vector now, Vector speeds) const {
    const auto [low, high] = program_.interval(c, tableau.basis[c]);
    return max(speeds[c] > 0 ? high - now[c] : now[c] - low, 0.0);
  }

  // The error that each output may have: for a multiplier, in the most sensitive gradient entry.
  Vector allowances(Point at, Vector of_cost) {
    const Residuals sizes = measure(program_, at, of_cost, tol_, ws_);
    const Vector inverse = ws_.vector(at.x.size, [&](int j) {
      return 1 / (sizes.gradient.terms.pack(j) + sizes.slack.pack(j) + 1e-154);
    });
    const Vector result = program_.matrices.values(inverse, inverse, ws_).terms;
    for (int c = 0; c < result.size; ++c) {
      result[c] = is_active(tableau.basis[c]) ? multiplier_error / result[c]
                                              : tol_.check / 10 * sizes.values.terms[c];
    }
    return result;
  }

  Edge edge_of(const Breakpoint& next) {
    const Vector unit = ws_.zeros(waived_.size);
    unit[next.constraint] = next.direction;
    const Response response = respond(program_, tableau, ws_.zeros(dq_.size), unit, ws_);
    const Vector x = response.point.x;
    const Vector sizes = ws_.vector(x.size, [&](int j) { return abs(x.pack(j)); });
    const double length = max(largest(x), largest(response.point.w));
    const double least_speed = least_coupling(tol_) * length;

    // The curvature is x'Px, in which an error in x shows only squared when it should be zero.
    const Measured product = {.value = ws_.vector(x.size), .terms = ws_.vector(x.size)};
    combine(product, program_.matrices.curvature(), x, sizes);
    const double curvature = dot(x, product.value), terms = dot(sizes, product.terms);
    const double error =
        is_active(tableau.basis[next.constraint]) ? least_pivot * length : least_speed;
    return {.point = response.point,
            .outputs = response.outputs,
            .least_speed = least_speed,
            .curvature = curvature > max(round_off * terms, error * error) ? curvature : 0,
            .may_be_flat = curvature <= (tol_.noise + 2 * rounding_) * terms};
  }

  // Harris's test: of the constraints that block within round-off of the first, the largest pivot.
  Jump ratio_test(const Breakpoint& next, const Edge& edge, Vector allowed) {
    const int own = next.constraint;
    const bool drops = is_active(tableau.basis[own]);
    const Vector now = outputs(point), speeds = edge.outputs;
    double first[2] = {infinity, infinity};  // of the other kind, and of the same
    for (int c = 0; c < now.size; ++c) {
      if (c == own || !(abs(speeds[c]) > edge.least_speed)) continue;
      double& least = first[is_active(tableau.basis[c]) == drops ? 1 : 0];
      least = min((distance(c, now, speeds) + allowed[c]) / abs(speeds[c]), least);
    }
    const double value = program_.matrices.values(point.x, ws_)[own];
    const double across = next.direction * (program_.input(own, next.direction) - value);
    Jump jump = {.length = drops ? max(across, 0.0) : infinity, .blocker = own, .is_clear = true};
    double fastest = jump.length <= first[0] ? infinity : edge.least_speed;
    for (int c = 0; c < now.size; ++c) {
      if (is_active(tableau.basis[c]) == drops || !(abs(speeds[c]) > fastest)) continue;
      if (const double length = distance(c, now, speeds) / abs(speeds[c]); length <= first[0]) {
        jump = {.length = length, .blocker = c, .is_clear = true};
        fastest = abs(speeds[c]);
      }
    }
    jump.is_clear = jump.length <= first[1];
    return jump;
  }

  [[nodiscard]] bool descends(Vector ray) const {
    const Vector terms = cost_terms(t_max_);
    return sum(ray.size, [&](int j) {
             const Pack q = program_.q.pack(j) + t_max_ * dq_.pack(j);
             return ray.pack(j) * q + tol_.check / 10 * abs(ray.pack(j)) * terms.pack(j);
           }) < 0;
  }

  // Pivots on the breakpoint's constraint, together with its blocker if it has one.
  void exchange(const Breakpoint& next, const Edge& edge, int blocker) {
    const int c = next.constraint;
    const State state = next_state(tableau.basis[c], next.direction);
    // The refined column stands in for the tableau's own.
    const Column own = {c, tableau.position_of(c), ws_.zeros(tableau.size), edge.curvature};
    for (int p = 0; p < tableau.size; ++p) {
      if (const int member = tableau.member(p); member != none)
        own.entries[p] = (tableau.is_free[p] > 0 ? 1 : -1) * next.direction * edge.outputs[member];
    }
    if (blocker == none) {
      tableau.pivot(own, state);
      return;
    }
    Column other = tableau.column(blocker, ws_.vector(tableau.size));
    other.curvature = max(other.curvature, 0.0);
    const double speed = edge.outputs[blocker];
    const State other_state = next_state(tableau.basis[blocker], speed > 0 ? 1 : -1);
    if (is_active(tableau.basis[c])) {
      tableau.exchange(other, other_state, own, state, next.direction * speed);
    } else {
      tableau.exchange(own, state, other, other_state, -next.direction * speed);
    }
  }
};

}  // namespace wolfe
