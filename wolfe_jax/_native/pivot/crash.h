// The crash, which finds a starting basis from the matrices alone. It frees each variable that has
// curvature, and then adds each independent equality.
#pragma once

#include "pivot/tableau.h"
#include "simd/elimination.h"

namespace wolfe {

struct Crash {
  Matrix base;  // the tableau; before it is `done`, its storage
  Vector is_free;
  Vector uncoupled;   // 1 for the variables whose cost depends on no other, such as slacks
  Span<int> members;  // of the slots
  bool done = false, all_free = false;
  double amplification = 0;  // about the most that x can move for a unit error in the gradient

  Crash(int n, int equalities, Workspace& ws)
      : base(ws.matrix(padded(n) + padded(equalities), padded(n) + padded(equalities))),
        is_free(ws.vector(n)),
        uncoupled(ws.vector(n)),
        members(ws.span<int>(padded(equalities))) {}
};

// Sweeps down the diagonal of P, taking every pivot above `least`.
inline void sweep_in_place(const Matrices& matrices, double least, Crash& crash, Workspace& ws) {
  for (int j = 0; j < crash.base.rows; ++j) copy(matrices.P[j], crash.base[j]);
  Elimination work(crash.base.corner(matrices.n, crash.base.columns), ws);
  fill(work.waiting, 1);
  for (int j = 0; j < matrices.n; ++j) {
    if (!(work.T[j][j] > least)) continue;
    if (crash.uncoupled[j] == 0) {
      work.sweep(j, 1);
    } else {
      put(work.T[j], j, -1 / work.T[j][j]);
      put(work.waiting, j, 0);
    }
  }
  assign(crash.is_free, [&](int j) { return 1 - work.waiting.pack(j); });
}

// The same in product form, which passes over a large matrix only once for many pivots.
[[gnu::noinline]] inline void sweep_in_blocks(const Matrices& matrices, double least, Crash& crash,
                                              Workspace& ws) {
  Tableau tableau(matrices, {}, matrices.P, crash.base, ws);
  const Vector entries = ws.vector(matrices.n);
  for (int j = 0; j < matrices.n; ++j) {
    if (crash.uncoupled[j] > 0) {
      tableau.pivot_uncoupled(j, matrices.P[j][j], inactive);
    } else if (const Column column = tableau.column(j, entries); column.curvature > least) {
      tableau.pivot(column, inactive);
    }
  }
  tableau.refresh_base();
  copy(tableau.is_free, crash.is_free);
}

inline void free_variables(const Matrices& matrices, double least, Crash& crash, Workspace& ws) {
  constexpr int most_in_cache = 48;
  const Scope scope(ws);
  const Matrix P = matrices.P;
  // P is symmetric, so the columns that have no other entry are the rows that have none.
  assign(crash.uncoupled, [&](int j) {
    Pack own{};
    Mask coupled{};
    for (int i = 0; i < matrices.n; ++i) {
      own += where(indices(j) == i, P[i].pack(j));
      coupled |= (indices(j) != i) & (P[i].pack(j) != 0);
    }
    return where(~coupled & (own > least), splat(1));
  });
  (matrices.n <= most_in_cache ? sweep_in_place : sweep_in_blocks)(matrices, least, crash, ws);
  crash.all_free = dot(crash.is_free, crash.is_free) == matrices.n;
}

inline void conclude(Crash& crash, const Matrices& matrices, const Tolerances& tol) {
  for (int j = 0; j < matrices.n; ++j) {
    const double own = crash.base[j][j];
    if (crash.is_free[j] > 0) {
      crash.amplification = max(-own, crash.amplification);
    } else if (own > tol.residue || (matrices.R.rows > 0 && matrices.P[j][j] > 0)) {
      // Curvature too slight to free a variable has no bound. In R'R even round-off may hide some.
      crash.amplification = infinity;
    }
  }
  crash.done = true;
}

}  // namespace wolfe
