// From a checked point to an answer in the caller's units.
#pragma once

#include "model/answer.h"
#include "verify/check.h"

namespace wolfe {

// At an optimum, round-off in a row's value is left out: a high penalty would magnify it.
inline double penalties_paid(const Program& program, const Report& report) {
  return sum(program.lower.size, [&](int c) {
    const Pack w = report.point.w.pack(c), penalty = program.penalties(c);
    const Pack compliance = program.compliances(c);
    const Pack r = report.residuals.values.value.pack(c) + compliance * w;
    const Pack excess = max(max(program.lower.pack(c) - r, r - program.upper.pack(c)), Pack{});
    const Pack stretch = report.optimal ? compliance * w : excess;
    const Mask pays = report.optimal ? abs(w) >= penalty : penalty < infinity;
    return where(pays, penalty * excess) +
           where(compliance > 0, stretch * (stretch / compliance) / 2);
  });
}

// The largest violation of a hard constraint, in the caller's units.
inline double primal_residual(const Program& program, Vector values) {
  return largest(values.size, [&](int c) {
    const Pack r = values.pack(c);
    const Pack excess = max(program.lower.pack(c) - r, r - program.upper.pack(c));
    return where(program.hard(c), excess * program.matrices.unit.pack(c));
  });
}

inline double dual_residual(const Matrices& matrices, Vector gradient) {
  return largest(gradient.size,
                 [&](int j) { return abs(gradient.pack(j)) * reciprocal(matrices.unit.pack(j)); });
}

// Keeps the point if it is `decisive`, or violates the constraints no more than the one before.
inline void record(Answer& answer, const Program& program, const Report& report, Basis basis,
                   bool decisive) {
  const Vector unit = program.matrices.unit;
  const double violation = primal_residual(program, report.residuals.values.value);
  if (!decisive && violation > answer.primal_residual) return;
  answer.primal_residual = violation;
  answer.dual_residual = dual_residual(program.matrices, report.residuals.gradient.value);
  answer.objective = report.residuals.cost;
  if (program.penalty || program.compliance) answer.objective += penalties_paid(program, report);
  assign(answer.x, [&](int j) { return report.point.x.pack(j) * unit.pack(j); });
  assign(answer.w, [&](int c) { return report.point.w.pack(c) * reciprocal(unit.pack(c)); });
  copy(basis, answer.basis);
}

// The answer's point as the caller will get it, in the program's units.
inline Point as_returned(const Answer& answer, const Program& program, const Tolerances& tol,
                         Workspace& ws) {
  const Vector unit = program.matrices.unit;
  const auto rounded = [&](Pack v) { return tol.rounds_answer ? to_single(v) : v; };
  return {
      .x = ws.vector(program.q.size,
                     [&](int j) { return rounded(answer.x.pack(j)) * reciprocal(unit.pack(j)); }),
      .w = ws.vector(unit.size, [&](int c) { return rounded(answer.w.pack(c)) * unit.pack(c); })};
}

// An optimum can be spoilt on its way to the caller by overflow, or by rounding if the tolerance is
// that fine.
inline void check_as_returned(Answer& answer, const Program& program, Tolerances tol,
                              Workspace& ws) {
  const double most = tol.largest_number();
  if (largest(answer.x) > most || largest(answer.w) > most) {
    for (const Vector v : {answer.x, answer.w}) {
      assign(v, [&](int i) { return clip(v.pack(i), splat(-most), splat(most)); });
    }
    if (answer.status == Status::optimal) answer.status = Status::inaccurate;
  }
  if (answer.status != Status::optimal || !tol.rounds_answer || tol.check >= 2 * tol.noise) return;
  tol.cost_floor = tol.entry_floor;
  if (!verify(program, as_returned(answer, program, tol, ws), program.q, tol, ws).optimal) {
    answer.status = Status::inaccurate;
  }
}

// Makes the residuals those of the arrays that are returned, after rounding or merging.
inline void restate_as_returned(Answer& answer, const Program& program, const Tolerances& tol,
                                Workspace& ws) {
  const Point point = as_returned(answer, program, tol, ws);
  const Vector gradient = gradient_of_cost(program, point.x, ws),
               forces = program.matrices.forces(point.w, ws);
  assign(gradient, [&](int j) { return gradient.pack(j) + forces.pack(j); });
  answer.primal_residual = primal_residual(program, program.matrices.values(point.x, ws));
  answer.dual_residual = dual_residual(program.matrices, gradient);
}

inline void normalize(Vector v) {
  const double size = largest(v);
  if (size > 0) assign(v, [&](int i) { return v.pack(i) / size; });
}

inline void record_farkas(Answer& answer, const Matrices& matrices, Vector w) {
  assign(answer.certificate, [&](int c) { return w.pack(c) * reciprocal(matrices.unit.pack(c)); });
  normalize(answer.certificate);
}

inline void record_ray(Answer& answer, const Matrices& matrices, Vector ray) {
  const Vector kept = answer.certificate.first(ray.size);
  assign(kept, [&](int j) { return ray.pack(j) * matrices.unit.pack(j); });
  normalize(kept);
}

}  // namespace wolfe
