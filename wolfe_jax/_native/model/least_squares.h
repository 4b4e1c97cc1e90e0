// A fit with its residuals as compliant rows, so that R'R is never formed.
#pragma once

#include "model/scaling.h"

namespace wolfe {

struct Fit {
  Matrix R;
  Vector s;
};

// A fit with at most a row for each variable, whose cost differs from the problem's by a constant.
// This is modified Gram-Schmidt on [R s], which is as accurate as Householder's QR (Bjorck).
inline Fit triangular(const Problem& problem, Workspace& ws) {
  const int n = problem.n, rows = problem.R.rows;
  if (rows <= n) return {.R = padded_copy(problem.R, n, ws), .s = problem.s};
  const Fit fit = {.R = ws.zeros(n, n), .s = ws.zeros(n)};
  const Scope scope(ws);
  const Matrix columns = ws.matrix(n + 1, rows);
  transposed([&](int i) { return problem.R.data + ptrdiff_t{i} * n; }, rows, n,
             [&](int j, int i, Pack entries) { columns[j].pack(i) = entries; });
  copy(problem.s, columns[n]);
  const Vector squares = ws.vector(n);
  for (int j = 0; j < n; ++j) squares[j] = dot(columns[j], columns[j]);
  for (int j = 0; j < n; ++j) {
    const Vector direction = columns[j];
    const double square = dot(direction, direction), length = std::sqrt(square);
    if (!(square > round_off * round_off * squares[j])) continue;
    assign(direction, [&](int i) { return direction.pack(i) / length; });
    fit.R[j][j] = length;
    for (int other = j + 1; other <= n; ++other) {
      const Vector column = columns[other];
      const double share = (other < n ? fit.R[j][other] : fit.s[j]) = dot(column, direction);
      assign(column, [&](int i) { return column.pack(i) - share * direction.pack(i); });
    }
  }
  return fit;
}

// The same problem with the fit as its last rows, which are equalities of unit weight.
inline Problem with_fit_as_rows(const Problem& problem, Workspace& ws) {
  const Fit fit = triangular(problem, ws);
  const int n = problem.n, own = problem.rows(), first = problem.first_row() + own;
  double* rows = ws.take<double>(static_cast<size_t>(own + fit.R.rows) * n);
  for (int i = 0; i < own + fit.R.rows; ++i) {
    std::copy_n(i < own ? problem.all_rows()[i] : fit.R[i - own].data, n, rows + ptrdiff_t{i} * n);
  }
  Problem result = {.n = n, .G = {.data = rows, .rows = own + fit.R.rows}, .q = problem.q};
  const auto extended = [&](Vector given, double absent) {
    const Vector longer = ws.filled(result.constraints(), absent);
    if (given) std::copy_n(given.begin(), first, longer.begin());
    return longer;
  };
  result.lower = extended(problem.lower, -infinity);
  result.upper = extended(problem.upper, infinity);
  result.weight = extended(problem.weight, infinity);
  if (problem.penalty) result.penalty = extended(problem.penalty, infinity);
  for (int i = 0; i < fit.R.rows; ++i) {
    result.lower[first + i] = result.upper[first + i] = fit.s[i];
    result.weight[first + i] = 1;
  }
  return result;
}

}  // namespace wolfe
