// The constraints that a derivative must treat as active.
//
// The solution moves within the critical cone: constraints with a multiplier stay as they are, and
// the other tight ones may only loosen. At a degenerate point, such as the tip of a friction
// pyramid, some of those cannot, and are implicit equalities of the cone. Holding them as well as
// the basis gives the derivative wherever there is one.
#pragma once

#include "coordinates.h"

namespace wolfe {

// Roles, which are negated at a lower side. They are those of _jobs.py.
constexpr State role_active = 1, role_beyond = 2, role_redundant = 3, role_beyond_both = 4;

struct Tight {
  State side = 0;    // at which the constraint is tight, or 0
  State facing = 0;  // the way in which it may not move; 0 if it may not move at all
  bool in_basis = false, is_spring = false;
};

// Gives each tight constraint that cannot loosen a `facing` of 0. This is the dual simplex method
// with Bland's rule, in search of a direction that loosens each by at least one.
inline void find_implicit_equalities(Span<Tight> tight, Coordinates table) {
  const auto is_weak = [&](int c) { return tight[c].facing != 0; };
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
    return table.is_real(j, c) ? table[j][c] * tight[c].facing * tight[table.owners[j]].facing : 0;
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
      tight[table.owners[j]].facing = 0;
      table.fix_coordinate(j);
    }
    tight[c].facing = 0;
  }
}

class ActiveSet {
 public:
  Span<State> roles;

  // `problem` has no cost, and has the solution's basis as its warm start.
  ActiveSet(const Problem& problem, const Matrices& matrices, Point solution, bool implicit_only,
            const Tolerances& tol, Workspace& ws)
      : roles(ws.span(problem.constraints(), inactive)),
        problem_(problem),
        implicit_only_(implicit_only),
        tight_(ws.span(problem.constraints(), Tight{})) {
    const Vector unit = matrices.unit;
    const Vector x = ws.vector(problem.n, [&](int j) { return solution.x.pack(j) / unit.pack(j); });
    const double floor = tol.entry_floor * largest(x);
    const Measured values =
        matrices.values(x, ws.vector(x.size, [&](int j) { return abs(x.pack(j)) + floor; }), ws);
    int spare = 0, held = 0;
    for (int c = 0; c < roles.size; ++c) {
      classify(c, values.value[c] * unit[c], tol.check * values.terms[c] * unit[c], solution.w[c]);
      spare += tight_[c].side != 0 && !tight_[c].in_basis ? 1 : 0;
      held += tight_[c].in_basis && !tight_[c].is_spring ? 1 : 0;
    }
    if (spare == 0 || (held >= problem.n && !implicit_only)) return;
    const size_t mark = ws.mark();
    find_implicit_equalities(tight_, Coordinates(matrices, tol, ws));
    ws.rewind(mark);
    choose_independent(Coordinates(matrices, tol, ws));
  }

 private:
  const Problem& problem_;
  bool implicit_only_;
  Span<Tight> tight_;

  // Gives the constraint the role that the basis says, and notes whether it is tight.
  void classify(int c, double value, double allowed, double w) {
    const double lower = problem_.lower[c], upper = problem_.upper[c];
    const bool is_hard = problem_.is_hard(c);
    const double penalty = is_hard ? infinity : problem_.penalty ? problem_.penalty[c] : 0;
    const bool is_spring = penalty == 0,
               is_idle = is_spring && !(problem_.weight && problem_.weight[c] > 0);
    const State code =
        problem_.warm_start[c] == temporarily_fixed ? inactive : problem_.warm_start[c];
    const auto sign = [](double v) { return static_cast<State>(v > 0 ? 1 : v < 0 ? -1 : 0); };
    if (implicit_only_ && !is_hard) return;
    if (lower > upper) {
      const bool at_kink = !is_spring && is_active(code);
      const State side = sign(is_spring ? value - clip(value, upper, lower) : code);
      roles[c] = static_cast<State>(at_kink     ? -side
                                    : side == 0 ? role_beyond_both
                                                : role_beyond * side);
      if (at_kink) tight_[c] = {.side = roles[c], .in_basis = true};
      return;
    }
    // Sides that coincide may be in the basis under either name. The multiplier says which binds.
    State side = lower == upper && w != 0 ? sign(w) : sign(code);
    if (side == 0) side = sign(value >= upper - allowed ? 1 : value <= lower + allowed ? -1 : 0);
    if (side == 0) return;
    const bool is_met = abs(value - (side > 0 ? upper : lower)) <= allowed;
    const bool is_beyond = is_spring ? code != 0 || !is_met || lower == upper : abs(code) == 2;
    const bool in_basis = !is_beyond && code != 0;
    if (!implicit_only_)
      roles[c] = static_cast<State>(is_beyond ? role_beyond * side : in_basis ? side : 0);
    if (is_idle || (is_spring && lower == upper) || !(is_met || in_basis)) return;
    const bool is_pressed = lower == upper || (w != 0 && !is_spring && !implicit_only_);
    tight_[c] = {.side = side,
                 .facing = static_cast<State>(!is_spring && abs(w) >= penalty ? -side
                                              : is_pressed                    ? 0
                                                                              : side),
                 .in_basis = in_basis || (is_spring && is_beyond),
                 .is_spring = is_spring};
  }

  // The order in which tight constraints are made active, or `none` for those that are not.
  [[nodiscard]] int precedence(int c) const {
    const Tight own = tight_[c];
    const bool is_equality = problem_.lower[c] == problem_.upper[c];
    if (own.side == 0 || (own.facing != 0 && (implicit_only_ || !own.in_basis))) return none;
    if (own.is_spring) return own.in_basis ? 3 : 4;
    if (implicit_only_ ? is_equality : own.in_basis) return 0;
    return (implicit_only_ ? own.in_basis : is_equality) ? 1 : 2;
  }

  void choose_independent(Coordinates table) {
    for (int rank = 0; rank <= 4; ++rank) {
      for (int c = 0; c < roles.size; ++c) {
        if (precedence(c) != rank) continue;
        const Tight own = tight_[c];
        const bool is_independent = table.fix(c);
        if (implicit_only_ && rank > 0) {
          roles[c] = static_cast<State>(own.side * (is_independent ? role_active : role_redundant));
        } else if (!implicit_only_ && is_independent) {
          roles[c] = static_cast<State>(own.side * (own.is_spring ? role_beyond : role_active));
        }
      }
    }
  }
};

}  // namespace wolfe
