// The scaling of a retry, which leaves no trace of the caller's units whatever the rank of P.
#pragma once

#include "model/scaling.h"

namespace wolfe {

// The binary logarithms of the non-zero entries of a vector, rounded down.
struct Logarithms {
  Vector present, logs;  // both zero where the entry is

  template <class Entry>
  Logarithms(int size, Entry entry, Workspace& ws) : present(ws.zeros(size)), logs(ws.zeros(size)) {
    for (int i = 0; i < size; ++i) {
      const double magnitude = abs(entry(i));
      if (magnitude > 0 && magnitude < infinity) {
        present[i] = 1;
        logs[i] = static_cast<double>((std::bit_cast<int64_t>(magnitude) >> 52) - 1023);
      }
    }
  }

  [[nodiscard]] double count() const { return dot(present, present); }

  // Of the entries, each multiplied by two to the power `sign * shifts`.
  [[nodiscard]] double mean(Vector shifts, double sign) const {
    return (dot(present, logs) + sign * dot(present, shifts)) / max(count(), 1.0);
  }
};

inline double two_to(double exponent) {
  return abs(exponent) < 1022 ? std::ldexp(1.0, static_cast<int>(std::floor(exponent))) : 1;
}

// The variables' units that minimise the sum of the squared logarithms of the non-zero entries of
// the rows and of the diagonal of P (Curtis and Reid).
inline Vector geometric_units(const Matrices& matrices, Workspace& ws) {
  constexpr int sweeps = 24;
  const int n = matrices.n, width = matrices.Ct.columns;
  const Vector units = ws.filled(n, 1);
  const Scope scope(ws);
  const Logarithms own(n, [&](int j) { return matrices.P[j][j]; }, ws);
  const Matrix pattern = ws.matrix(n, width);
  const Vector counts = ws.zeros(matrices.constraints()), logs = ws.zeros(counts.size);
  const int first_row = matrices.first_row();
  for (int j = 0; j < n; ++j) {
    const Scope row_scope(ws);
    const Logarithms column(width, [&](int i) { return matrices.Ct[j][i]; }, ws);
    copy(column.present, pattern[j]);
    counts[j] = column.count() + 4 * own.present[j];
    logs[j] = -dot(column.present, column.logs) - 2 * own.logs[j];
    for (int i = 0; i < width; ++i) {
      counts[first_row + i] += column.present[i];
      logs[first_row + i] += column.logs[i];
    }
  }
  const Vector shifts = ws.zeros(counts.size), sums = ws.zeros(counts.size);
  const auto improve = [&](int c) { shifts[c] = (sums[c] + logs[c]) / max(counts[c], 1.0); };
  for (int sweep = 0; sweep < sweeps; ++sweep) {
    combine(sums.from(first_row), pattern, shifts);
    for (int c = first_row; c < shifts.size; ++c) improve(c);
    multiply(sums, pattern, shifts.from(first_row));
    for (int j = 0; j < n; ++j) improve(j);
  }
  for (int j = 0; j < n; ++j) units[j] = two_to(shifts[j]);
  return units;
}

// The common factor of all units that a zero P leaves open. It brings the costs and the sides that
// are not far to one size, or with no cost, compliances to one.
inline double common_unit(const Program& program, Vector units, bool geometric, Workspace& ws) {
  const Matrices& matrices = program.matrices;
  if (program.compliance && largest(program.q) == 0) {
    const Vector sizes = row_sizes(matrices.Ct, units, ws);
    double softest = 0, stiffest = infinity;
    for (int c = matrices.first_row(); c < units.size; ++c) {
      const bool has_side = program.lower[c] > -infinity || program.upper[c] < infinity;
      const double compliance = program.compliance[c] / (units[c] * units[c]);
      if (has_side && compliance > 0 && sizes[c - matrices.first_row()] > 0) {
        softest = max(compliance, softest);
        stiffest = min(compliance, stiffest);
      }
    }
    return power_of_two(std::sqrt(geometric ? softest : min(softest, stiffest * 0x1p20)));
  }
  const Vector shifts = Logarithms(units.size, [&](int c) { return units[c]; }, ws).logs;
  const Logarithms cost(matrices.n, [&](int j) { return program.q[j]; }, ws);
  const Vector far = far_sides(matrices, ws);
  const auto side = [&](int c) {
    const double lower = program.lower[c], upper = program.upper[c];
    return max(lower > -far[c] ? abs(lower) : 0, upper < far[c] ? abs(upper) : 0);
  };
  return two_to((Logarithms(units.size, side, ws).mean(shifts, -1) - cost.mean(shifts, 1)) / 2);
}

// Factors for `in_units`, from the caller's units. The geometric start has one answer for all
// units, but is misled by entries that are mere round-off. Ruiz's sweeps follow either way.
inline Vector matrix_units(const Matrices& matrices, bool geometric, Workspace& ws) {
  constexpr int sweeps = 3;
  const Vector units = ws.filled(matrices.constraints(), 1);
  const Scope scope(ws);
  if (geometric) copy(geometric_units(matrices, ws), units);
  for (int sweep = 0; sweep < sweeps; ++sweep) {
    const Vector rows = row_sizes(matrices.Ct, units, ws);
    const Vector columns = column_sizes(matrices.Ct, units, ws);
    assign(units.from(matrices.first_row()), [&](int i) { return power_of_two(rows.pack(i)); });
    for (int j = 0; j < matrices.n; ++j) {
      units[j] /= power_of_two(max(columns[j], std::sqrt(abs(matrices.P[j][j])) * units[j]));
    }
  }
  return units;
}

inline Vector balanced_units(const Program& program, bool geometric, Workspace& ws) {
  const Vector units = matrix_units(program.matrices, geometric, ws);
  if (is_linear(program.matrices)) {
    const double common = common_unit(program, units, geometric, ws);
    assign(units, [&](int c) { return units.pack(c) * common; });
  }
  return units;
}

}  // namespace wolfe
