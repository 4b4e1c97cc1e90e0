// The long form as a tracer of paths: the same turns, with each segment checked and recorded.
#pragma once

#include "forms/long_form.h"
#include "forms/tactics.h"
#include "solve.h"

namespace wolfe {

// The breakpoints, in the caller's units.
struct Path {
  Status status = Status::unsolved;
  int count = 0;
  Vector t;
  Matrix x;

  Path(int breakpoints, int n, Workspace& ws)
      : t(ws.vector(breakpoints)), x(ws.matrix(breakpoints, n)) {}

  [[nodiscard]] double reach() const { return count > 0 ? t[count - 1] : -1; }
};

class Tracer {
 public:
  Tracer(const Program& program, Course course, const Tolerances& tol, Path& path, Workspace& ws)
      : program_(program),
        course_(course),
        tol_(tol),
        path_(path),
        ws_(ws),
        last_(program.origin(ws)),
        last_slope_(ws.zeros(program.q.size)) {}

  // Pivots on `worked` from the optimal basis at t = 0, until the path has a status.
  void follow(const Program& worked, Basis start, Thresholds least, int most_pivots) {
    const Basis basis = possible_basis(worked, start, ws_), before = ws_.copy_of(basis);
    double t = 0;
    for (int rebuilds = 0, pivots = 0; path_.status == Status::unsolved; ++rebuilds) {
      const Scope scope(ws_);
      const Tableau tableau = rebuild(worked, basis, long_form_store(worked, ws_), least, ws_);
      LongForm form(worked, course_, tableau, t, pivots, tol_, ws_);
      Outcome outcome = Outcome::running;
      while (outcome == Outcome::running && path_.status == Status::unsolved) {
        copy(form.tableau.basis, before);
        outcome = form.turn(most_pivots);
        if (outcome != Outcome::stale) record(form, before, t, outcome == Outcome::arrived);
        t = form.t;
      }
      if (path_.status != Status::unsolved) return;
      if (outcome == Outcome::arrived) {
        path_.status = Status::optimal;
      } else if (outcome == Outcome::primal_ray &&
                 proves_unbounded(program_at(course_.end), form.ray.x, 0, tol_, ws_)) {
        path_.status = Status::unbounded;
      } else if (outcome != Outcome::stale || rebuilds == most_rebuilds) {
        path_.status = Status::inaccurate;
      }
      copy(form.tableau.basis, basis);
      pivots = form.pivots;
    }
  }

 private:
  const Program& program_;
  Course course_;
  const Tolerances& tol_;
  Path& path_;
  Workspace& ws_;
  Point last_;  // the end of the last segment recorded
  Vector last_slope_;

  Vector at(double t, Vector base, Vector slope) {
    return ws_.vector(base.size, [&](int i) { return base.pack(i) + t * slope.pack(i); });
  }

  Program program_at(double t) {
    Program result = program_;
    result.q = at(t, program_.q, course_.dq);
    return result;
  }

  Point point_at(double t, const LongForm& form) {
    return {.x = at(t, form.base.x, form.slope.x), .w = at(t, form.base.w, form.slope.w)};
  }

  Report report_at(double t, Point point, const LongForm& form, Basis basis) {
    const Program program = program_at(t);
    make_admissible(program, basis, point, tol_);
    Report report = verify(program, point, form.cost_terms(t), tol_, ws_);
    report.optimal = report.optimal && size_for_caller(point.x) <= tol_.largest_number();
    report.optimal = report.optimal &&
                     !(tol_.exacting && rests_on_round_off(program, report, tol_.noise, tol_, ws_));
    return report;
  }

  [[nodiscard]] double size_for_caller(Vector x) const {
    return largest(x.size, [&](int j) { return abs(x.pack(j)) * program_.matrices.unit.pack(j); });
  }

  // Where curvature is slight, the end of the segment before is the more accurate start.
  Report report_at_start(double t, const LongForm& form, Basis basis) {
    const Report own = report_at(t, point_at(t, form), form, basis);
    if (own.optimal || path_.count == 0) return own;
    const Report before =
        report_at(t, {.x = ws_.copy_of(last_.x), .w = ws_.copy_of(last_.w)}, form, basis);
    const Measured values = before.residuals.values;
    for (int c = 0; c < basis.size; ++c) {
      const double gap = abs(values.value[c] - program_.input(c, basis[c]));
      if (is_active(basis[c]) && gap > tol_.check * values.terms[c]) return own;
    }
    return before;
  }

  void write(int index, double t, Point point) {
    path_.t[index] = t;
    assign(path_.x[index], [&](int j) { return point.x.pack(j) * program_.matrices.unit.pack(j); });
    copy(point, last_);
  }

  // Adds the segment from `start` that the long form has just crossed, if both its ends are
  // optimal.
  void record(const LongForm& form, Basis basis, double start, bool arrived) {
    const double length = form.t - start;
    const bool has_length = length > tol_.check * tol_.entry_floor * form.t;
    if (!has_length && !arrived && path_.count > 0) return;
    const Scope scope(ws_);
    const Report first = report_at_start(start, form, basis);
    const Report last = report_at(form.t, point_at(form.t, form), form, basis);
    if (!first.optimal || !last.optimal) {
      // A variance that is round-off makes segments which are too short to check, or to matter.
      const bool is_negligible =
          !arrived && form.t <= epsilon * course_.end &&
          length * size_for_caller(form.slope.x) <= tol_.check * size_for_caller(first.point.x);
      if (!is_negligible) path_.status = Status::inaccurate;
      return;
    }
    const double allowed = tol_.check * (largest(form.base.x) + form.t * largest(form.slope.x));
    const bool jumps = path_.count == 0 || largest(at(-1, first.point.x, last_.x)) > allowed;
    const bool bends = length * largest(at(-1, form.slope.x, last_slope_)) > allowed;
    // A pivot that changes only multipliers, or a step of no length, extends the last segment.
    const bool extends = !has_length || (!jumps && !bends && path_.count > 1);
    const int count = path_.count + (jumps ? 1 : 0) + (extends ? 0 : 1);
    if (count > path_.x.rows) {
      path_.status = Status::max_iter;
      return;
    }
    if (jumps) write(path_.count, path_.count > 0 ? start : 0, first.point);
    write(count - 1, form.t, last.point);
    path_.count = count;
    if (has_length) copy(form.slope.x, last_slope_);
  }
};

// The minimisers for the linear costs q + t dq. If no tactic gets to the end, the longest path.
inline Path follow_path(const Problem& problem, Setup& setup, Vector dq, double t_max,
                        int breakpoints, const Options& options, const Tolerances& tol,
                        Workspace& ws) {
  constexpr Tactic tactics[] = {{.geometric = true, .exacting = true, .daring = true},
                                {.exacting = true},
                                {.geometric = true},
                                {}};
  Path longest(breakpoints, problem.n, ws), path(breakpoints, problem.n, ws);
  const Answer start = solve(SoftRows(problem, ws), setup, options, tol, ws);
  const bool is_valid = is_finite(dq) && t_max >= 0 && t_max < infinity;
  longest.status = is_valid ? start.status : Status::invalid_input;
  if (longest.status != Status::optimal) return longest;

  const Program given = in_callers_units(scaled_program(problem, setup.scaled, tol, ws), ws);
  const double shift = least_shift(setup.scaled.matrices, tol, ws);
  longest.status = Status::inaccurate;
  for (const Tactic& tactic : tactics) {
    const Scope scope(ws);
    Program program = in_units(given, balanced_units(given, tactic.geometric, ws), ws);
    // The rounding of P is made up for as in the fallback.
    if (!tol.single && shift > 0) program.matrices.P = convex_part(program.matrices.P, shift, ws);
    Program worked = program;
    if (tol.single && tactic.exacting) worked.matrices.P = shifted(program.matrices.P, shift, ws);
    Tolerances own = tactic.tolerances(program, tol);
    own.cost_floor = tol.entry_floor;
    // A path has ties, which round-off must not turn into breakpoints.
    own.multiplier = tactic.exacting ? min(tol.check / 10, linear_multiplier) : tol.check / 10;
    const Vector unit = program.matrices.unit;
    const Course course = {
        .dq = ws.vector(dq.size, [&](int j) { return dq.pack(j) * unit.pack(j); }),
        .widths = ws.zeros(unit.size),
        .end = t_max};
    path.status = Status::unsolved;
    path.count = 0;
    Tracer(program, course, own, path, ws)
        .follow(worked, start.basis, tactic.thresholds(), options.max_iter);
    if (path.status != Status::inaccurate) return path;
    if (path.reach() > longest.reach()) std::swap(path, longest);
  }
  return longest;
}

}  // namespace wolfe
