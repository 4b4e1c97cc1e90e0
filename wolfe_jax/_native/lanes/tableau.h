// The tableau for a definite P: the inverse of the KKT matrix of the active constraints.
//
// It has a position for each variable, and one more, a slot, for each pivot so far. A constraint
// takes the slot of the pivot that adds it, and no slot is used twice, so that all lanes write to
// the same place. The matrix is kept in product form: the inverse of P, and a vector for each
// pivot.
#pragma once

#include "lanes/program.h"

namespace wolfe::lockstep {

class Tableau {
 public:
  int slots = 0;

  Tableau(const Program& program, int most_slots, Workspace& ws)
      : n_(program.n),
        inverse_(program.inverse),
        // Rows of an odd length fall into different sets of the cache.
        vectors_(Matrix::take(most_slots + 1, (n_ + most_slots) | 1, ws)),
        factors_(ws.span<Pack>(most_slots)),
        weights_(ws.span<Pack>(most_slots)) {}

  // Where the column of the next pivot is to be put.
  [[nodiscard]] Vector next_column() const { return vectors_[slots].first(n_ + slots); }

  // out = T v, for a `v` over the first positions.
  void times(Vector v, Vector out) const {
    multiply(weights_, vectors_.part(0, 0, slots, v.size), v);
    multiply(out, inverse_.transposed(), v);
    add_pivots(out, n_);
  }

  // The same where `v` has the one entry `factor`, at a variable.
  void column_of_variable(Mask variable, Pack factor, Vector out) const {
    pick_row(weights_, vectors_.part(0, 0, slots, n_).transposed(), variable, factor);
    pick_row(out, inverse_, variable, factor);
    add_pivots(out, n_);
  }

  void column_of_slot(Mask slot, Vector out) const {
    pick_row(weights_, vectors_.part(0, n_, slots, slots).transposed(), slot, splat(1));
    add_pivots(out, 0);
  }

  // On the next column, to add a constraint or drop one. Other lanes keep their tableau.
  void pivot(Mask adds, Mask drops, Pack curvature) {
    const Matrix vectors = vectors_;
    const int slot = slots++, position = n_ + slot;
    for (int s = 0; s < slot; ++s) vectors[s][position] = Pack{};
    vectors[slot][position] = where(adds, splat(-1));
    factors_[slot] = where(adds | drops, select(adds, splat(-1), splat(1)) / curvature);
  }

 private:
  int n_;
  Matrix inverse_, vectors_;
  Vector factors_;  // T = inverse + the sum of factor * vector * vector'
  Vector weights_;  // the products of the vectors with `v`

  // What the pivots add to T v, of which `out` has the first `filled` entries from the inverse.
  void add_pivots(Vector out, int filled) const {
    const Vector weights = weights_.first(slots), factors = factors_;
    if (weights.size == 0) return;
    for (int s = 0; s < weights.size; ++s) weights[s] *= factors[s];
    const Matrix all = vectors_.part(0, 0, slots, n_ + slots).transposed();
    multiply(out, all.part(0, 0, filled, slots), weights, out);
    multiply(out.from(filled), all.part(filled, 0, all.rows - filled, slots), weights);
  }
};

}  // namespace wolfe::lockstep
