// The sweep operator on a dense symmetric matrix, in place.
#pragma once

#include "simd/products.h"

namespace wolfe {

class Elimination {
 public:
  Matrix T;
  Vector waiting;  // for each position, 0 once it has been swept; else 1, or a row's root weight

  Elimination(const Matrix& matrix, Workspace& ws)
      : T(matrix), waiting(ws.zeros(matrix.columns)), columns_(ws.matrix(2, matrix.columns)) {}

  // A variable is freed with `side` 1, and a row added with -1.
  void sweep(int p, double side) {
    const double factor = -1 / T[p][p];
    const Vector column = take_column(0, p, side, none);
    const Matrix all = T;
    in_blocks(T.columns, [&](auto packs, int start) {
      Pack scaled[packs], kept[packs];
      for (int j = 0; j < packs; ++j) {
        scaled[j] = factor * column.pack(start + j * lanes);
        kept[j] = where(indices(start + j * lanes) != p, splat(1));
      }
      for (int i = 0; i < all.rows; ++i) {
        const Vector row = all[i].from(start);
        const double own = column[i];
        for (int j = 0; j < packs; ++j)
          row.pack(j * lanes) = row.pack(j * lanes) * kept[j] + own * scaled[j];
      }
    });
  }

  void sweep_pair(int row, int variable, double least_curvature) {
    const double coupling = T[row][variable], of_row = max(-T[row][row], 0.0);
    const double own = T[variable][variable];
    const double of_variable = own > least_curvature || of_row == 0 ? own : 0;
    const double inverse = 1 / (of_row * of_variable + coupling * coupling);
    const Vector u = take_column(0, row, -1, variable), v = take_column(1, variable, 1, row);
    const Matrix all = T;
    for (int j = 0; j < all.columns; j += lanes) {
      const Pack with_u = (of_variable * u.pack(j) - coupling * v.pack(j)) * inverse;
      const Pack with_v = (-of_row * v.pack(j) - coupling * u.pack(j)) * inverse;
      const Mask kept = (indices(j) != row) & (indices(j) != variable);
      for (int i = 0; i < all.rows; ++i) {
        all[i].pack(j) = where(kept, all[i].pack(j)) + u[i] * with_u + v[i] * with_v;
      }
    }
  }

  void clear(int p) const {
    fill(T[p], 0);
    for (int i = 0; i < T.rows; ++i) T[i][p] = 0;
  }

 private:
  Matrix columns_;

  // A pivot's own row and column are cleared, and its column then writes their new entries.
  Vector take_column(int j, int p, double own, int partner) {
    const Vector row = T[p];
    assign(columns_[j], [&](int i) {
      return indices(i) == p ? splat(own) : where(indices(i) != partner, row.pack(i));
    });
    fill(row, 0);
    put(waiting, p, 0);
    return columns_[j];
  }
};

}  // namespace wolfe
