// Whether P is positive semidefinite, which elimination in any order decides stably.
#pragma once

#include "model/scaling.h"

namespace wolfe {

// Whether the Cholesky factorisation of P + diag(shift) exists. It goes a panel of rows at a time,
// so that the rows above are read once for each panel.
inline bool is_definite(const Matrices& matrices, Vector shift, Workspace& ws) {
  const Scope scope(ws);
  const int n = matrices.n;
  const Matrix U = ws.matrix(padded(n), n), factors = ws.matrix(n, lanes);
  const Vector inverses = ws.vector(n);
  for (int start = 0; start < n; start += lanes) {
    const Matrix panel = U.part(start, start, lanes), above = U.part(0, start, start);
    for (int j = 0; j < start; ++j) factors[j].pack(0) = -inverses[j] * above[j].pack(0);
    const Matrix given = matrices.P.part(start, start, lanes);
    add_products(
        panel, [given](int i, int j) { return given[i].pack(j); }, factors.corner(start, lanes),
        above);
    for (int i = 0; i < min(lanes, n - start); ++i) {
      const Vector row = panel[i];
      const double pivot = row[i] + shift[start + i];
      if (!(pivot > 0)) return false;
      inverses[start + i] = 1 / pivot;
      for (int below = i + 1; below < lanes; ++below) {
        const double factor = row[below] * inverses[start + i];
        assign(panel[below], [&](int j) { return panel[below].pack(j) - factor * row.pack(j); });
      }
    }
  }
  return true;
}

// Whether P, scaled to a diagonal near one, is definite once round-off is added to that diagonal.
inline bool is_convex(const Matrices& matrices, const Tolerances& tol, Workspace& ws) {
  const Scope scope(ws);
  const int n = matrices.n;
  const Vector unit = matrices.unit, sizes = ws.zeros(n), shift = ws.vector(n);
  for (int i = 0; i < n; ++i) {
    const Vector row = matrices.P[i];
    sizes[i] =
        largest(row.size, [&](int j) { return abs(row.pack(j)) * reciprocal(unit.pack(j)); });
    sizes[i] /= unit[i];
  }
  const double noise = tol.noise * largest(sizes);
  if (noise == 0) return true;
  for (int i = 0; i < n; ++i) {
    const Vector row = matrices.P[i];
    const double own = abs(row[i]);
    const double row_sum = sum(row.size, [&](int j) { return min(abs(row.pack(j)), splat(4)); });
    shift[i] = sizes[i] > 0 ? tol.indefiniteness(n, max(row_sum / max(own, 1.0), 1.0)) * own : 1;
    // A row that is nothing but round-off in the caller's units may have been scaled up.
    if (sizes[i] <= noise) shift[i] += n * noise * unit[i] * unit[i];
  }
  return is_definite(matrices, shift, ws);
}

// The share of its diagonal that makes up for what rounding took from a convex P.
inline double least_shift(const Matrices& matrices, const Tolerances& tol, Workspace& ws) {
  const Scope scope(ws);
  const int n = matrices.n;
  const Vector own = diagonal(matrices.P, ws), shift = ws.vector(n);
  const double harmless = tol.single ? n * round_off : harmless_indefiniteness;
  double share = 0;
  while (largest(own) > 0 && share < tol.indefiniteness(n, n)) {
    assign(shift,
           [&](int j) { return own.pack(j) > 0 ? (share + harmless) * own.pack(j) : splat(1); });
    if (is_definite(matrices, shift, ws)) break;
    share = max(2 * share, max(tol.eps / 16, harmless));
  }
  return share;
}

// P as a sum of squares, without what is only the rounding that `shift` makes up for. This is the
// Cholesky factorisation with diagonal pivoting, stopped early and multiplied out.
inline Matrix convex_part(const Matrix& P, double shift, Workspace& ws) {
  const Matrix result = ws.zeros(P.rows, P.columns);
  const Scope scope(ws);
  const Vector own = diagonal(P, ws), left = ws.copy_of(own), weights = ws.vector(P.rows);
  Matrix factor = ws.matrix(P.rows, P.columns);
  for (factor.rows = 0; factor.rows < P.rows; ++factor.rows) {
    const auto [share, p] =
        best(own.size, [&](int j) { return where(own.pack(j) > 0, left.pack(j) / own.pack(j)); });
    if (share <= 32 * shift) break;
    const Vector row = factor[factor.rows], given = P[p];
    for (int i = 0; i < factor.rows; ++i) weights[i] = -factor[i][p];
    combine(
        row, [&](int j) { return given.pack(j); }, factor.rows, weights.data,
        [&](int i) { return factor[i]; });
    const double root = std::sqrt(left[p]);
    assign(row, [&](int j) { return where(own.pack(j) > 0, row.pack(j) / root); });
    assign(left, [&](int j) { return left.pack(j) - row.pack(j) * row.pack(j); });
  }
  add_products(result, [](int, int) { return Pack{}; }, factor, factor);
  return result;
}

}  // namespace wolfe
