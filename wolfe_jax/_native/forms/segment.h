// The long form's basic point as a linear function of t, and the breakpoint where that ends.
#pragma once

#include "pivot/refine.h"
#include "verify/check.h"

namespace wolfe {

// A number from 1 to 2 without a pattern, fixed by the index and the seed.
inline double perturbation(int index, int seed) {
  uint32_t hash = static_cast<uint32_t>(index) + 7919U * static_cast<uint32_t>(seed) + 1;
  for (const uint32_t multiplier : {0x7FEB352DU, 0x846CA68BU})
    hash = (hash ^ (hash >> 15)) * multiplier;
  return 1 + (hash >> 8) * 0x1p-24;
}

// How the problem changes with t, and how far to follow it.
struct Course {
  Vector dq;
  Vector widths;  // for each constraint
  double end;
};

class Parametric {
 public:
  Tableau tableau;
  double t;
  int pivots;

  Parametric(const Program& program, Course course, const Tableau& start, double first_t, int spent,
             const Tolerances& tol, Workspace& ws)
      : tableau(start),
        t(first_t),
        pivots(spent),
        program_(program),
        course_(course),
        tol_(tol),
        ws_(ws),
        origin_(ws.copy_of(start.basis)),
        waived_(ws.span(start.basis.size, false)) {}

  // The terms of the linear cost may cancel, so they are measured apart.
  Vector cost_terms(double when) const {
    return ws_.vector(course_.dq.size, [&](int j) {
      return abs(program_.q.pack(j)) + when * abs(course_.dq.pack(j));
    });
  }

 protected:
  struct Line {
    double base, slope;

    [[nodiscard]] double at(double when) const { return base + when * slope; }
  };

  // The basic point of one basis, as t changes.
  struct Segment {
    Response base, slope;
    Span<Line> below, above;  // how far each output is from the ends of its interval
    Residuals sizes;          // at the end of the course
    Vector room;              // how far out of its interval each output may be
    bool at_origin;
  };

  struct Breakpoint {
    double t = infinity;
    int mover = none, direction = 0;
    double violation = 0;  // that the mover would have at the end
  };

  const Program& program_;
  Course course_;
  const Tolerances& tol_;
  Workspace& ws_;
  Basis origin_;       // the states around which the intervals were widened
  Span<bool> waived_;  // the constraints whose violation is round-off

  // Compliant rows may be those of a fit, where a multiplier far below the check's allowance can
  // still mean a long way to go. Then only the uncertainty of its own edge excuses it.
  [[nodiscard]] bool is_exacting_fit() const { return program_.compliance && tol_.exacting; }

  // How fast the input of `state` moves with t: towards the origin, if it was widened.
  [[nodiscard]] double drift(int c, int state) const {
    if (is_active(state) == is_active(origin_[c])) return 0;
    return state > origin_[c] ? -course_.widths[c] : course_.widths[c];
  }

  Segment present_segment() {
    const Basis basis = tableau.basis;
    const Vector drifts = ws_.vector(basis.size);
    for (int c = 0; c < basis.size; ++c) drifts[c] = drift(c, basis[c]);
    const Response fixed = respond(program_, tableau, program_.q, program_.inputs(basis, ws_), ws_);
    const Response moving = respond(program_, tableau, course_.dq, drifts, ws_);
    const Span<Line> below = ws_.span<Line>(basis.size), above = ws_.span<Line>(basis.size);
    for (int c = 0; c < basis.size; ++c) {
      const auto [low, high] = program_.interval(c, basis[c]);
      const bool is_fixed = basis[c] == temporarily_fixed;
      below[c] = {fixed.outputs[c] - low,
                  moving.outputs[c] - (is_fixed ? course_.widths[c] : drift(c, basis[c] - 1))};
      above[c] = {high - fixed.outputs[c],
                  (is_fixed ? -course_.widths[c] : drift(c, basis[c] + 1)) - moving.outputs[c]};
    }
    // The two parts may cancel, and then leave their round-off.
    const auto at_end = [&](Vector a, Vector b) {
      return ws_.vector(a.size, [&](int i) {
        const Pack moved = course_.end * b.pack(i);
        return max(abs(a.pack(i) + moved), cancellation * abs(moved));
      });
    };
    const Point most = {.x = at_end(fixed.point.x, moving.point.x),
                        .w = at_end(fixed.point.w, moving.point.w)};
    const Residuals sizes = measure(program_, most, cost_terms(course_.end), tol_, ws_);
    copy(fixed.outputs, sizes.values.value);
    return {.base = fixed,
            .slope = moving,
            .below = below,
            .above = above,
            .sizes = sizes,
            .room = room_of_outputs(sizes),
            .at_origin = is_origin(program_, basis, most.x, tol_)};
  }

  // Well within what the check allows: for a multiplier, in the most sensitive gradient entry.
  Vector room_of_outputs(const Residuals& sizes) {
    const double of_slack = is_exacting_fit() ? 0 : tol_.check / 10;
    const Vector inverse = ws_.vector(sizes.slack.size, [&](int j) {
      return 1 / (tol_.multiplier * sizes.gradient.terms.pack(j) + of_slack * sizes.slack.pack(j) +
                  1e-154);
    });
    const Vector room = program_.matrices.values(inverse, inverse, ws_).terms;
    const double finest = program_.smallest_side();
    for (int c = 0; c < room.size; c += lanes) {
      const Pack of_values =
          min(tol_.check * sizes.values.terms.pack(c),
              side_allowance * tol_.check *
                      max(abs(clip(sizes.values.value.pack(c), program_.lower.pack(c),
                                   program_.upper.pack(c))),
                          splat(finest)) +
                  tol_.rounding_of_x * sizes.values.terms.pack(c)) /
          10;
      for (int i = c; i < c + lanes; ++i)
        room[i] = is_active(tableau.basis[i]) ? 1 / room[i] : of_values[i - c];
    }
    return room;
  }

  // The first crossing among the outputs that would be out of their intervals at the end.
  [[nodiscard]] Breakpoint next_breakpoint(const Segment& segment) const {
    Breakpoint first;
    for (int c = 0; c < waived_.size; ++c) {
      const bool rises = segment.above[c].at(course_.end) < segment.below[c].at(course_.end);
      const Line line = (rises ? segment.above : segment.below)[c];
      const double violation = -line.at(course_.end);
      if (!(violation > segment.room[c]) || waived_[c]) continue;
      if (segment.at_origin && !is_active(tableau.basis[c])) {
        const auto [low, high] = program_.interval(c, tableau.basis[c]);
        if (low <= 0 && high >= 0) continue;
      }
      const double crossing = line.slope < 0 ? max(-line.base / line.slope, t) : t;
      // Ties, which only a path has, are broken in a way that changes with every pivot.
      if (crossing < first.t ||
          (crossing == first.t && perturbation(c, pivots) > perturbation(first.mover, pivots))) {
        first = {.t = crossing, .mover = c, .direction = rises ? 1 : -1, .violation = violation};
      }
    }
    return first;
  }
};

}  // namespace wolfe
