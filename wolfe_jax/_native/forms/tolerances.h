// The thresholds of paths and priorities. All are relative, and apply to the equilibrated problem.
#pragma once

#include "model/tolerances.h"

namespace wolfe {

// A multiplier may have the wrong sign by this share of its terms. It is far below what the check
// allows of float32 data, since with slight curvature such a multiplier still moves x far.
constexpr double multiplier_error = 1e-10;
// A path may be restarted this often. Each restart that gets no further looks this share as far
// ahead as the one before, and the last of these looks ahead by the round-off in t.
constexpr int most_restarts = 64, most_failures = 15;
constexpr double look_ahead = 1.0 / 16;

// A smaller entry of a column, as a share of the largest, is the rounding of dependent rows.
inline double least_coupling(const Tolerances& tol) { return max(least_pivot, 2 * tol.noise); }

// The turns after which the long form is restarted, which ends a cycle and renews the tableau.
inline int most_turns(int constraints) { return 100 + 4 * constraints; }

// A level's solve may not resolve what a row adds to the others if that is below this share of the
// level's largest row.
constexpr double weak_row = 1e-2;

}  // namespace wolfe
