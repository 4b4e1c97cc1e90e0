// Wolfe's long form: parametric pivoting, which follows the optimum while the problem changes with
// one parameter t. It is Lemke's method when t is the one artificial variable.
//
// Invariant: the basis is optimal at the present t. Each turn does this:
//
//   1. The basic point is found as a linear function of t, from the data, by a refined solve.
//   2. The next breakpoint is the first t at which an output reaches the end of its interval.
//   3. That constraint, the mover, takes one step along its staircase. With curvature, that is a
//      single pivot. Without, it moves at constant t until the ratio test finds a constraint that
//      blocks it, and the two are exchanged. If none does, it has found a ray.
//
// A path lets the cost change with t. The fallback widens the interval of every output of the
// starting basis by a different multiple of -t, so that this basis is optimal far below zero, and
// follows the optimum up to zero. This perturbation breaks every tie, which excludes cycling.
#pragma once

#include "forms/segment.h"
#include "pivot/rebuild.h"

namespace wolfe {

enum class Outcome : int8_t {
  running,
  arrived,
  primal_ray,
  dual_ray,
  stale,  // the tableau must be rebuilt
  out_of_pivots,
  out_of_slots,
};

class LongForm : public Parametric {
 public:
  Point base, slope;  // the last segment is base + t * slope
  Point ray;

  LongForm(const Program& program, Course course, const Tableau& start, double first_t, int spent,
           const Tolerances& tol, Workspace& ws)
      : Parametric(program, course, start, first_t, spent, tol, ws),
        base(program.origin(ws)),
        slope(program.origin(ws)),
        ray(program.origin(ws)),
        wanted_(ws.copy_of(start.basis)),
        end_of_own_memory_(ws.mark()),
        fresh_at_(spent) {}

  // Goes to the next breakpoint, and pivots there.
  Outcome turn(int most_pivots) {
    const Scope scope(ws_);
    const Segment segment = present_segment();
    const Breakpoint next = next_breakpoint(segment);
    copy(segment.base.point, base);
    copy(segment.slope.point, slope);
    const double size = largest(segment.base.outputs) + largest(program_.q);
    const double error = segment.base.error == 0 ? 0 : segment.base.error / size;
    if (next.mover == none) {
      if (is_stale(error)) return Outcome::stale;
      t = course_.end;
      return Outcome::arrived;
    }
    const Edge edge = edge_of(next, segment);
    copy(edge.response.point, ray);
    if (is_stale(max(edge.error, error))) return Outcome::stale;
    t = min(next.t, course_.end);
    if (pivots >= most_pivots) return Outcome::out_of_pivots;

    const auto [blocked_at, blocker] = ratio_test(segment, edge);
    const double across = length_of_next_step(next);
    const bool endless = blocked_at == infinity && across == infinity;
    const bool slight =
        next.violation <= max(tol_.noise * edge.terms, 5 * segment.room[next.mover]);
    const double curvature = curvature_of(edge, endless, slight);
    if (curvature == 0 && endless && !slight) {
      return is_active(tableau.basis[next.mover]) ? Outcome::primal_ray : Outcome::dual_ray;
    }
    if ((curvature == 0 && endless) || is_round_off(next, edge, curvature)) {
      waived_[next.mover] = true;
      return Outcome::running;
    }
    const bool is_flat =
        curvature == 0 || is_unseen(curvature * min(blocked_at, across), next, edge);
    move(next, edge, is_flat ? 0 : curvature, is_flat && blocked_at < across ? blocker : none);
    return tableau.folded > 0 ? Outcome::out_of_slots : Outcome::running;
  }

  // Rebuilds a stale tableau. Returns whether the new one has the same basis, and can go on.
  bool refresh(const Matrix& store, Thresholds least) {
    if (pivots == fresh_at_) return false;
    copy(tableau.basis, wanted_);
    ws_.rewind(end_of_own_memory_);
    tableau = rebuild(program_, wanted_, store, least, ws_);
    fresh_error_ = -1;
    fresh_at_ = pivots;
    return std::equal(wanted_.begin(), wanted_.end(), tableau.basis.begin());
  }

 private:
  // The mover's column: what follows a unit move of its input.
  struct Edge {
    Response response;
    double bend, bend_terms;  // the curvature from P, and the size of its terms
    double spring;            // the curvature from compliant rows
    Vector speed;             // of the outputs of the other kind, zero where it is round-off
    double terms;             // of the mover's violation
    double error;
  };

  Basis wanted_;
  size_t end_of_own_memory_;
  int fresh_at_;             // the pivot at which the tableau was built
  double fresh_error_ = -1;  // and the error that it had then

  [[nodiscard]] bool is_round_off(const Breakpoint& next, const Edge& edge,
                                  double curvature) const {
    return is_exacting_fit() && is_active(tableau.basis[next.mover]) &&
           next.violation <= 2 * (curvature > 0 ? epsilon : tol_.eps) * edge.terms;
  }

  // Whether curvature changes a multiplier by mere round-off before the mover is stopped. A pivot
  // on it would leave a nearly singular basis.
  [[nodiscard]] bool is_unseen(double change, const Breakpoint& next, const Edge& edge) const {
    return is_active(tableau.basis[next.mover]) &&
           change <= min(round_off * edge.terms, next.violation / 2);
  }

  bool is_stale(double error) {
    if (fresh_error_ < 0) fresh_error_ = error;
    return !(error <= max(16 * fresh_error_, tol_.stale));
  }

  Edge edge_of(const Breakpoint& next, const Segment& segment) {
    const Vector unit = ws_.zeros(waived_.size);
    unit[next.mover] = next.direction;
    const Response response = respond(program_, tableau, ws_.zeros(program_.q.size), unit, ws_);
    const Vector x = response.point.x, w = response.point.w;
    const Vector sizes = ws_.vector(x.size, [&](int j) { return abs(x.pack(j)); });
    const double longest = largest(x), length = max(longest, largest(w));
    const double smallest = max(tol_.pivot * length, 2 * response.doubt);

    // The curvature is x'Px, in which an error in x shows only squared when it should be zero.
    const Measured product = {.value = ws_.vector(x.size), .terms = ws_.vector(x.size)};
    combine(product, program_.matrices.curvature(), x, sizes);
    const double bend = dot(x, product.value);
    // An error along a flat direction shows less still. Then the mover's own output confirms it.
    const bool confirmed = abs(bend - abs(response.outputs[next.mover])) < bend / 4;
    const double floor = confirmed ? tol_.pivot * length : smallest;

    const Vector speed = ws_.zeros(w.size);
    for (int c = 0; c < w.size; ++c) {
      const bool is_other_kind =
          is_active(tableau.basis[c]) != is_active(tableau.basis[next.mover]);
      if (is_other_kind && abs(response.outputs[c]) > smallest) speed[c] = response.outputs[c];
    }
    const auto spring = [&](int c) {
      return where(abs(w.pack(c)) > smallest, program_.compliances(c) * w.pack(c) * w.pack(c));
    };
    const auto of_values = [&](int c) {
      return abs(w.pack(c)) * segment.sizes.values.terms.pack(c);
    };
    const double slack = is_exacting_fit() ? 0 : dot(sizes, segment.sizes.slack);
    return {.response = response,
            .bend = bend > floor * floor && longest > smallest ? bend : 0,
            .bend_terms = dot(sizes, product.terms),
            .spring = sum(w.size, spring),
            .speed = speed,
            .terms = dot(sizes, segment.sizes.gradient.terms) + slack + sum(w.size, of_values),
            .error = response.error / length};
  }

  // Round-off in the data must not end a ray, but elsewhere it is the best that is known.
  [[nodiscard]] double curvature_of(const Edge& edge, bool endless, bool slight) const {
    double share = tol_.curvature;
    if (endless) share = slight ? max(tol_.noise / 64, share) : tol_.noise;
    return (edge.bend > share * edge.bend_terms ? edge.bend : 0) + edge.spring;
  }

  // Of the constraints that block within round-off of the first, the largest pivot (Harris).
  [[nodiscard]] std::pair<double, int> ratio_test(const Segment& segment, const Edge& edge) const {
    const auto distance = [&](int c) {
      return max((edge.speed[c] > 0 ? segment.above : segment.below)[c].at(t), 0.0);
    };
    double first = infinity;
    for (int c = 0; c < edge.speed.size; ++c) {
      if (edge.speed[c] != 0)
        first = min((distance(c) + segment.room[c]) / abs(edge.speed[c]), first);
    }
    Best blocker;
    for (int c = 0; c < edge.speed.size; ++c) {
      const double speed = abs(edge.speed[c]);
      if (speed > blocker.score && distance(c) / speed <= first) blocker = {speed, c};
    }
    return {first, blocker.index};
  }

  // How far the mover can go before it reaches the other end of its next step.
  [[nodiscard]] double length_of_next_step(const Breakpoint& next) const {
    const int c = next.mover, state = tableau.basis[c] + next.direction;
    if (tableau.basis[c] == temporarily_fixed) {
      return next.direction > 0 ? program_.upper[c] : -program_.lower[c];
    }
    const auto [low, high] = program_.interval(c, state);
    return max(high - low + t * (drift(c, state + 1) - drift(c, state - 1)), 0.0);
  }

  // A temporarily fixed variable leaves through a widened end, as if from the opposite bound.
  State leave_state(int c, int direction) {
    if (tableau.basis[c] == temporarily_fixed) origin_[c] = static_cast<State>(-direction);
    return next_state(tableau.basis[c], direction);
  }

  // Pivots on the mover, with its blocker if it has one, or takes it across its next step.
  void move(const Breakpoint& next, const Edge& edge, double curvature, int blocker) {
    const bool dropping = is_active(tableau.basis[next.mover]);
    const State state = leave_state(next.mover, next.direction);
    ++pivots;
    if (is_exacting_fit()) std::fill(waived_.begin(), waived_.end(), false);
    if (curvature == 0 && blocker == none) {
      tableau.basis[next.mover] = next_state(state, next.direction);
      return;
    }
    // The refined column stands in for the tableau's own.
    const Column own = {next.mover, tableau.position_of(next.mover), ws_.zeros(tableau.size),
                        curvature};
    for (int p = 0; p < tableau.size; ++p) {
      const int c = tableau.member(p);
      if (c == none || (curvature == 0 && is_active(tableau.basis[c]) == dropping)) continue;
      own.entries[p] =
          (tableau.is_free[p] > 0 ? 1 : -1) * next.direction * edge.response.outputs[c];
    }
    if (blocker == none) {
      tableau.pivot(own, state);
      return;
    }
    Column other = tableau.column(blocker, ws_.vector(tableau.size));
    other.curvature = max(other.curvature, 0.0);
    const State other_state = leave_state(blocker, edge.speed[blocker] > 0 ? 1 : -1);
    const double rate = next.direction * edge.speed[blocker];
    if (dropping) {
      tableau.exchange(other, other_state, own, state, rate);
    } else {
      tableau.exchange(own, state, other, other_state, -rate);
    }
  }
};

}  // namespace wolfe
