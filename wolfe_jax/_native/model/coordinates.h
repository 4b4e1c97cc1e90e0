// Gauss-Jordan elimination on the constraints, for work in the null space of some of them.
//
// There are n coordinates, which at first are the variables. For each, the table holds the change
// of every constraint's value for a unit change of that coordinate alone. A constraint can take a
// coordinate's place, and is then fixed by leaving that coordinate alone.
#pragma once

#include "model/program.h"

namespace wolfe {

class Coordinates {
 public:
  Span<int> owners;  // the constraint that each coordinate is
  int free;          // the coordinates from this one on are fixed, the latest first

  Coordinates(const Matrices& matrices, const Tolerances& tol, Workspace& ws)
      : owners(ws.span<int>(matrices.n)),
        free(matrices.n),
        dependence_(tol.dependence),
        rows_(ws.span<int>(matrices.n)),
        table_(ws.matrix(matrices.n, matrices.constraints())),
        terms_(ws.matrix(matrices.n, matrices.constraints())) {
    const int first_row = matrices.first_row();
    for (int j = 0; j < matrices.n; ++j) {
      owners[j] = rows_[j] = j;
      assign(table_[j], [&](int c) {
        return c < first_row ? where(indices(c) == j, splat(1))
                             : matrices.Ct[j].pack(c - first_row);
      });
      // The rows have been scaled to entries of about one, beside which a tiny one is round-off.
      assign(terms_[j], [&](int c) {
        return abs(table_[j].pack(c)) + where(table_[j].pack(c) != 0, splat(tol.entry_floor));
      });
    }
  }

  Vector operator[](int j) const { return table_[rows_[j]]; }

  // Whether an entry is more than what elimination leaves of data that cancel.
  [[nodiscard]] bool is_real(int j, int c) const {
    return abs(table_[rows_[j]][c]) > dependence_ * terms_[rows_[j]][c];
  }

  // Of the free coordinates that `may_leave`, the one that moves `c` most; none if none does.
  template <class MayLeave> [[nodiscard]] int pivot_for(int c, MayLeave may_leave) const {
    Best largest;
    for (int j = 0; j < free; ++j) {
      const double size = abs((*this)[j][c]);
      if (size > largest.score && is_real(j, c) && may_leave(j)) largest = {size, j};
    }
    return largest.index;
  }

  [[nodiscard]] int pivot_for(int c) const {
    return pivot_for(c, [](int) { return true; });
  }

  // Constraint `c` takes the place of coordinate `j`.
  void exchange(int j, int c) {
    const Vector own = table_[rows_[j]], own_terms = terms_[rows_[j]];
    const double inverse = 1 / own[c];
    assign(own, [&](int i) { return own.pack(i) * inverse; });
    assign(own_terms, [&](int i) { return own_terms.pack(i) * abs(inverse); });
    put(own, c, 1);
    owners[j] = c;
    for (int other = 0; other < free; ++other) {
      const Vector row = table_[rows_[other]], terms = terms_[rows_[other]];
      const double factor = row[c];
      if (other == j || factor == 0) continue;
      for (int i = 0; i < row.size; i += lanes) {
        const Pack entries = row.pack(i) - factor * own.pack(i);
        terms.pack(i) = max(abs(factor) * own_terms.pack(i), terms.pack(i));
        row.pack(i) = where(abs(entries) > round_off * terms.pack(i), entries);
      }
    }
  }

  void fix_coordinate(int j) {
    --free;
    std::swap(owners[j], owners[free]);
    std::swap(rows_[j], rows_[free]);
  }

  // Returns false if the constraints that are fixed already imply this one.
  bool fix(int c) {
    const int j = pivot_for(c);
    if (j == none) return false;
    if (owners[j] != c) exchange(j, c);
    fix_coordinate(j);
    return true;
  }

 private:
  double dependence_;
  Span<int> rows_;  // where in the table each coordinate is
  Matrix table_, terms_;
};

}  // namespace wolfe
