// Gram-Schmidt on the equalities, where a pivot would square a small angle between them.
#pragma once

#include "model/scaling.h"

namespace wolfe {

// The same feasible set, with each equality that nearly depends on earlier ones replaced by what it
// adds to them.
class Separation {
 public:
  Matrices matrices;
  Span<bool> implied;  // the equalities that add more than round-off, but too little to be replaced

  // A row is implied if the sine of its angle to the earlier ones is from `noise` to `least`.
  Separation(const Program& program, double noise, double least, Workspace& ws)
      : matrices(program.matrices), implied(ws.span(program.lower.size, false)) {
    constexpr double nearly_dependent = 1e-3;
    const int n = matrices.n, first_row = matrices.first_row();
    const auto is_equality = [&](int c) { return program.is_equality(c) && program.is_hard(c); };
    int most = 0;
    for (int c = first_row; c < implied.size; ++c) most += is_equality(c) && most < n ? 1 : 0;
    replaced_ = ws.span(most, none);
    weights_ = ws.zeros(most, implied.size);
    if (most == 0) return;
    matrices.Ct = rescaled(matrices.Ct, {}, ws.filled(matrices.Ct.columns, 1), ws);
    double* const rows = ws.take<double>(static_cast<size_t>(matrices.rows) * n);
    for (int i = 0; i < matrices.rows; ++i)
      std::copy_n(matrices.given[i], n, rows + ptrdiff_t{i} * n);
    matrices.given = {.A = {}, .G = {.data = rows, .rows = matrices.rows}, .n = n};

    const Scope scope(ws);
    const Matrix vectors = ws.matrix(most, n);
    const Vector moving = ws.vector(n), shares = ws.vector(most);
    for (int j = 0; j < moving.size; ++j) moving[j] = is_equality(j) ? 0 : 1;
    const auto length = [&](Vector v) {
      return std::sqrt(sum(v.size, [&](int j) { return v.pack(j) * v.pack(j) * moving.pack(j); }));
    };
    for (int c = first_row, count = 0; c < implied.size && count < most; ++c) {
      if (!is_equality(c)) continue;
      const Vector rest = vectors[count], mix = weights_[count];
      matrices.read_row(c, rest);
      fill(mix, 0);
      mix[c] = 1;
      const double whole = length(rest);
      for (int pass = 0; pass < 2; ++pass) {
        for (int i = 0; i < count; ++i) {
          shares[i] = -sum(
              rest.size, [&](int j) { return vectors[i].pack(j) * rest.pack(j) * moving.pack(j); });
        }
        combine(
            rest, [&](int j) { return rest.pack(j); }, count, shares.data,
            [&](int i) { return vectors[i]; });
        combine(
            mix, [&](int j) { return mix.pack(j); }, count, shares.data,
            [&](int i) { return weights_[i]; });
      }
      const double size = length(rest), sine = size / whole;
      if (!(sine > least)) {
        implied[c] = sine > noise;
        continue;
      }
      assign(rest, [&](int j) { return rest.pack(j) / size; });
      assign(mix, [&](int j) { return mix.pack(j) / size; });
      if (sine < nearly_dependent) {
        replaced_[count] = c;
        for (int j = 0; j < n; ++j) {
          matrices.Ct[j][c - first_row] = rest[j];
          rows[ptrdiff_t{c - first_row} * n + j] = rest[j] * matrices.unit[c] / matrices.unit[j];
        }
      }
      ++count;
    }
  }

  // The sides of the new rows, from those of the old.
  [[nodiscard]] Vector sides(Vector old, Workspace& ws) const {
    const Vector result = ws.copy_of(old);
    for (int i = 0; i < replaced_.size; ++i) {
      if (replaced_[i] == none) continue;
      const Vector mix = weights_[i];
      result[replaced_[i]] =
          sum(old.size, [&](int c) { return where(mix.pack(c) != 0, mix.pack(c) * old.pack(c)); });
    }
    return result;
  }

  // The multipliers of the old rows, from those of the new.
  [[nodiscard]] Vector multipliers(Vector w, Workspace& ws) const {
    const Vector result = ws.copy_of(w);
    for (const int c : replaced_) {
      if (c != none) result[c] = 0;
    }
    for (int i = 0; i < replaced_.size; ++i) {
      if (replaced_[i] == none) continue;
      assign(result, [&](int c) { return result.pack(c) + w[replaced_[i]] * weights_[i].pack(c); });
    }
    return result;
  }

 private:
  Span<int> replaced_;  // for each independent equality: its constraint if it was replaced
  Matrix weights_;      // and the combination of the old rows that it has become
};

}  // namespace wolfe
