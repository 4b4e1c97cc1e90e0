// The cost of a problem on an affine subspace, which is what the levels of a hierarchy leave of it.
#pragma once

#include "model/scaling.h"

namespace wolfe {

// Gives `reduced` the cost at x + Z'd, as a function of d. What is only the round-off of terms that
// cancel is made zero: it would otherwise be scaled up, and send x far away.
inline void restrict_cost(const Problem& problem, Vector x, const Matrix& Z, const Tolerances& tol,
                          Problem& reduced, Workspace& ws) {
  const int n = problem.n, free = Z.rows;
  const Matrix M =
      problem.s ? padded_copy(problem.R, n, ws) : unscaled_cost(problem, ws).P.corner(n, padded(n));
  const Matrix product = ws.matrix(free, M.rows), terms = ws.matrix(free, M.rows);
  for (int j = 0; j < free; ++j) {
    multiply(product[j], M, Z[j]);
    multiply_magnitudes(terms[j], M, Z[j]);
  }
  const Vector at_x = ws.vector(M.rows);
  multiply(at_x, M, x);
  if (problem.s) {
    double* R = ws.take<double>(static_cast<size_t>(M.rows) * free);
    for (int j = 0; j < free; ++j) {
      const bool is_real = largest(product[j]) > tol.residue * largest(terms[j]);
      for (int i = 0; i < M.rows; ++i) R[ptrdiff_t{i} * free + j] = is_real ? product[j][i] : 0;
    }
    reduced.R = {.data = R, .rows = M.rows};
    reduced.s = ws.vector(M.rows, [&](int i) { return problem.s.pack(i) - at_x.pack(i); });
    return;
  }
  const Span<bool> is_curved = ws.span<bool>(free);
  for (int j = 0; j < free; ++j) {
    const auto weighted = [&](Vector v) {
      return sum(n, [&](int i) { return abs(Z[j].pack(i) * v.pack(i)); });
    };
    is_curved[j] = dot(Z[j], product[j]) > tol.residue * weighted(terms[j]);
    const double slope = dot(Z[j], problem.q) + dot(Z[j], at_x);
    const double slope_terms =
        weighted(problem.q) + sum(n, [&](int i) { return terms[j].pack(i) * abs(x.pack(i)); });
    reduced.q[j] = is_curved[j] || abs(slope) > tol.residue * slope_terms ? slope : 0;
  }
  double* P = ws.take<double>(static_cast<size_t>(free) * free);
  for (int j = 0; j < free; ++j) {
    for (int i = 0; i <= j; ++i) {
      P[ptrdiff_t{j} * free + i] = P[ptrdiff_t{i} * free + j] =
          is_curved[i] && is_curved[j] ? dot(Z[i], product[j]) : 0;
    }
  }
  reduced.P = {.data = P, .rows = free};
}

}  // namespace wolfe
