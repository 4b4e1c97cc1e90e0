// The work that depends on the matrices alone: scaling, the crash and the test of convexity.
//
// The crash waits until it is asked for, since a warm start with few free variables does better
// without.
#pragma once

#include <optional>

#include "pivot/crash.h"
#include "verify/convexity.h"

namespace wolfe {

// The part of the set-up that serves all problems with one P or R.
struct CostSetup {
  Cost cost;
  Crash crash;
  std::optional<Convexity> convexity;

  CostSetup(const Problem& problem, const Tolerances& tol, Workspace& ws)
      : cost(scaled_by_diagonal(problem, tol, ws)), crash(problem.n, 0, ws) {}
};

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
