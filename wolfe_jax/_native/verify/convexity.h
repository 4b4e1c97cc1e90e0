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

enum class Convexity : int8_t { convex, but_for_negligible_rows, nonconvex };

// In the caller's units, the largest entry of each row of P.
inline Vector sizes_of_rows(const Matrices& matrices, Workspace& ws) {
  const Vector unit = matrices.unit, sizes = ws.zeros(matrices.n);
  for (int i = 0; i < matrices.n; ++i) {
    const Vector row = matrices.P[i];
    sizes[i] =
        largest(row.size, [&](int j) { return abs(row.pack(j)) * reciprocal(unit.pack(j)); });
    sizes[i] /= unit[i];
  }
  return sizes;
}

// Whether P is definite once each diagonal entry has grown by `share(row)` of itself. The rows
// whose size is at most `negligible` of the largest grow by as much as they could need.
template <class Share>
bool is_definite_with(const Matrices& matrices, Share share, double negligible, Workspace& ws) {
  const Scope scope(ws);
  const Vector unit = matrices.unit, sizes = sizes_of_rows(matrices, ws);
  const Vector shift = ws.vector(matrices.n);
  const double noise = negligible * largest(sizes);
  if (largest(sizes) == 0) return true;
  for (int i = 0; i < matrices.n; ++i) {
    shift[i] = sizes[i] > 0 ? share(i) * abs(matrices.P[i][i]) : 1;
    if (sizes[i] <= noise) shift[i] += matrices.n * noise * unit[i] * unit[i];
  }
  return is_definite(matrices, shift, ws);
}

// Whether P, scaled to a diagonal near one, is definite once round-off is added to that diagonal.
inline Convexity convexity_of(const Matrices& matrices, const Tolerances& tol, Workspace& ws) {
  const auto allowance = [&](int i) {
    const Vector row = matrices.P[i];
    const double row_sum = sum(row.size, [&](int j) { return min(abs(row.pack(j)), splat(4)); });
    return tol.indefiniteness(matrices.n, max(row_sum / max(abs(row[i]), 1.0), 1.0));
  };
  if (is_definite_with(matrices, allowance, 0, ws)) return Convexity::convex;
  return is_definite_with(matrices, allowance, tol.noise, ws) ? Convexity::but_for_negligible_rows
                                                              : Convexity::nonconvex;
}

// A row that is round-off beside the largest may curve downwards, but only so little that over its
// variable's range that is lost in the variable's own cost. If that is round-off too, it must be
// lost beside the least real curvature, and beside 1.
inline bool is_convex(const Program& program, Convexity convexity, const Tolerances& tol,
                      Workspace& ws) {
  if (convexity != Convexity::but_for_negligible_rows) return convexity == Convexity::convex;
  const Scope scope(ws);
  const Matrices& matrices = program.matrices;
  const Vector unit = matrices.unit, sizes = sizes_of_rows(matrices, ws);
  const double noise = tol.noise * largest(sizes);
  const double steepest =
      largest(program.q.size, [&](int j) { return abs(program.q.pack(j)) / unit.pack(j); });
  double least = 1;
  for (int i = 0; i < matrices.n; ++i) least = sizes[i] > noise ? min(sizes[i], least) : least;
  for (int i = 0; i < matrices.n; ++i) {
    const Vector row = matrices.P[i];
    const double row_sum =
        sum(row.size, [&](int j) { return abs(row.pack(j)) * reciprocal(unit.pack(j)); });
    const double concavity = (row_sum - 2 * max(row[i], 0.0) / unit[i]) / unit[i];  // Gershgorin
    const double range = (program.upper[i] - program.lower[i]) * unit[i];
    const double own = abs(program.q[i]) / unit[i], cost = own > tol.noise * steepest ? own : least;
    if (sizes[i] <= noise && concavity * (range < infinity ? range : 1) > tol.check * cost)
      return false;
  }
  return true;
}

// The share of its diagonal that makes a convex P clearly definite if rounding has left it
// indefinite, and otherwise zero.
inline double rounding_of(const Matrices& matrices, const Tolerances& tol, Workspace& ws) {
  const int n = matrices.n;
  double share = n * round_off;
  const auto suffices = [&] {
    return is_definite_with(matrices, [&](int) { return share; }, tol.noise, ws);
  };
  if (suffices()) return 0;
  share = max(4 * share, tol.eps / 16);
  while (share < tol.indefiniteness(n, n) && !suffices()) share *= 4;
  return 2 * share;
}

}  // namespace wolfe
