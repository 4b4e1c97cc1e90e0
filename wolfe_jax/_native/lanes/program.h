// One problem in each lane, and the set-up of its matrices.
//
// The data stay in the caller's units. Scaling by powers of two changes no rounding, so the units
// of model/scaling.h are applied only to what is compared with a tolerance.
#pragma once

#include "lanes/lane.h"
#include "model/tolerances.h"

namespace wolfe::lockstep {

// Products of a few numbers of such a size neither overflow nor underflow. NaN is not one.
inline Mask is_moderate(Pack size) { return (size > 0x1p-200) & (size < 0x1p200); }

struct Program {
  int n, equalities, constraints;  // the variables come first, then the rows of A and those of G
  Matrix P, inverse;
  Matrix C;  // a row for every constraint, so it begins with the identity
  Vector q, lower, upper, penalty;
  Vector unit;           // of each variable, in which P has a diagonal near one
  Vector inverse_norms;  // of the rows of C in those units, at most 2 % low; one for an empty row
  Pack one{};            // the least that a variable of 1 in the caller's units can be in ours
  Pack amplification{};  // about the most that x can move for a unit error in the gradient
  Mask is_definite{}, has_moderate_rows{};

  Program(int variables, int rows_of_A, int rows_of_G, Workspace& ws)
      : n(variables),
        equalities(rows_of_A),
        constraints(variables + rows_of_A + rows_of_G),
        P(Matrix::take(n, n, ws)),
        inverse(Matrix::take(n, n, ws)),
        C(Matrix::take(constraints, n, ws)),
        q(ws.span<Pack>(n)),
        lower(ws.span(constraints, splat(-infinity))),
        upper(ws.span(constraints, splat(infinity))),
        penalty(ws.span(constraints, splat(infinity))),
        unit(ws.span<Pack>(n)),
        inverse_norms(ws.span<Pack>(constraints)),
        scratch_(ws.span<Pack>(n)) {
    std::fill_n(C.data, n * n, Pack{});
    for (int j = 0; j < n; ++j) C[j][j] = splat(1);
  }

  // After P has been read.
  void set_up_cost(const Tolerances& tol) {
    const Matrix own = P;
    const Pack negligible =
        tol.negligible_diagonal() * largest(n, [&](int j) { return own[j][j]; });
    is_definite = ~Mask{};
    for (int i = 0; i < n; ++i) {
      for (int j = 0; j < i; ++j) own[i][j] = own[j][i] = (own[i][j] + own[j][i]) / 2;
      is_definite &= is_moderate(own[i][i]) & (own[i][i] > negligible);
      unit[i] = power_of_two(rough_rsqrt(own[i][i]));
      inverse_norms[i] = reciprocal(unit[i]);
    }
    factor(tol.rounded_curvature);
    if (!any(is_definite)) return;
    invert();
    one = reciprocal(largest(n, [&](int j) { return unit[j]; }));
    amplification =
        largest(n, [&](int j) { return inverse[j][j] * inverse_norms[j] * inverse_norms[j]; });
  }

  // After P, A or G has been read.
  void set_up_rows() {
    const Vector units = unit;
    Mask moderate = ~Mask{};
    for (int c = n; c < constraints; ++c) {
      const Vector row = C[c];
      Pack squares{};
      for (int j = 0; j < units.size; ++j) squares += (row[j] * units[j]) * (row[j] * units[j]);
      if (const Mask is_usual = is_moderate(squares); any(~is_usual)) {
        const Mask is_empty = (squares == 0) & (largest(n, [&](int j) { return row[j]; }) == 0);
        moderate &= is_usual | is_empty;
        squares = select(is_usual, squares, splat(1));
      }
      const Pack guess = rough_rsqrt(squares);
      inverse_norms[c] = guess * (1.5 - 0.5 * squares * guess * guess);
    }
    has_moderate_rows = moderate;
  }

  // Whether many variables that P couples to no other are pushed beyond a bound, as slacks are.
  // Each would take a pivot here, and the general loop starts them at their bounds for nothing.
  [[nodiscard]] Mask has_many_slacks() const {
    constexpr int most = 12;
    Pack count{};
    for (int j = 0; j < n && n > most; ++j) {
      const Mask is_uncoupled = inverse[j][j] * P[j][j] < 1 + round_off;
      const Pack own = -q[j] * inverse[j][j];
      count += where(is_uncoupled & ((own < lower[j]) | (own > upper[j])), splat(1));
    }
    return count > most;
  }

  // The value of every constraint. The first part of `values` is x, and must be there already.
  void complete(Vector values) const {
    multiply(values.from(n), C.part(n, 0, constraints - n, n), values);
  }

  // The largest entries of a point and of a gradient, in our units.
  [[nodiscard]] Pack size_of_point(Vector x) const {
    return largest(n, [&](int j) { return x[j] * inverse_norms[j]; });
  }
  [[nodiscard]] Pack size_of_gradient(Vector gradient) const {
    return largest(n, [&](int j) { return gradient[j] * unit[j]; });
  }

 private:
  Vector scratch_;

  // P = L D L'. It leaves 1 / D on the diagonal of `inverse`, -L below it and D L' above it.
  void factor(double least_pivot) {
    const Matrix F = inverse;
    for (int j = 0; j < F.rows && any(is_definite); ++j) {
      multiply(F[j].from(j), F.part(0, j, j, n - j).transposed(), F[j], P[j].from(j));
      is_definite &= F[j][j] * unit[j] * unit[j] > least_pivot;
      const Pack over_pivot = F[j][j] = 1 / F[j][j];
      for (int i = j + 1; i < F.rows; ++i) F[i][j] = -over_pivot * F[j][i];
    }
  }

  // From the last row up, each is a product with the inverse that has been found below it.
  void invert() {
    const Matrix F = inverse;
    for (int j = n - 2; j >= 0; --j) {
      const Vector column = scratch_.first(n - j - 1), row = F[j].from(j + 1);
      for (int i = 0; i < row.size; ++i) column[i] = F[j + 1 + i][j];
      multiply(row, F.part(j + 1, j + 1, row.size, row.size).transposed(), column);
      for (int i = 0; i < row.size; ++i) F[j + 1 + i][j] = row[i];
      F[j][j] += dot(column, row);
    }
  }
};

}  // namespace wolfe::lockstep
