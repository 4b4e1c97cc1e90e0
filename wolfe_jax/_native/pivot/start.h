// The tableau that the dual method starts from: the crash's, or that of a basis that is given.
#pragma once

#include "pivot/dual.h"
#include "pivot/rebuild.h"
#include "pivot/setup.h"

namespace wolfe {

// More compliant rows than this are folded into the cost, so that a pivot stays cheap.
inline int most_compliant_slots(int n) { return max(n + 4, 32); }

inline Matrix dual_store(const Problem& problem, Workspace& ws) {
  const int compliant = problem.weight ? most_compliant_slots(problem.n) : 0;
  const int slots = min(problem.rows(), max(problem.n, problem.A.rows) + compliant);
  return tableau_store(problem.n, slots, ws);
}

inline Tableau tableau_of_crash(const Program& program, const Crash& crash, const Matrix& store,
                                Workspace& ws) {
  Tableau tableau(program.matrices, program.compliance, crash.base, store, ws);
  tableau.compliant_slots = most_compliant_slots(program.matrices.n);
  copy(crash.is_free, tableau.is_free);
  for (int slot = 0; slot < crash.base.columns - tableau.first_slot(); ++slot) {
    tableau.members[slot] = crash.members[slot];
    if (crash.members[slot] != none) tableau.basis[crash.members[slot]] = at_lower;
  }
  for (int j = 0; j < program.matrices.n && !crash.all_free; ++j) {
    if (crash.is_free[j] == 0) tableau.basis[j] = program.nearest_bound(j);
  }
  return tableau;
}

inline Tableau all_active(const Program& program, const Matrix& store, Workspace& ws) {
  Tableau tableau(program.matrices, program.compliance, program.matrices.P, store, ws);
  tableau.compliant_slots = most_compliant_slots(program.matrices.n);
  std::fill_n(tableau.basis.begin(), program.matrices.n, temporarily_fixed);
  return tableau;
}

// An uncoupled variable whose own minimiser is beyond a bound starts at that bound, at no cost.
inline Tableau cold_start(const Program& program, const Crash& crash, const Matrix& store,
                          Workspace& ws) {
  Tableau tableau = tableau_of_crash(program, crash, store, ws);
  for (int j = 0; j < program.matrices.n; ++j) {
    if (crash.uncoupled[j] == 0) continue;
    const double curvature = program.matrices.P[j][j], pull = -program.q[j];
    if (pull > curvature * program.upper[j]) tableau.pivot_uncoupled(j, curvature, at_upper);
    if (pull < curvature * program.lower[j]) tableau.pivot_uncoupled(j, curvature, at_lower);
  }
  return tableau;
}

// Moves each variable with no curvature to the bound that the cost pushes it to, or else to zero.
inline void choose_cheaper_bounds(const Program& program, DualMethod& method) {
  bool changed = false;
  for (int j = 0; j < program.matrices.n; ++j) {
    State& state = method.tableau.basis[j];
    if (!is_active(state)) continue;
    const double w = method.multiplier_at(j);
    const State cheaper = program.possible(j, w > 0   ? at_upper
                                              : w < 0 ? at_lower
                                                      : temporarily_fixed);
    if (cheaper == inactive || cheaper == state || program.is_equality(j)) continue;
    state = cheaper;
    changed = true;
  }
  if (changed) method.restart();
}

// Single pivots, first to drop and then to add. Returns false if one of them has no curvature.
inline bool pivot_to(Tableau& tableau, const Program& program, Basis wanted, Workspace& ws) {
  const Scope scope(ws);
  const Vector entries = ws.vector(tableau.capacity());
  bool is_possible = true;
  for (const bool adding : {false, true}) {
    for_each_difference(wanted, tableau.basis, [&](int c) {
      if (!is_possible || is_active(wanted[c]) != adding) return;
      if (is_active(tableau.basis[c]) == adding) {
        tableau.basis[c] = wanted[c];
      } else if (adding || c < tableau.first_slot() || !program.is_equality(c)) {
        const Column column = tableau.column(c, entries);
        is_possible = column.curvature > least_curvature && (!adding || tableau.can_add(c));
        if (is_possible) tableau.pivot(column, wanted[c]);
      }
    });
  }
  return is_possible;
}

// Then it is cheaper to free them, starting from P, than to free all and add most again.
inline bool has_few_free_variables(Basis basis, int n) {
  return 2 * std::count_if(basis.begin(), basis.begin() + n, is_active) > n;
}

// The last compliant rows get the `slots`, and the others are added after the rebuild.
[[gnu::noinline]] inline Tableau rebuilt_and_folded(const Program& program, Basis wanted,
                                                    const Matrix& store, int slots,
                                                    Thresholds least, Workspace& ws) {
  const Basis in_slots = ws.copy_of(wanted);
  for (int c = wanted.size - 1; c >= 0; --c) {
    if (is_active(wanted[c]) && program.compliance_of(c) > 0 && slots-- <= 0)
      in_slots[c] = inactive;
  }
  Tableau tableau = rebuild(program, in_slots, store, least, ws);
  tableau.compliant_slots = max(slots, 0);
  if (slots >= 0) return tableau;
  const Vector entries = ws.vector(tableau.capacity());
  for_each_difference(wanted, in_slots,
                      [&](int c) { tableau.pivot(tableau.column(c, entries), wanted[c]); });
  pivot_to(tableau, program, wanted, ws);  // frees what only those rows give curvature to
  return tableau;
}

// With slots for all but a great many compliant rows, since a folded one squares their condition.
inline Tableau rebuilt(const Program& program, Basis wanted, Thresholds least, Workspace& ws) {
  const int n = program.matrices.n, compliant = program.compliance ? 2 * n + 256 : 0;
  const Matrix store = tableau_store(n, min(program.matrices.rows, n + compliant), ws);
  return rebuilt_and_folded(program, wanted, store, compliant, least, ws);
}

// The tableau of `wanted`, or of what is nonsingular in it. The way there depends on the problem
// alone, and not on whether its crash is at hand, so that the round-off is always the same.
[[gnu::noinline, gnu::flatten]] inline Tableau tableau_at(Basis wanted, const Program& program,
                                                          Setup& setup, const Matrix& store,
                                                          const Tolerances& tol, Workspace& ws) {
  const Matrices& matrices = program.matrices;
  Tableau tableau = has_few_free_variables(wanted, matrices.n)
                        ? all_active(program, store, ws)
                        : tableau_of_crash(program, setup.crash(tol, ws), store, ws);
  if (pivot_to(tableau, program, wanted, ws)) return tableau;
  return rebuilt_and_folded(program, wanted, store, most_compliant_slots(matrices.n),
                            {.coupling = tol.pivot, .curvature = least_curvature}, ws);
}

// Whether P has so low a rank that most variables must end at bounds, and little else holds them.
inline bool is_wide(const Problem& problem, const Crash& crash) {
  if (crash.all_free || problem.G.rows > 0) return false;
  const double rank = dot(crash.is_free, crash.is_free);
  return rank > 4 * problem.A.rows && 2 * rank <= problem.n;
}

// Every variable at a bound.
[[gnu::noinline]] inline Tableau wide_start(const Program& program, const Matrix& store,
                                            Workspace& ws) {
  Tableau tableau = all_active(program, store, ws);
  for (int j = 0; j < program.matrices.n; ++j) tableau.basis[j] = program.nearest_bound(j);
  return tableau;
}

// What is possible of the caller's basis, or nothing if it knows no more than the crash.
inline Basis wanted_basis(const Problem& problem, const Program& program, Setup& setup,
                          const Tolerances& tol, Workspace& ws) {
  if (!problem.warm_start) return {};
  const Basis wanted = ws.span(program.lower.size, inactive);
  bool is_cold = true;
  for_each_difference(problem.warm_start, wanted, [&](int c) {
    wanted[c] = program.possible(c, problem.warm_start[c]);
    const bool is_in_A = c >= problem.first_row() && c < problem.first_row() + problem.A.rows;
    is_cold = is_cold && (is_in_A || wanted[c] == inactive);
  });
  return is_cold && (problem.A.rows == 0 || setup.crash(tol, ws).all_free) ? Basis{} : wanted;
}

}  // namespace wolfe
