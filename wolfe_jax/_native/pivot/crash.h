// The set-up, which depends on the matrices alone: scaling, and the crash that finds a starting
// basis.
//
// The crash frees each variable that has curvature, and then adds each independent equality. It
// waits until it is asked for, since a warm start with few free variables does better without.
#pragma once

#include <optional>

#include "pivot/tableau.h"
#include "simd/elimination.h"
#include "verify/convexity.h"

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

// The part of the set-up that serves all problems with one P or R.
struct CostSetup {
  Cost cost;
  Crash crash;
  std::optional<Convexity> convexity;

  CostSetup(const Problem& problem, const Tolerances& tol, Workspace& ws)
      : cost(scaled_by_diagonal(problem, tol, ws)), crash(problem.n, 0, ws) {}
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

class Setup {
 public:
  ScaledMatrices scaled;

  Setup(CostSetup& shared, const Problem& problem, Workspace& ws)
      : scaled(with_scaled_rows(shared.cost, problem, ws)),
        shared_(&shared),
        equalities_(problem.A.rows) {
    if (scaled.matrices.P.data != shared.cost.P.data) of_rescaled_cost_.emplace(problem.n, 0, ws);
    if (equalities_ > 0) with_equalities_.emplace(problem.n, equalities_, ws);
  }

  const Crash& crash(const Tolerances& tol, Workspace& ws) {
    return crash_ != nullptr ? *crash_ : *(crash_ = &make_crash(tol, ws));
  }

  // A crash that has freed every variable has proved it already.
  Convexity convexity(const Tolerances& tol, Workspace& ws) {
    if (shared_->crash.all_free || scaled.matrices.R.rows > 0) return Convexity::convex;
    std::optional<Convexity>& known = of_rescaled_cost_ ? convexity_ : shared_->convexity;
    if (!known) known = convexity_of(scaled.matrices, tol, ws);
    return *known;
  }

 private:
  CostSetup* shared_;
  const Crash* crash_ = nullptr;
  int equalities_;
  std::optional<Crash> of_rescaled_cost_, with_equalities_;
  std::optional<Convexity> convexity_;

  [[gnu::noinline, gnu::flatten]] const Crash& make_crash(const Tolerances& tol, Workspace& ws) {
    const Crash& first = crash_of_cost(tol, ws);
    if (!with_equalities_) return first;
    add_equalities(first, *with_equalities_, tol, ws);
    return *with_equalities_;
  }

  const Crash& crash_of_cost(const Tolerances& tol, Workspace& ws) {
    Crash& crash = of_rescaled_cost_ ? *of_rescaled_cost_ : shared_->crash;
    if (crash.done) return crash;
    free_variables(scaled.matrices, least_curvature, crash, ws);
    // Unless P is definite as it stands, its small pivots are likely to be its rounding.
    if (!crash.all_free && tol.rounded_curvature > least_curvature) {
      free_variables(scaled.matrices, tol.rounded_curvature, crash, ws);
    }
    conclude(crash, scaled.matrices, tol);
    return crash;
  }

  void add_equalities(const Crash& first, Crash& crash, const Tolerances& tol,
                      Workspace& ws) const {
    const Scope scope(ws);
    const Matrices& matrices = scaled.matrices;
    Tableau tableau(matrices, {}, first.base, crash.base, ws);
    const Vector entries = ws.vector(tableau.capacity());
    copy(first.is_free, tableau.is_free);
    for (int i = 0; i < equalities_; ++i) {
      const Column column = tableau.column(matrices.first_row() + i, entries);
      if (column.curvature > least_curvature) tableau.pivot(column, at_lower);
    }
    crash.base = tableau.refresh_base();
    copy(first.is_free, crash.is_free);
    fill(crash.uncoupled, 0);
    copy(tableau.members, crash.members);
    crash.all_free = first.all_free;
    conclude(crash, matrices, tol);
  }
};

}  // namespace wolfe
