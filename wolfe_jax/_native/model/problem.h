// A problem as a cost and one list of constraints, in the caller's units.
//
// Constraint c bounds a value r[c] and has a multiplier w[c]. The variables come first, padded to
// whole packs, then the rows of A and those of G. At an optimum the KKT conditions hold:
// Px + q + C'w = 0, and each pair (r, w) lies on a staircase of five steps.
//
//     state    -2            -1          0           1           2
//     input    w = -penalty  r = lower   w = 0       r = upper   w = penalty
//     output   r <= lower    w <= 0      r between   w >= 0      r >= upper
//
// A state fixes one of the pair, the input, and leaves the output to lie between the inputs of the
// neighbouring states. That is complementarity. A hard constraint has an infinite penalty and never
// reaches the outer states. A constraint in an odd state is active, and a basis is a state for
// each.
//
// A row with a quadratic penalty is a hard one with a compliance, the inverse of its weight: its
// value is Gx - compliance * w.
#pragma once

#include "simd/workspace.h"

namespace wolfe {

using State = int8_t;
using Basis = Span<State>;

constexpr State inactive = 0, at_upper = 1, at_lower = -1, above = 2, below = -2;
// A variable that is kept at zero because nothing curves along it. Its multiplier must be zero.
constexpr State temporarily_fixed = 3;

inline bool is_active(int state) { return (state & 1) != 0; }

// Calls `use(c)` for each constraint whose state differs between two bases.
template <class Use> void for_each_difference(Basis a, Basis b, Use use) {
  for_each_set(a.size, [&](int c) { return differences(a.data + c, b.data + c); }, use);
}

// One step up (1) or down (-1) the staircase.
inline State next_state(State state, int direction) {
  return state == temporarily_fixed ? inactive : static_cast<State>(state + direction);
}

// One of the caller's matrices: `rows` rows of n entries, with no padding.
struct Dense {
  const double* data = nullptr;
  int rows = 0;
};

// The rows of A, then those of G, again and again.
struct Rows {
  Dense A, G;
  int n = 0;

  const double* operator[](int i) const {
    if (i < A.rows) return A.data + static_cast<ptrdiff_t>(i) * n;
    i -= A.rows;
    while (i >= G.rows) i -= G.rows;
    return G.data + static_cast<ptrdiff_t>(i) * n;
  }
};

struct Problem {
  int n = 0;
  Dense P{}, R{}, A{}, G{};  // the cost is x'Px / 2 + q'x, or |Rx - s|^2 / 2
  int copies = 1;            // how many times the rows of G stand among the constraints
  Vector q{}, s{};
  Vector lower{}, upper{};     // for each constraint; infinite where it has no such side
  Vector penalty{}, weight{};  // of a violation and of half its square; absent if all are infinite
  Basis warm_start{};

  [[nodiscard]] int first_row() const { return padded(n); }
  [[nodiscard]] int rows() const { return A.rows + copies * G.rows; }
  [[nodiscard]] int constraints() const { return first_row() + padded(rows()); }

  [[nodiscard]] bool is_hard(int c) const {
    return (!penalty && !weight) || (penalty && penalty[c] == infinity) ||
           (weight && weight[c] == infinity);
  }

  [[nodiscard]] Problem without_cost(Workspace& ws) const {
    return {.n = n, .A = A, .G = G, .q = ws.zeros(n), .lower = lower, .upper = upper};
  }

  [[nodiscard]] Rows all_rows() const { return {.A = A, .G = G, .n = n}; }
};

struct Options {
  int max_iter = 0;
  bool with_retries = true;
  bool known_convex = false;
};

// Whether some constraint has crossed sides, or an infinite one that no value meets.
inline bool has_impossible_sides(const Problem& problem) {
  return any(problem.lower.size, [&](int c) {
    const Pack lower = problem.lower.pack(c), upper = problem.upper.pack(c);
    return (lower > upper) | (lower == infinity) | (upper == -infinity);
  });
}

}  // namespace wolfe
