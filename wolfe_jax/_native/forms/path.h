// A path of minimisers: the long form from the answer of `solve`, with each segment checked at both
// ends and recorded.
//
// Where the long form fails a check, cycles or finds a ray, it is restarted from the answer of
// `solve` at the last breakpoint. If that gets no further, `solve` looks ahead by less and less,
// until the segment through its answer reaches back to that breakpoint.
#pragma once

#include "forms/long_form.h"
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

  [[nodiscard]] double reach() const { return count > 0 ? t[count - 1] : 0; }
};

class Tracer {
 public:
  Path path;

  Tracer(const Problem& problem, Setup& setup, Vector dq, double t_max, int breakpoints,
         const Tolerances& tol, Workspace& ws)
      : path(breakpoints, problem.n, ws),
        problem_(problem),
        setup_(setup),
        dq_(dq),
        t_max_(t_max),
        tol_(tol),
        ws_(ws) {}

  void follow(const Options& options) {
    if (!is_finite(dq_) || !(t_max_ >= 0 && t_max_ < infinity)) path.status = Status::invalid_input;
    bool found_ray = false;
    for (int restarts = 0, failures = 0; path.status == Status::unsolved; ++restarts) {
      const Scope scope(ws_);
      const double reach = path.reach();
      const double ahead = failures > 0 ? (reach + t_scale_) * std::pow(look_ahead, failures) : 0;
      // Only `solve` says that a problem is unbounded, and if it is anywhere then it is at t_max.
      const double t = found_ray ? t_max_ : min(reach + ahead, t_max_);
      const Answer start = solved_at(t, options);
      if (start.status == Status::optimal) {
        if (restarts == 0) note_scales(start.x);
        found_ray = !follow_from(start, t, restarts % 2 == 0) && !found_ray;
      } else if (restarts == 0 || (found_ray && start.status == Status::unbounded)) {
        path.status = start.status;
      } else {
        found_ray = false;
      }
      failures = path.reach() > reach ? 0 : failures + 1;
      if (path.status == Status::unsolved &&
          (failures > most_failures || restarts == most_restarts))
        path.status = Status::inaccurate;
    }
  }

 private:
  const Problem& problem_;
  Setup& setup_;
  Vector dq_;
  double t_max_;
  const Tolerances& tol_;
  Workspace& ws_;
  double rounding_ = 0;  // the share of its diagonal by which P may be indefinite
  double t_scale_ = 0;   // about where t dq becomes as large as the rest of the gradient

  Vector plus(Vector v, double times, Vector other) {
    return ws_.vector(v.size, [&](int i) { return v.pack(i) + times * other.pack(i); });
  }

  Vector times(Vector v, Vector unit) {
    return ws_.vector(v.size, [&](int i) { return v.pack(i) * unit.pack(i); });
  }

  Vector over(Vector v, Vector unit) {
    return ws_.vector(v.size, [&](int i) { return v.pack(i) * reciprocal(unit.pack(i)); });
  }

  Answer solved_at(double t, const Options& options) {
    Problem moved = problem_;
    moved.q = plus(problem_.q, t, dq_);
    Tolerances tol = tol_;
    tol.rounds_answer = false;
    return solve(SoftRows(moved, ws_), setup_, options, tol, ws_);
  }

  void note_scales(Vector x) {
    rounding_ = rounding_of(setup_.scaled.matrices, tol_, ws_);
    const double curvature = largest(diagonal(unscaled_cost(problem_, ws_).P, ws_));
    const double t = (largest(problem_.q) + curvature * largest(x)) / largest(dq_);
    t_scale_ = t > 0 && t < t_max_ ? t : t_max_;
  }

  // Follows the path from the answer at `t` for as long as it can. Returns false at a ray.
  bool follow_from(const Answer& start, double t, bool geometric) {
    const Program given = in_callers_units(scaled_program(problem_, setup_.scaled, tol_, ws_), ws_);
    const Program program = in_units(given, balanced_units(given, geometric, ws_), ws_);
    const Vector unit = program.matrices.unit;
    Tolerances tol = tol_;
    tol.cost_floor = tol.entry_floor;
    // The long form would cycle on the negative curvature that rounding has left.
    Program shifted = program;
    shifted.matrices.P = with_diagonal_raised(program.matrices.P, rounding_, 0, ws_);
    LongForm form(shifted, times(dq_, unit), t_max_, rounding_, tableau_of(shifted, start.basis),
                  {.x = over(start.x, unit), .w = times(start.w, unit)}, t, tol, ws_);
    for (int turn = 0; turn < most_turns(problem_.n + problem_.rows()); ++turn) {
      const Scope scope(ws_);
      const Point slope = form.slope();
      const Breakpoint next = form.next_breakpoint(slope);
      // A point that is further ahead than the last breakpoint must reach back to it.
      const Point first = {.x = ws_.copy_of(form.point.x), .w = ws_.copy_of(form.point.w)};
      if (is_beyond_reach(form.t)) move_along(first, slope, path.reach() - form.t);
      form.advance(slope, next);
      if (!record(program, form, first, slope.x, tol)) break;
      if (next.constraint == none) path.status = Status::optimal;
      if (next.constraint == none) break;
      if (!form.pivot(next)) return false;
      if (form.tableau.folded > 0) break;
    }
    return true;
  }

  // A variable that has no curvature to be freed on stays where it is.
  Tableau tableau_of(const Program& program, Basis basis) {
    const Matrix store = tableau_store(problem_.n, min(problem_.rows(), problem_.n), ws_);
    Tableau tableau =
        rebuild(program, basis, store, {.coupling = least_pivot, .curvature = least_pivot}, ws_);
    for (int j = 0; j < problem_.n; ++j) {
      if (is_active(tableau.basis[j]) && !is_active(basis[j])) tableau.basis[j] = temporarily_fixed;
    }
    return tableau;
  }

  // A shorter step than this changes the cost by less than the check can see.
  [[nodiscard]] bool is_beyond_reach(double t) const {
    return t - path.reach() > tol_.check * tol_.entry_floor * t + epsilon * t_scale_;
  }

  // Moves the point within its bounds, and checks it at `t`.
  bool is_optimal(Program program, const LongForm& form, Point point, double t,
                  const Tolerances& tol) {
    const Vector unit = program.matrices.unit, of_P = ws_.vector(point.x.size);
    program.q = plus(program.q, t, times(dq_, unit));
    make_admissible(program, form.tableau.basis, point, tol);
    // The gradient may also be off by the round-off in t, and by the rounding of an indefinite P.
    fill(of_P, 0);
    if (rounding_ > 0) multiply_magnitudes(of_P, program.matrices.curvature(), point.x);
    const Vector terms =
        plus(form.cost_terms(t + epsilon * t_scale_ / tol.check), 2 * rounding_ / tol.check, of_P);
    return verify(program, point, terms, tol, ws_).optimal &&
           largest(times(point.x, unit)) <= tol.largest_number();
  }

  // Adds the segment from `first`, at the last breakpoint, to where the long form is now. Returns
  // false if it fails the check or does not fit.
  bool record(const Program& program, const LongForm& form, Point first, Vector slope,
              const Tolerances& tol) {
    const double reach = path.reach();
    const bool has_length = is_beyond_reach(form.t) || (form.t == t_max_ && t_max_ > reach);
    if (!has_length && path.count > 0) return true;
    const Point last = {.x = ws_.copy_of(form.point.x), .w = ws_.copy_of(form.point.w)};
    if (!is_optimal(program, form, first, reach, tol)) return false;
    if (!is_optimal(program, form, last, form.t, tol)) return false;

    const Vector unit = program.matrices.unit;
    const double floor = tol.entry_floor * max(largest(first.x), largest(last.x));
    const auto passes_through = [&](int index) {
      const Vector error =
          plus(plus(first.x, path.t[index] - reach, slope), -1, over(path.x[index], unit));
      return all(error.size, [&](int j) {
        return abs(error.pack(j)) <= tol.check * (abs(first.x.pack(j)) + floor);
      });
    };
    const bool jumps = path.count == 0 || !passes_through(path.count - 1);
    // A pivot that changes only multipliers extends the last segment.
    const bool extends = !jumps && path.count > 1 && passes_through(path.count - 2);
    const int count = path.count + (jumps ? 1 : 0) + (has_length && !extends ? 1 : 0);
    if (count > path.x.rows) {
      path.status = Status::max_iter;
      return false;
    }
    if (jumps) write(path.count, reach, times(first.x, unit));
    if (has_length) write(count - 1, form.t, times(last.x, unit));
    path.count = count;
    return true;
  }

  void write(int index, double t, Vector x) {
    path.t[index] = t;
    copy(x, path.x[index]);
  }
};

// The minimisers for the linear costs q + t dq.
inline Path follow_path(const Problem& problem, Setup& setup, Vector dq, double t_max,
                        int breakpoints, const Options& options, const Tolerances& tol,
                        Workspace& ws) {
  Tracer tracer(problem, setup, dq, t_max, breakpoints, tol, ws);
  tracer.follow(options);
  return tracer.path;
}

}  // namespace wolfe
