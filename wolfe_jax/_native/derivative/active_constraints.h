// The constraints that a derivative must treat as active.
//
// The solution moves within the critical cone: constraints with a multiplier stay as they are, and
// the other tight ones may only loosen. At a degenerate point, such as the tip of a friction
// pyramid, some of those cannot, and are implicit equalities of the cone. Fixing them as well as
// the basis gives the derivative wherever there is one.
#pragma once

#include <tuple>

#include "model/coordinates.h"

namespace wolfe {

// Roles, which are negated at a lower side. They are those of _jobs.py.
constexpr State role_active = 1, role_beyond = 2, role_redundant = 3, role_beyond_both = 4;

struct Tight {
  State side = 0;     // at which the constraint is tight, or 0
  State blocked = 0;  // the way in which it may not move; 0 if it may not move at all
  bool in_basis = false;
  double penalty = 0;  // infinite if it is hard, and zero if it has only a quadratic one
};

// Gives each tight constraint that cannot loosen a `blocked` of 0. This is the dual simplex method
// with Bland's rule, in search of a direction that loosens each by at least one.
inline void find_implicit_equalities(Span<Tight> tight, Coordinates table) {
  const auto is_weak = [&](int c) { return tight[c].blocked != 0; };
  int count = 0;
  for (int c = 0; c < tight.size; ++c) {
    if (tight[c].side != 0 && !is_weak(c)) table.fix(c);
  }
  for (int c = 0; c < tight.size; ++c) {
    if (!is_weak(c)) continue;
    ++count;
    const int j = table.pivot_for(c, [&](int i) { return !is_weak(table.owners[i]); });
    if (j != none) table.exchange(j, c);
  }
  const auto loosening = [&](int j, int c) {
    return table.is_real(j, c) ? table[j][c] * tight[c].blocked * tight[table.owners[j]].blocked
                               : 0;
  };
  const auto is_too_tight = [&](int c) {
    double total = 0;
    for (int j = 0; j < table.free; ++j) total += loosening(j, c);
    return total < 0.999;
  };
  for (int pivots = 0; pivots < 100 + 20 * count; ++pivots) {
    int c = 0, helper = none;
    while (c < tight.size && !(is_weak(c) && is_too_tight(c))) ++c;
    if (c == tight.size) return;
    for (int j = 0; j < table.free; ++j) {
      if (loosening(j, c) > 0 && (helper == none || table.owners[j] < table.owners[helper]))
        helper = j;
    }
    if (helper != none) {
      table.exchange(helper, c);
      continue;
    }
    for (int j = table.free - 1; j >= 0; --j) {
      if (loosening(j, c) == 0) continue;
      tight[table.owners[j]].blocked = 0;
      table.fix_coordinate(j);
    }
    tight[c].blocked = 0;
  }
}

// Each constraint's value, and how near to a side that must be for it to count as tight.
//
// A variable that should be zero may be round-off of the largest. But a slack that is a fair share
// of the constraint's own side, or if that is zero of the smallest, is real.
inline Measured values_and_allowances(const Problem& problem, const Matrices& matrices,
                                      Vector given, const Tolerances& tol, Workspace& ws) {
  const Vector unit = matrices.unit;
  const Vector x =
      ws.vector(problem.n, [&](int j) { return given.pack(j) * reciprocal(unit.pack(j)); });
  const double floor = tol.entry_floor * largest(x);
  const auto inverse = [&](Pack side, Pack own_unit) {
    return where(abs(side) > tol.eps * floor * own_unit, own_unit / abs(side));
  };
  const double smallest = 1 / largest(unit.size, [&](int c) {
                            return max(inverse(problem.lower.pack(c), unit.pack(c)),
                                       inverse(problem.upper.pack(c), unit.pack(c)));
                          });
  const double error = clip(real_slack * smallest, tol.noise * floor, tol.check * floor);
  const Vector blurs = matrices.values(x, ws.filled(x.size, error), ws).terms;
  const Measured values =
      matrices.values(x, ws.vector(x.size, [&](int j) { return abs(x.pack(j)); }), ws);
  for (int c = 0; c < unit.size; c += lanes) {
    const Pack lower = problem.lower.pack(c), upper = problem.upper.pack(c);
    const Pack value = values.value.pack(c) *= unit.pack(c), blur = blurs.pack(c) * unit.pack(c);
    const Pack side = abs(abs(upper - value) < abs(value - lower) ? upper : lower);
    const Mask is_inside =
        problem.penalty || problem.weight ? ~Mask{} : (lower < value) & (value < upper);
    values.terms.pack(c) = tol.check * values.terms.pack(c) * unit.pack(c) +
                           ((is_inside & (side > 0)) ? min(blur, tol.significant() * side) : blur);
  }
  return values;
}

class ActiveSet {
 public:
  Span<State> roles;

  // `problem` has the solution's basis as its warm start.
  ActiveSet(const Problem& problem, const Matrices& matrices, Point solution, bool implicit_only,
            const Tolerances& tol, Workspace& ws)
      : roles(ws.span(problem.constraints(), inactive)),
        problem_(problem),
        implicit_only_(implicit_only),
        tight_(ws.span(problem.constraints(), Tight{})) {
    const Vector unit = matrices.unit;
    const Measured values = values_and_allowances(problem, matrices, solution.x, tol, ws);
    int spare = 0, hard = 0;
    for (int c = 0; c < roles.size; ++c) {
      classify(c, values.value[c], values.terms[c], solution.w[c]);
      spare += tight_[c].side != 0 && (!tight_[c].in_basis || tight_[c].penalty == 0) ? 1 : 0;
      hard += tight_[c].in_basis && tight_[c].penalty == infinity ? 1 : 0;
    }
    if (spare == 0 || (hard >= problem.n && !implicit_only)) return;
    const size_t mark = ws.mark();
    find_implicit_equalities(tight_, Coordinates(matrices, tol, ws));
    ws.rewind(mark);
    choose_independent(Coordinates(matrices, tol, ws), unit, ws);
  }

 private:
  const Problem& problem_;
  bool implicit_only_;
  Span<Tight> tight_;

  static State sign(double v) { return static_cast<State>(v > 0 ? 1 : v < 0 ? -1 : 0); }

  // The basis has the sides of such a row swapped. At one side it is still beyond the other.
  void classify_crossed(int c, double value, double allowed, State code, double penalty) {
    const double lower = problem_.lower[c], upper = problem_.upper[c];
    const bool in_basis = penalty > 0 && is_active(code);
    const int touched = abs(value - upper) <= allowed ? 1 : abs(value - lower) <= allowed ? -1 : 0;
    const int side = in_basis ? -sign(code) : touched;
    State outside = sign(code);
    if (penalty == 0) outside = sign(touched != 0 ? -touched : value - clip(value, upper, lower));
    roles[c] = static_cast<State>(in_basis       ? side
                                  : outside == 0 ? role_beyond_both
                                                 : role_beyond * outside);
    tight_[c] = {.side = static_cast<State>(side),
                 .blocked = static_cast<State>(in_basis       ? 0
                                               : outside == 0 ? -side
                                                              : side),
                 .in_basis = in_basis,
                 .penalty = penalty};
  }

  // Gives the constraint the role that the basis says, and notes whether it is tight.
  void classify(int c, double value, double allowed, double w) {
    const double lower = problem_.lower[c], upper = problem_.upper[c];
    const bool is_hard = problem_.is_hard(c);
    const double penalty = is_hard ? infinity : problem_.penalty ? problem_.penalty[c] : 0;
    const bool is_quadratic = penalty == 0,
               is_idle = is_quadratic && !(problem_.weight && problem_.weight[c] > 0);
    const State code =
        problem_.warm_start[c] == temporarily_fixed ? inactive : problem_.warm_start[c];
    if (implicit_only_ && !is_hard) return;
    if (lower > upper) return classify_crossed(c, value, allowed, code, penalty);
    // Sides that coincide may be in the basis under either name. The multiplier says which binds.
    State side = lower == upper && w != 0 ? sign(w) : sign(code);
    if (side == 0) side = sign(value >= upper - allowed ? 1 : value <= lower + allowed ? -1 : 0);
    if (side == 0) return;
    const bool is_met = abs(value - (side > 0 ? upper : lower)) <= allowed;
    const bool is_beyond = is_quadratic ? code != 0 || !is_met || lower == upper : abs(code) == 2;
    const bool in_basis = !is_beyond && code != 0;
    if (!implicit_only_)
      roles[c] = static_cast<State>(is_beyond ? role_beyond * side : in_basis ? side : 0);
    if (is_idle || (is_quadratic && lower == upper) || !(is_met || in_basis)) return;
    const bool has_multiplier = lower == upper || (w != 0 && !is_quadratic && !implicit_only_);
    tight_[c] = {.side = side,
                 .blocked = static_cast<State>(!is_quadratic && abs(w) >= penalty ? -side
                                               : has_multiplier                   ? 0
                                                                                  : side),
                 .in_basis = in_basis || (is_quadratic && is_beyond),
                 .penalty = penalty};
  }

  // Of dependent constraints, the one that a change cannot overpower must be the one that is fixed.
  // That is a hard one, or else the one whose multiplier has the widest range of forces.
  [[nodiscard]] auto precedence(int c, Vector sizes) const {
    const bool is_equality = problem_.lower[c] == problem_.upper[c], in_basis = tight_[c].in_basis;
    return std::tuple(tight_[c].penalty * (is_equality ? 2 : 1) * sizes[c],
                      implicit_only_ ? is_equality : in_basis,
                      implicit_only_ ? in_basis : is_equality, -c);
  }

  void choose_independent(Coordinates table, Vector unit, Workspace& ws) {
    const Span<int> order = ws.span<int>(roles.size);
    int count = 0;
    for (int c = 0; c < roles.size; ++c) {
      const Tight own = tight_[c];
      if (own.side != 0 && (own.blocked == 0 || (own.in_basis && !implicit_only_)))
        order[count++] = c;
    }
    const Vector sizes = ws.filled(roles.size, 1);
    const auto sort_from = [&](int first) {
      std::sort(order.data + first, order.data + count,
                [&](int a, int b) { return precedence(a, sizes) > precedence(b, sizes); });
    };
    sort_from(0);
    for (int i = 0, hard = 0; i < count; ++i) {
      if (tight_[order[i]].penalty == infinity) ++hard;
      if (i == hard) {  // the first soft one
        assign(sizes, [&](int c) {
          Pack size{};
          for (int j = 0; j < table.free; ++j) size = max(abs(table[j].pack(c)), size);
          return size * unit.pack(c);
        });
        sort_from(i);
      }
      const int c = order[i];
      const Tight own = tight_[c];
      const bool is_independent = table.fix(c), is_crossed = problem_.lower[c] > problem_.upper[c];
      if (implicit_only_ && problem_.lower[c] == problem_.upper[c]) continue;
      // The basis vouches for its hard constraints, and a crossed row is beyond a side anyway.
      const bool keeps_role = own.in_basis ? own.penalty == infinity : is_crossed;
      if (!is_independent && !implicit_only_ && keeps_role) continue;
      const bool is_fixed = is_independent && own.penalty > 0;
      const State role = is_fixed ? role_active : is_independent ? role_beyond : role_redundant;
      roles[c] = static_cast<State>(is_crossed && !is_fixed ? role_beyond_both : own.side * role);
    }
  }
};

}  // namespace wolfe
