// Linear solves at a basis by iterative refinement: the tableau as the inverse, and the data for
// the residuals.
#pragma once

#include "pivot/tableau.h"

namespace wolfe {

struct Response {
  Point point;
  Vector outputs;    // for each constraint
  double error = 0;  // of the tableau's own answer: the size of the first correction to it
};

// The value of every constraint, with the compliant rows giving way under their multipliers.
inline Vector values_at(const Program& program, Point point, Workspace& ws) {
  const Vector values = program.matrices.values(point.x, ws);
  assign(values, [&](int c) { return values.pack(c) - program.compliances(c) * point.w.pack(c); });
  return values;
}

// Moves `point` so as to cancel `gradient` and meet the `inputs`. Returns the size of the move.
inline double correct(const Program& program, Tableau& tableau, Point point, Vector gradient,
                      Vector inputs, Workspace& ws) {
  const Scope scope(ws);
  const Vector values = values_at(program, point, ws), gaps = ws.zeros(tableau.size);
  const Vector change = ws.vector(tableau.size);
  // A folded row first takes the multiplier that meets its input, and then follows x.
  const auto settle_folded_rows = [&](Vector now) {
    const Vector pull = ws.zeros(inputs.size);
    for (int c = tableau.first_slot(); c < inputs.size; ++c) {
      if (tableau.is_folded(c)) pull[c] = (now[c] - inputs[c]) / program.compliance[c];
      point.w[c] += pull[c];
    }
    return pull;
  };
  if (tableau.folded > 0) {
    const Vector forces = program.matrices.forces(settle_folded_rows(values), ws);
    gradient = ws.vector(forces.size, [&](int j) { return gradient.pack(j) + forces.pack(j); });
  }
  for (int p = 0; p < tableau.size; ++p) {
    if (const int c = tableau.member(p); c != none) gaps[p] = inputs[c] - values[c];
  }
  tableau.respond(gradient, gaps, change);
  for (int p = 0; p < tableau.size; ++p) {
    const int c = tableau.member(p);
    if (c == none) continue;
    (tableau.is_free[p] > 0 ? point.x : point.w)[c] += change[p];
    if (p < point.x.size && is_active(tableau.basis[c])) point.x[p] = inputs[p];
  }
  if (tableau.folded > 0) settle_folded_rows(values_at(program, point, ws));
  return is_finite(change) ? largest(change) : not_a_number;
}

// The basic point for the linear cost `q` and the constraints' `inputs`.
inline Response respond(const Program& program, Tableau& tableau, Vector q, Vector inputs,
                        Workspace& ws) {
  constexpr int most_corrections = 8;
  const Matrices& matrices = program.matrices;
  Response response = {.point = {.x = ws.zeros(q.size), .w = ws.copy_of(inputs)}, .outputs = {}};
  const Vector x = response.point.x, w = response.point.w;
  for (int c = 0; c < w.size; ++c) w[c] = is_active(tableau.basis[c]) ? 0 : w[c];
  double size = 0;  // of the last correction
  for (int number = 0; number < most_corrections; ++number) {
    const Scope scope(ws);
    const Vector gradient = matrices.forces(w, ws);
    const Vector Px = ws.vector(x.size);
    combine_sparse(Px, matrices.P, x);
    assign(gradient, [&](int j) { return gradient.pack(j) + q.pack(j) + Px.pack(j); });
    const double before = size;
    size = correct(program, tableau, response.point, gradient, inputs, ws);
    if (number == 1) response.error = size;
    if (number == 0) continue;
    // At a vertex x may not move at all, and then only the multipliers give a scale.
    const double scale = std::max(largest(x), std::sqrt(epsilon) * largest(w));
    // Each correction shrinks the error by about as much as the one before did.
    if (!(size < before / 2 && size * size > epsilon / 16 * before * scale)) break;
  }
  response.outputs = values_at(program, response.point, ws);
  for (int c = 0; c < w.size; ++c) {
    if (is_active(tableau.basis[c])) response.outputs[c] = w[c];
  }
  return response;
}

}  // namespace wolfe
