// Conditioning checks: reasons to distrust a point whose residuals pass.
//
// A residual is small beside the terms that it sums. That says little if the terms are needlessly
// large, or if the cost is so flat that a tiny gradient means a long way to go.
#pragma once

#include "model/scaling.h"
#include "verify/check.h"

namespace wolfe {

// Whether the hard rows are met on the scale of their sides, and not merely on that of x, even if
// their values are worse by the share `blur` of their terms.
[[gnu::noinline]] inline bool meets_sides(const Program& program, const Report& report, double blur,
                                          const Tolerances& tol, Workspace& ws) {
  const Scope scope(ws);
  const Vector x = report.point.x, sizes = ws.vector(x.size, [&](int j) { return abs(x.pack(j)); });
  const Measured values = program.matrices.values(x, sizes, ws);
  const Pack finest = splat(program.smallest_side());
  return all(values.value.size, [&](int c) {
    const Pack error = c < x.size ? Pack{} : blur * values.terms.pack(c);
    const auto met = [&](Pack excess, Pack side) {
      return excess + error <= side_allowance * tol.check * max(abs(side), finest);
    };
    const Pack r = values.value.pack(c), lower = program.lower.pack(c),
               upper = program.upper.pack(c);
    return (met(r - upper, upper) & met(lower - r, lower)) | ~program.hard(c);
  });
}

// Whether x is at a far side that has no multiplier, and so need not be there.
[[gnu::noinline]] inline bool is_needlessly_far(const Program& program, Basis basis,
                                                const Report& report, const Tolerances& tol,
                                                Workspace& ws) {
  const Scope scope(ws);
  const Vector far = far_sides(program.matrices, ws);
  const double idle = tol.check * (largest(report.point.w) + largest(program.q));
  for (int c = 0; c < basis.size; ++c) {
    if (!is_active(basis[c]) || program.is_equality(c) || abs(report.point.w[c]) > idle) continue;
    if (program.input(c, basis[c]) * basis[c] >= far[c] / 2) return true;
  }
  return false;
}

// Whether x is too small to blur a row, or else is large for a reason and meets its sides.
inline bool is_near(const Program& program, Basis basis, const Report& report,
                    const Tolerances& tol, Workspace& ws) {
  return largest(report.point.x) <= moderate * program.one() ||
         (!is_needlessly_far(program, basis, report, tol, ws) &&
          meets_sides(program, report, tol.eps, tol, ws));
}

// Whether all that stops x from going further is curvature that may be round-off of this size.
[[gnu::noinline]] inline bool rests_on_round_off(const Program& program, const Report& report,
                                                 double noise, const Tolerances& tol,
                                                 Workspace& ws) {
  const Scope scope(ws);
  const Vector x = report.point.x, sizes = ws.vector(x.size, [&](int j) { return abs(x.pack(j)); });
  if (program.s || report.residuals.curvature > noise * dot(sizes, report.residuals.gradient.terms))
    return false;
  const Measured product = {.value = ws.vector(x.size), .terms = ws.vector(x.size)};
  combine(product, program.matrices.curvature(), x, sizes);
  const double terms = dot(sizes, product.terms);
  const double linear = sum(x.size, [&](int j) { return abs(x.pack(j) * program.q.pack(j)); });
  // Refinement on such curvature may even have sent x uphill.
  const double pull = abs(dot(x, program.q) + dot(x, program.matrices.forces(report.point.w, ws)));
  return terms > 0 && report.residuals.curvature <= noise * terms && linear > 0 &&
         pull > 10 * tol.check * linear;
}

// Whether x is so large that round-off in the values of the compliant rows rivals their sides.
[[gnu::noinline]] inline bool is_lost_in_round_off(const Program& program, const Report& report,
                                                   Workspace& ws) {
  if (!program.compliance) return false;
  const Scope scope(ws);
  const Vector x = report.point.x;
  const Vector sizes = ws.vector(x.size, [&](int j) { return abs(x.pack(j)); });
  const Vector terms = program.matrices.values(x, sizes, ws).terms;
  const auto weighted = [&](auto entry) {
    return largest(terms.size, [&](int c) {
      const Pack compliance = program.compliance.pack(c), v = entry(c);
      return where((compliance > 0) & (abs(v) < infinity), v * v / compliance);
    });
  };
  const double side = max(weighted([&](int c) { return program.lower.pack(c); }),
                          weighted([&](int c) { return program.upper.pack(c); }));
  return side > 0 && weighted([&](int c) { return elimination_error * terms.pack(c); }) > side;
}

// The error that the gradient may have. Rows and P are scaled to entries of about 1.
inline double gradient_error(const Program& program, Vector is_free, const Report& report) {
  const auto& [x, w] = report.point;
  const double terms = 2 * largest(x) + largest(w.from(x.size));
  return largest(x.size, [&](int j) {
    const Pack own = is_free.pack(j) * abs(program.q.pack(j));
    return epsilon * (own + terms) + abs(report.residuals.gradient.value.pack(j));
  });
}

// Whether that `error` could move x by no more than the share `accuracy`, either directly or by
// changing the sign of a multiplier. `curvatures` are the tableau's.
[[gnu::noinline]] inline bool is_determined(const Program& program, Basis basis, Vector curvatures,
                                            const Report& report, double error, double accuracy,
                                            const Tolerances& tol) {
  const Matrices& matrices = program.matrices;
  const auto is_curved = [&](int j) { return matrices.P[j][j] > tol.noise; };
  // An x of zero is measured against the least that the cost asks for.
  double pull = infinity;
  for (int j = 0; j < matrices.n; ++j) {
    if (is_curved(j) && program.q[j] != 0) pull = min(abs(program.q[j]), pull);
  }
  const double allowed = accuracy * (largest(report.point.x) + (pull < infinity ? pull / 100 : 0));
  for (int c = 0; c < basis.size; ++c) {
    const State state = basis[c];
    const double curvature = abs(curvatures[c]);
    if (c >= report.point.x.size && !is_active(state)) continue;
    if (!is_active(state)) {
      if (!(error * curvature <= allowed)) return false;
    } else if (state != temporarily_fixed || is_curved(c)) {
      const auto [low, high] = program.interval(c, state);
      const double excess = 4 * error - min(report.point.w[c] - low, high - report.point.w[c]);
      if (excess > 0 && !(excess <= allowed * curvature)) return false;
    }
  }
  return true;
}

}  // namespace wolfe
