// From a checked point to an answer in the caller's units.
#pragma once

#include "check.h"

namespace wolfe {

// The status of a problem that needs no pivot to get one, if P is convex.
inline Status screen(const Problem& problem, bool finite_matrices) {
  Mask valid = ~Mask{}, crossed{};
  for (int c = 0; c < problem.lower.size; c += lanes) {
    const Pack lower = problem.lower.pack(c), upper = problem.upper.pack(c);
    valid &= (lower < infinity) & (upper > -infinity);
    if (problem.penalty) valid &= problem.penalty.pack(c) >= 0;
    if (problem.weight) valid &= problem.weight.pack(c) >= 0;
    crossed |= (lower > upper) & (problem.weight ? problem.weight.pack(c) != 0 : ~Mask{});
  }
  if (!finite_matrices || any(~valid) || !is_finite(problem.s ? problem.s : problem.q)) {
    return Status::invalid_input;
  }
  return any(crossed) ? Status::infeasible : Status::unsolved;
}

// At an optimum, round-off in a row's value is left out: a high penalty would magnify it.
inline double penalties_paid(const Program& program, const Report& report) {
  return sum(program.lower.size, [&](int c) {
    const Pack w = report.point.w.pack(c), penalty = program.penalties(c);
    const Pack compliance = program.compliances(c);
    const Pack r = report.residuals.values.value.pack(c) + compliance * w;
    const Pack excess = max(max(program.lower.pack(c) - r, r - program.upper.pack(c)), Pack{});
    const Pack stretch = report.optimal ? compliance * w : excess;
    const Mask pays = report.optimal ? abs(w) >= penalty : penalty < infinity;
    return where(pays, penalty * excess) + where(compliance > 0, stretch * (stretch / compliance) / 2);
  });
}

// Keeps the point if it is `decisive`, or violates the constraints no more than the one before.
inline void record(Answer& answer, const Program& program, const Report& report, Basis basis,
                   bool decisive) {
  const Vector unit = program.matrices.unit, values = report.residuals.values.value;
  const double violation = largest(values.size, [&](int c) {
    const Pack r = values.pack(c);
    const Pack excess = max(program.lower.pack(c) - r, r - program.upper.pack(c));
    return where(program.hard(c), excess * unit.pack(c));
  });
  if (!decisive && violation > answer.primal_residual) return;
  const Vector gradient = report.residuals.gradient.value;
  answer.primal_residual = violation;
  answer.dual_residual =
      largest(gradient.size, [&](int j) { return abs(gradient.pack(j)) * reciprocal(unit.pack(j)); });
  answer.objective = report.residuals.cost;
  if (program.penalty || program.compliance) answer.objective += penalties_paid(program, report);
  assign(answer.x, [&](int j) { return report.point.x.pack(j) * unit.pack(j); });
  assign(answer.w, [&](int c) { return report.point.w.pack(c) * reciprocal(unit.pack(c)); });
  copy(basis, answer.basis);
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
