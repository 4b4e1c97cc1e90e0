// The tableau of the KKT conditions, and the pivots that change its basis.
//
// It is the symmetric matrix [[P, C'], [C, -compliance]] under the sweep operator, and maps a
// change of inputs to the change of outputs (see problem.h), with each output multiplier negated.
// It has a position for each variable, and slots that rows occupy while they are active. At most n
// hard rows can be, so its size does not grow with the rows of a tall problem. Among active
// constraints it is positive semidefinite, and among the others negative semidefinite, so a
// constraint with no curvature, a zero on the diagonal, moves only constraints of the other kind.
//
// A compliant row that finds no slot is active all the same: it has been folded into the cost, and
// its multiplier follows from x.
//
// The matrix is kept in product form, as a base that is never written and one vector for each pivot
// since. So a pivot writes O(n) numbers, and the problems of a batch can share the base.
#pragma once

#include "model/program.h"

namespace wolfe {

// One constraint's part in a pivot.
struct Column {
  int constraint;
  int position;  // none for a row without a slot
  Vector entries;
  double curvature;  // the size of its diagonal entry
};

class Tableau {
 public:
  Basis basis;
  Vector is_free;       // for each position: 1 for an inactive variable, else 0
  Span<int> members;    // for each slot: its row's constraint, or none
  int size;             // the positions in use, padded
  int compliant_slots;  // that such rows may still take
  int folded = 0;       // the number of active rows without a slot

  // It starts with no active row and every variable active, which the caller changes to suit
  // `base`. `store` has a row and a column for every position that may be used.
  Tableau(const Matrices& matrices, Vector compliance, const Matrix& base, const Matrix& store,
          Workspace& ws)
      : basis(ws.span(matrices.constraints(), inactive)),
        is_free(ws.zeros(store.columns)),
        members(ws.span(store.columns - matrices.first_row(), none)),
        size(base.columns),
        compliant_slots(members.size),
        matrices_(&matrices),
        compliance_(compliance),
        base_(base),
        store_(store),
        kept_(ws.vector(store.columns, [&](int p) { return splat(p < base.columns ? 1 : 0); })),
        extra_(ws.zeros(store.columns)),
        vectors_(ws.matrix(most_vectors, store.columns)),
        scaled_(ws.matrix(most_vectors, store.columns)),
        dots_(ws.vector(most_vectors)),
        weights_(ws.vector(max(store.columns, most_vectors))),
        row_(ws.vector(matrices.n)),
        direct_(ws.vector(matrices.n)) {
    vectors_.rows = 0;
  }

  [[nodiscard]] int first_slot() const { return matrices_->first_row(); }
  [[nodiscard]] int capacity() const { return store_.columns; }

  [[nodiscard]] int member(int position) const {
    return position < first_slot() ? position : members[position - first_slot()];
  }

  [[nodiscard]] int position_of(int constraint) const {
    if (constraint < first_slot()) return constraint;
    return is_active(basis[constraint]) ? slot_with(constraint, size) : none;
  }

  [[nodiscard]] bool is_folded(int c) const {
    return is_active(basis[c]) && position_of(c) == none;
  }

  // out = T v, for a `v` over the first positions.
  void times(Vector v, Vector out) {
    const Vector weights = weights_.first(min(v.size, base_.rows));
    assign(weights, [&](int p) { return v.pack(p) * kept_.pack(p); });
    combine_sparse(out.first(base_.columns), base_, weights);
    multiply(dots_, vectors_, v);
    add_pivots(out, [&](int p) {
      const Pack own = p < v.size ? extra_.pack(p) * v.pack(p) : Pack{};
      return p < base_.columns ? out.pack(p) * kept_.pack(p) + own : own;
    });
  }

  // The change of outputs that cancels `gradient` and moves the active constraints by `gaps`, a
  // vector over the positions, which is overwritten.
  void respond(Vector gradient, Vector gaps, Vector out) {
    assign(gaps.first(gradient.size),
           [&](int j) { return is_free.pack(j) > 0 ? gradient.pack(j) : gaps.pack(j); });
    times(gaps.first(size), out);
    assign(out.first(size), [&](int p) {
      const Pack own = p < gradient.size ? gradient.pack(p) : Pack{};
      return is_free.pack(p) > 0 ? out.pack(p) : -(out.pack(p) + own);
    });
  }

  // The entries are written to `out`.
  Column column(int constraint, Vector out) {
    const int position = position_of(constraint);
    if (position == none) return column_of_row(constraint, out);
    for (int j = 0; j < vectors_.rows; ++j) dots_[j] = vectors_[j][position];
    const bool in_base = kept_[position] > 0;
    add_pivots(out, [&](int p) {
      if (in_base && p < base_.columns) return base_[position].pack(p) * kept_.pack(p);
      return where(indices(p) == position, extra_.pack(p));
    });
    const double own = out[position];
    return {constraint, position, out.first(size), is_free[position] > 0 ? -own : own};
  }

  // The curvature of each constraint, or infinity if it has no position.
  [[nodiscard]] Vector curvatures(Workspace& ws) const {
    const Vector result = ws.copy_of(extra_.first(size));
    for (int p = 0; p < base_.rows; ++p) result[p] += kept_[p] * base_[p][p];
    assign(result, [&](int p) {
      Pack own = result.pack(p);
      for (int j = 0; j < vectors_.rows; ++j) own += vectors_[j].pack(p) * scaled_vector(j, p);
      return is_free.pack(p) > 0 ? -own : own;
    });
    const Vector by_constraint = ws.filled(basis.size, infinity);
    for (int p = 0; p < size; ++p) {
      if (member(p) != none) by_constraint[member(p)] = result[p];
    }
    return by_constraint;
  }

  [[nodiscard]] bool can_add(int constraint) const {
    return constraint < first_slot() || is_compliant(constraint) ||
           slot_with(none, capacity()) != none;
  }

  // Adds a constraint or drops one, as its new `state` says. Returns its position, if it has one.
  int pivot(const Column& column, State state) {
    if (vectors_.rows == most_vectors) refresh_base();
    const int j = vectors_.rows;
    clear(column.position);
    const int position = change_state(column, state);
    const double side = is_active(state) ? -1 : 1;
    append(column, position, side, none);
    factors_[j] = {.own = -side / column.curvature, .cross = 0, .partner = j};
    return position;
  }

  // Adds one and drops another in a pivot of order two, which needs neither to have curvature.
  // `coupling` is the entry that their columns share. Returns the position of the added one.
  int exchange(const Column& added, State added_state, const Column& dropped, State dropped_state,
               double coupling) {
    if (vectors_.rows + 2 > most_vectors) refresh_base();
    const int j = vectors_.rows;
    clear(added.position);
    clear(dropped.position);
    const int kept = change_state(dropped, dropped_state);
    const int position = change_state(added, added_state);
    append(added, position, -1, dropped.position);
    append(dropped, kept, 1, added.position);
    const double inverse = 1 / (added.curvature * dropped.curvature + coupling * coupling);
    factors_[j] = {dropped.curvature * inverse, -coupling * inverse, j + 1};
    factors_[j + 1] = {-added.curvature * inverse, -coupling * inverse, j};
    return position;
  }

  // The pivot for a variable whose column has only its diagonal entry, which is just inverted.
  void pivot_uncoupled(int variable, double curvature, State state) {
    put(kept_, variable, 0);
    put(extra_, variable, is_active(state) ? curvature : -1 / curvature);
    put(is_free, variable, is_active(state) ? 0 : 1);
    basis[variable] = state;
  }

  // Multiplies the product out into the store, which becomes the base.
  [[gnu::noinline, gnu::flatten]] Matrix refresh_base() {
    for (int j = 0; j < vectors_.rows; ++j) {
      assign(scaled_[j].first(size), [&](int p) { return scaled_vector(j, p); });
    }
    const auto initial = [base = base_, kept = kept_](int i, int p) {
      return i < base.rows && p < base.columns ? base[i].pack(p) * kept.pack(p) * kept[i] : Pack{};
    };
    base_ = store_.corner(size, size);
    add_products(base_, initial, vectors_, scaled_);
    for (int p = 0; p < size; ++p) {
      if (extra_[p] != 0) base_[p][p] += extra_[p];
    }
    fill(kept_.first(size), 1);
    fill(extra_, 0);
    vectors_.rows = 0;
    return base_;
  }

 private:
  static constexpr int most_vectors = 32;

  // T = base + the sum of vector[j] * (own * vector[j] + cross * vector[partner])'.
  struct Factor {
    double own, cross;
    int partner;
  };

  const Matrices* matrices_;
  Vector compliance_;
  Matrix base_, store_;
  Vector kept_;   // zero where the base's row and column have been pivoted away, else one
  Vector extra_;  // is added to the diagonal
  Matrix vectors_, scaled_;
  Factor factors_[most_vectors];
  Vector dots_, weights_, row_, direct_;  // scratch

  [[nodiscard]] bool is_compliant(int c) const { return compliance_ && compliance_[c] > 0; }

  [[nodiscard]] int slot_with(int constraint, int end) const {
    for (int p = first_slot(); p < end; ++p) {
      if (members[p - first_slot()] == constraint) return p;
    }
    return none;
  }

  [[nodiscard]] Pack scaled_vector(int j, int p) const {
    const Factor& factor = factors_[j];
    return factor.own * vectors_[j].pack(p) + factor.cross * vectors_[factor.partner].pack(p);
  }

  // out = initial + what the pivots add to T v, given their vectors' products with v in `dots_`.
  template <class Initial> void add_pivots(Vector out, Initial initial) {
    for (int j = 0; j < vectors_.rows; ++j) {
      weights_[j] = factors_[j].own * dots_[j] + factors_[j].cross * dots_[factors_[j].partner];
    }
    combine(out.first(size), initial, vectors_.rows, weights_.data,
            [vectors = vectors_](int j) { return vectors[j]; });
  }

  // A row without a slot acts as a force on the variables, so its column combines theirs.
  Column column_of_row(int constraint, Vector out) {
    matrices_->read_row(constraint, row_);
    for (int j = 0; j < row_.size; j += lanes) {
      direct_.pack(j) = row_.pack(j) * (1 - is_free.pack(j));
      row_.pack(j) *= is_free.pack(j);
    }
    times(row_, out);
    const double own = dot(row_, out), compliance = compliance_ ? compliance_[constraint] : 0;
    assign(out.first(row_.size), [&](int j) { return out.pack(j) + direct_.pack(j); });
    out = out.first(size);
    if (!is_active(basis[constraint])) return {constraint, none, out, compliance - own};
    // The input of a folded row is its side, which pulls with its weight.
    assign(out, [&](int p) { return out.pack(p) / -compliance; });
    return {constraint, none, out, (compliance + own) / compliance / compliance};
  }

  // A pivot's own row and column are cleared, and its vector then writes their new entries.
  void clear(int position) {
    if (position == none) return;
    put(kept_, position, 0);
    put(extra_, position, 0);
    for (int j = 0; j < vectors_.rows; ++j) put(vectors_[j], position, 0);
  }

  void append(const Column& column, int position, double own, int partner) {
    const Vector entries = column.entries;
    assign(vectors_[vectors_.rows++].first(size), [&](int p) {
      const Mask is_other = (indices(p) != column.position) & (indices(p) != partner);
      const Pack rest = p < entries.size ? where(is_other, entries.pack(p)) : Pack{};
      return indices(p) == position ? splat(own) : rest;
    });
  }

  // Returns the constraint's position in its new state.
  int change_state(const Column& column, State state) {
    const int c = column.constraint;
    basis[c] = state;
    if (c < first_slot()) {
      put(is_free, c, is_active(state) ? 0 : 1);
      return c;
    }
    if (is_active(state)) return take_slot(c);
    if (column.position == none) {
      --folded;
    } else {
      members[column.position - first_slot()] = none;
      compliant_slots += is_compliant(c) ? 1 : 0;
    }
    return none;
  }

  int take_slot(int c) {
    const int position =
        is_compliant(c) && compliant_slots == 0 ? none : slot_with(none, capacity());
    if (position == none) {
      ++folded;
      return none;
    }
    members[position - first_slot()] = c;
    compliant_slots -= is_compliant(c) ? 1 : 0;
    if (position == size) {
      for (int j = 0; j < vectors_.rows; ++j) vectors_[j].pack(size) = Pack{};
      size += lanes;
    }
    return position;
  }
};

// Storage for a tableau with at least this many slots.
inline Matrix tableau_store(int n, int slots, Workspace& ws) {
  const int capacity = padded(n) + padded(slots);
  return ws.matrix(capacity, capacity);
}

}  // namespace wolfe
