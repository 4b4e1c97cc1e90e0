// A start for very many compliant rows. A pivot prices all rows to add one, so the time would grow
// with their square. Newton's method changes them all at once (Mangasarian; Keerthi and DeCoste).
#pragma once

#include "pivot/rounds.h"
#include "pivot/start.h"

namespace wolfe {

inline bool has_many_compliant_rows(const Program& program) {
  return program.compliance && program.matrices.rows > 8 * most_compliant_slots(program.matrices.n);
}

// Each step solves the problem in which the active compliant rows are equalities and the others are
// absent, and then makes the violated ones active. The dual method mends whatever that leaves.
// Returns the number of pivots, which counts a step as one.
[[gnu::noinline]] inline int take_newton_steps(const Program& program, Vector inverse_norms,
                                               Tableau& tableau, const Precision& least,
                                               int most_pivots, const Tolerances& tol,
                                               Workspace& ws) {
  constexpr int most_steps = 30;
  const Scope scope(ws);
  Program model = program;
  model.lower = ws.copy_of(program.lower);
  model.upper = ws.copy_of(program.upper);
  DualMethod method(model, inverse_norms, tableau, tol, ws);
  for (int step = 0; step < most_steps && method.pivots < most_pivots; ++step, ++method.pivots) {
    const Scope step_scope(ws);
    for (int c = 0; c < model.lower.size; ++c) {
      if (program.compliance[c] == 0) continue;
      const State state = tableau.basis[c];
      model.lower[c] = is_active(state) ? program.input(c, state) : -infinity;
      model.upper[c] = is_active(state) ? program.input(c, state) : infinity;
    }
    method.restart();
    method.run(margins(model, method.x(), false, least), most_pivots);
    const Vector values = program.matrices.values(method.x(), ws);
    const Basis wanted = ws.copy_of(tableau.basis);
    int changes = 0;
    for (int c = 0; c < wanted.size; ++c) {
      if (program.compliance[c] > 0) {
        wanted[c] = values[c] > program.upper[c] ? at_upper : inactive;
        if (values[c] < program.lower[c] || program.is_equality(c)) wanted[c] = at_lower;
      } else if (abs(program.input(c, wanted[c])) == infinity) {
        tableau.basis[c] = wanted[c] =
            c < program.q.size ? program.nearest_bound(c) : State(-wanted[c]);
      }
      changes += wanted[c] != tableau.basis[c] ? 1 : 0;
    }
    if (changes == 0 || !pivot_to(tableau, program, wanted, ws)) break;
  }
  return method.pivots;
}

}  // namespace wolfe
