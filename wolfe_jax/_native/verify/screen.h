// The statuses that need no pivot.
#pragma once

#include "model/problem.h"

namespace wolfe {

// An infinite side that no point meets is valid only for a hard inequality, which it makes
// infeasible.
inline bool has_valid_vectors(const Problem& problem) {
  const bool is_plain = all(problem.lower.size, [&](int c) {
    Mask own = (problem.lower.pack(c) < infinity) & (problem.upper.pack(c) > -infinity);
    if (problem.penalty) own &= problem.penalty.pack(c) >= 0;
    if (problem.weight) own &= problem.weight.pack(c) >= 0;
    return own;
  });
  for (int c = 0; !is_plain && c < problem.lower.size; ++c) {
    const double lower = problem.lower[c], upper = problem.upper[c];
    const bool is_in_A = c >= problem.first_row() && c < problem.first_row() + problem.A.rows;
    if (std::isnan(lower) || std::isnan(upper)) return false;
    if (problem.penalty && !(problem.penalty[c] >= 0)) return false;
    if (problem.weight && !(problem.weight[c] >= 0)) return false;
    if ((lower == infinity || upper == -infinity) && (is_in_A || !problem.is_hard(c))) return false;
  }
  return is_finite(problem.s ? problem.s : problem.q);
}

}  // namespace wolfe
