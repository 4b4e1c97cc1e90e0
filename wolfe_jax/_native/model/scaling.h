// Equilibration. Scales are powers of two, so the scaled problem is exactly the caller's.
#pragma once

#include "model/program.h"

namespace wolfe {

// The cost's matrices, in units that give P a diagonal near one.
struct Cost {
  Matrix P, R;
  Vector unit;
  Vector curved;  // 1 for the variables whose diagonal entry has set their unit, else 0
  bool finite = true;
};

// Calls `use(row, column, pack)` for the packs of the transpose of `count` rows of n entries.
template <class Row, class Use> void transposed(Row row, int count, int n, Use use) {
  for (int i = 0; i < count; i += lanes) {
    const double* rows[lanes];
    for (int lane = 0; lane < lanes; ++lane) rows[lane] = row(min(i + lane, count - 1));
    const Mask real = indices(i) < count;
    for (int j = 0; j < n; j += lanes) {
      Pack block[lanes];
      for (int lane = 0; lane < lanes; ++lane) block[lane] = load(rows[lane] + j, n - j);
      // The processor's own prefetching does not keep up with rows that are read side by side.
      for (const double* own : rows) __builtin_prefetch(own + j + 512);
      transpose(block);
#pragma GCC unroll 8
      for (int lane = 0; lane < lanes; ++lane) {
        if (j + lane < n) use(j + lane, i, where(real, block[lane]));
      }
    }
  }
}

inline void rescale(const Matrix& from, Vector rows, Vector columns, const Matrix& to) {
  for (int i = 0; i < from.rows; ++i) {
    const Vector row = from[i];
    const double factor = rows ? rows[i] : 1;
    assign(to[i], [&](int j) { return row.pack(j) * factor * columns.pack(j); });
  }
}

inline Matrix rescaled(const Matrix& from, Vector rows, Vector columns, Workspace& ws) {
  const Matrix result = ws.matrix(from.rows, from.columns);
  rescale(from, rows, columns, result);
  return result;
}

inline Matrix padded_copy(Dense from, int n, Workspace& ws) {
  const Matrix result = ws.matrix(from.rows, n);
  for (int i = 0; i < from.rows; ++i) {
    const double* row = from.data + static_cast<ptrdiff_t>(i) * n;
    assign(result[i], [&](int j) { return load(row + j, n - j); });
  }
  return result;
}

inline Vector diagonal(const Matrix& M, Workspace& ws) {
  return ws.vector(M.columns, [&](int j) {
    Pack entries{};
    for (int lane = 0; lane < lanes; ++lane) entries[lane] = M[j + lane][j + lane];
    return entries;
  });
}

// With each diagonal entry larger by a `share` of itself, and by an `amount`.
inline Matrix with_diagonal_raised(const Matrix& P, double share, double amount, Workspace& ws) {
  if (share == 0 && amount == 0) return P;
  const Matrix result = rescaled(P, {}, ws.filled(P.columns, 1), ws);
  for (int j = 0; j < P.rows; ++j) result[j][j] += share * abs(P[j][j]) + amount;
  return result;
}

inline bool is_linear(const Matrices& matrices) {
  for (int j = 0; j < matrices.n; ++j) {
    if (matrices.P[j][j] != 0) return false;
  }
  return true;
}

// The symmetric P of a problem, however its cost was given.
inline Cost unscaled_cost(const Problem& problem, Workspace& ws) {
  const int n = problem.n;
  Cost cost = {.P = ws.matrix(padded(n), n), .R = {}, .unit = {}, .curved = {}};
  const Matrix P = cost.P;
  if (problem.R.rows > 0) {
    cost.R = padded_copy(problem.R, n, ws);
    add_products(P, [](int, int) { return Pack{}; }, cost.R, cost.R);
    cost.finite = is_finite(diagonal(P, ws));
    return cost;
  }
  for (int i = problem.P.rows; i < P.rows; ++i) fill(P[i], 0);
  const auto row = [n, data = problem.P.data](int i) { return data + ptrdiff_t{i} * n; };
  Mask finite = ~Mask{};
  transposed(row, problem.P.rows, n, [&](int i, int j, Pack mirrored) {
    P[i].pack(j) = load(row(i) + j, n - j) / 2 + mirrored / 2;
    finite &= abs(mirrored) < infinity;
  });
  cost.finite = !any(~finite);
  return cost;
}

// For a definite P, the result does not depend on the caller's units.
inline Cost scaled_by_diagonal(const Problem& problem, const Tolerances& tol, Workspace& ws) {
  Cost cost = unscaled_cost(problem, ws);
  const Vector own = diagonal(cost.P, ws);
  const double negligible = tol.negligible_diagonal() * largest(own);
  cost.curved =
      ws.vector(own.size, [&](int j) { return where(own.pack(j) > negligible, splat(1)); });
  cost.unit = ws.vector(own.size, [&](int j) {
    return power_of_two(rough_rsqrt(cost.curved.pack(j) > 0 ? own.pack(j) : splat(1)));
  });
  rescale(cost.P.corner(problem.n, own.size), cost.unit, cost.unit, cost.P);
  rescale(cost.R, {}, cost.unit, cost.R);
  return cost;
}

// The largest entry of each row, with the variables in `units`.
inline Vector row_sizes(const Matrix& Ct, Vector units, Workspace& ws) {
  return ws.vector(Ct.columns, [&](int i) {
    Pack size{};
    for (int j = 0; j < Ct.rows; ++j) size = max(abs(Ct[j].pack(i)) * units[j], size);
    return size;
  });
}

// The largest entry of each column, once the rows have been divided by their sizes.
inline Vector column_sizes(const Matrix& Ct, Vector units, Workspace& ws) {
  const Vector sizes = ws.zeros(Ct.rows), rows = row_sizes(Ct, units, ws);
  assign(rows, [&](int i) { return reciprocal(power_of_two(rows.pack(i))); });
  for (int j = 0; j < Ct.rows; ++j) {
    sizes[j] =
        units[j] * largest(rows.size, [&](int i) { return abs(Ct[j].pack(i)) * rows.pack(i); });
  }
  return sizes;
}

// For each constraint, the side from which it may have been typed for "none".
inline Vector far_sides(const Matrices& matrices, Workspace& ws) {
  const Vector far = ws.vector(
      matrices.constraints(), [&](int c) { return far_bound * reciprocal(matrices.unit.pack(c)); });
  copy(row_sizes(matrices.Ct, far, ws), far.from(matrices.first_row()));
  return far;
}

struct ScaledMatrices {
  Matrices matrices;
  Vector inverse_norms;  // of the constraints' rows, roughly; zero for an empty one
  bool finite = true;
};

// Variables with no curvature get their units from the rows.
inline void scale_flat_variables(const Cost& cost, Matrices& matrices, Workspace& ws) {
  const Vector factors = column_sizes(matrices.Ct, ws.filled(matrices.n, 1), ws);
  assign(factors, [&](int j) {
    return cost.curved.pack(j) > 0 ? splat(1) : reciprocal(power_of_two(factors.pack(j)));
  });
  bool changes_cost = false;
  for (int j = 0; j < matrices.n; ++j) {
    if (factors[j] == 1) continue;
    const Vector column = matrices.Ct[j];
    assign(column, [&](int i) { return column.pack(i) * factors[j]; });
    matrices.unit[j] *= factors[j];
    changes_cost = changes_cost || largest(cost.P[j]) > 0;
  }
  if (changes_cost) {
    matrices.P = rescaled(cost.P, factors, factors, ws);
    matrices.R = rescaled(cost.R, {}, factors, ws);
  }
}

// The cost with the problem's rows, each scaled to a largest entry from 1 to 2.
inline ScaledMatrices with_scaled_rows(const Cost& cost, const Problem& problem, Workspace& ws) {
  const int n = problem.n, first_row = problem.first_row();
  Matrices matrices = {.n = n,
                       .rows = problem.rows(),
                       .P = cost.P,
                       .R = cost.R,
                       .Ct = ws.matrix(n, problem.rows()),
                       .given = problem.all_rows(),
                       .unit = ws.vector(problem.constraints()),
                       .balanced = dot(cost.curved, cost.curved) == n};
  const Matrix Ct = matrices.Ct;
  const Vector columns = cost.unit, norms = ws.vector(problem.constraints());
  transposed([rows = matrices.given](int i) { return rows[i]; }, matrices.rows, n,
             [&](int j, int i, Pack entries) { Ct[j].pack(i) = entries * columns[j]; });
  copy(columns, matrices.unit);
  if (!matrices.balanced) scale_flat_variables(cost, matrices, ws);

  matrices.note_units();
  fill(norms.first(first_row), 1);
  Mask finite = ~Mask{};
  for (int i = 0; i < Ct.columns; i += lanes) {
    Pack size{}, squares{};
    for (int j = 0; j < n; ++j) size = max(abs(Ct[j].pack(i)), size);
    const Pack unit = power_of_two(size), inverse = reciprocal(unit);
    for (int j = 0; j < n; ++j) {
      const Pack entries = Ct[j].pack(i) *= inverse;
      squares += entries * entries;
    }
    const Pack guess = rough_rsqrt(squares);
    matrices.unit.pack(first_row + i) = unit;
    norms.pack(first_row + i) = size > 0 ? guess * (1.5 - 0.5 * squares * guess * guess) : splat(0);
    finite &= (size < infinity) & (squares >= 0);
  }
  return {.matrices = matrices, .inverse_norms = norms, .finite = cost.finite && !any(~finite)};
}

// The problem's vectors in the units of its matrices.
inline Program scaled_program(const Problem& problem, const ScaledMatrices& scaled,
                              const Tolerances& tol, Workspace& ws) {
  const Vector unit = scaled.matrices.unit;
  const auto sides = [&](Vector given) {
    return ws.vector(unit.size, [&](int c) {
      // An empty row has no scale of its own, so round-off in its side is taken absolutely.
      const Mask is_zero = (scaled.inverse_norms.pack(c) == 0) & (abs(given.pack(c)) <= tol.noise);
      return where(~is_zero, given.pack(c) * reciprocal(unit.pack(c)));
    });
  };
  Program program = {.matrices = scaled.matrices,
                     .q = ws.vector(problem.n),
                     .s = problem.s,
                     .lower = sides(problem.lower),
                     .upper = sides(problem.upper)};
  if (problem.s) {
    combine(program.q, scaled.matrices.R, problem.s);
  }
  assign(program.q, [&](int j) {
    return problem.q.pack(j) * unit.pack(j) - (problem.s ? program.q.pack(j) : Pack{});
  });
  if (problem.penalty) {
    program.penalty =
        ws.vector(unit.size, [&](int c) { return problem.penalty.pack(c) * unit.pack(c); });
  }
  if (problem.weight) {
    program.compliance = ws.vector(unit.size, [&](int c) {
      const Pack compliance = 1 / (problem.weight.pack(c) * unit.pack(c) * unit.pack(c));
      const Mask weightless = abs(compliance) == infinity;  // and so without sides
      program.lower.pack(c) = weightless ? splat(-infinity) : program.lower.pack(c);
      program.upper.pack(c) = weightless ? splat(infinity) : program.upper.pack(c);
      return weightless ? splat(1) : compliance;
    });
  }
  return program;
}

inline Program scaled_program(const Problem& problem, const Tolerances& tol, Workspace& ws) {
  return scaled_program(
      problem, with_scaled_rows(scaled_by_diagonal(problem, tol, ws), problem, ws), tol, ws);
}

// The same program with its units multiplied by `factors`.
inline Program in_units(const Program& program, Vector factors, Workspace& ws) {
  const auto times = [&](Vector v, Vector by) {
    return v ? ws.vector(v.size, [&](int i) { return v.pack(i) * by.pack(i); }) : v;
  };
  const Vector inverse =
      ws.vector(factors.size, [&](int c) { return reciprocal(factors.pack(c)); });
  const Matrices& old = program.matrices;
  Program result = {.matrices = {.n = old.n,
                                 .rows = old.rows,
                                 .P = rescaled(old.P, factors, factors, ws),
                                 .R = rescaled(old.R, {}, factors, ws),
                                 .Ct = rescaled(old.Ct, factors, inverse.from(old.first_row()), ws),
                                 .given = old.given,
                                 .unit = times(old.unit, factors),
                                 .balanced = true},
                    .q = times(program.q, factors),
                    .s = program.s,
                    .lower = times(program.lower, inverse),
                    .upper = times(program.upper, inverse),
                    .penalty = times(program.penalty, factors),
                    .compliance = times(times(program.compliance, inverse), inverse)};
  result.matrices.note_units();
  return result;
}

inline Program in_callers_units(const Program& program, Workspace& ws) {
  const Vector unit = program.matrices.unit;
  return in_units(program, ws.vector(unit.size, [&](int c) { return reciprocal(unit.pack(c)); }),
                  ws);
}

}  // namespace wolfe
