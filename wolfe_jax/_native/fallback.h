// The long form as the solver of last resort: rebuild, follow, check, and try again if need be.
//
// Sides far from the origin are left out until something runs into them, so that nothing goes there
// needlessly. A ray of descent, or an optimum too large for its rows to be seen, counts only after
// a run without the linear cost has found a feasible point.
#pragma once

#include <iterator>

#include "forms/long_form.h"
#include "model/answer.h"
#include "model/balancing.h"
#include "model/orthogonal.h"
#include "tactics.h"
#include "verify/certificates.h"
#include "verify/conditioning.h"

namespace wolfe {

class Fallback {
 public:
  // It starts from the basis of `answer`, and improves on its point.
  Fallback(const Program& program, int max_iter, const Tolerances& tol, Answer& answer,
           Workspace& ws)
      : program_(in_callers_units(program, ws)),
        max_iter_(max_iter),
        tol_(tol),
        answer_(answer),
        ws_(ws),
        shift_(least_shift(program.matrices, tol, ws)),
        basis_(ws.copy_of(answer.basis)),
        near_(program_),
        deadline_(answer.iterations + patience()) {
    near_.lower = ws.copy_of(program_.lower);
    near_.upper = ws.copy_of(program_.upper);
    leave_out_far_sides();
  }

  void solve() {
    for (int number = 0; answer_.status == Status::unsolved; ++number) {
      if (failures_ == std::ssize(tactics) || number > most_rebuilds) {
        answer_.status = Status::inaccurate;
      } else {
        attempt(tactics[failures_], number);
      }
    }
  }

  // In float64 the rounding of P may exceed the tolerance. Then its convex part is solved for.
  [[nodiscard]] bool uses_convex_part() const {
    return !tol_.single && shift_ > 0 && failures_ > 0;
  }

 private:
  static constexpr Tactic tactics[] = {
      {.geometric = true, .exacting = true, .daring = true},
      {.exacting = true},
      {.geometric = true, .exacting = true, .daring = true, .fine = true},
      {.geometric = true},
      {},
      {.geometric = true},  // again, since the rows are eased only on every other attempt
  };

  Program program_;  // in the caller's units
  int max_iter_;
  Tolerances tol_;
  Answer& answer_;
  Workspace& ws_;
  double shift_;  // the share of its diagonal that makes P semidefinite
  Basis basis_;
  Program near_;                     // without the far sides that nothing has run into
  int deadline_;                     // the pivot at which a tactic that may cycle is given up
  Status claim_ = Status::unsolved;  // the status that holds if any point is feasible
  bool eased_ = false;  // whether the rows seemed to contradict each other, but not provably
  int failures_ = 0, restorations_ = 0, rebuilds_ = 0;

  [[nodiscard]] bool is_probing() const { return claim_ != Status::unsolved; }

  [[nodiscard]] int patience() const {
    const int n = program_.matrices.n, rows = program_.matrices.rows;
    const bool has_soft_rows = program_.penalty || program_.compliance;
    return 100 + 10 * (n + min(rows, n)) + (has_soft_rows ? 2 * rows : min(rows, 4 * n));
  }

  void leave_out_far_sides() {
    const Scope scope(ws_);
    const Matrices& matrices = program_.matrices;
    const Vector sizes = row_sizes(matrices.Ct, ws_.filled(matrices.n, 1), ws_);
    for (int c = 0; c < basis_.size; ++c) {
      const double far =
          far_bound * (c < matrices.first_row() ? 1 : sizes[c - matrices.first_row()]);
      if (far == 0 || near_.lower[c] == near_.upper[c]) continue;
      if (near_.lower[c] <= -far) near_.lower[c] = -infinity;
      if (near_.upper[c] >= far) near_.upper[c] = infinity;
    }
  }

  void attempt(const Tactic& tactic, int number) {
    const Scope scope(ws_);
    Program given = in_units(program_, balanced_units(near_, tactic.geometric, ws_), ws_);
    if (uses_convex_part()) given.matrices.P = convex_part(given.matrices.P, shift_, ws_);
    const Tolerances tol = tactic.tolerances(given, tol_);
    Program worked = given;
    worked.lower = in_units_of(given, near_.lower);
    worked.upper = in_units_of(given, near_.upper);
    // An equality that the others imply to within the tolerance is at first left out.
    const double least = failures_ == 0 ? max(tol.check / 4, tol.residue) : tol.residue;
    const Separation separation(worked, tol.residue, least, ws_);
    separate_and_ease(worked, separation, given);
    // Without its linear cost the problem is bounded, and has the same feasible points.
    if (is_probing()) worked.q = ws_.zeros(given.q.size);
    // Once rounded, a singular P is a little indefinite, and exacting pivots might cycle on it.
    if (tol.single && tactic.exacting) worked.matrices.P = shifted(given.matrices.P, shift_, ws_);

    const Course course = {
        .dq = ws_.zeros(given.q.size), .widths = ws_.vector(basis_.size), .end = 0};
    for (int c = 0; c < basis_.size; ++c) course.widths[c] = perturbation(c, number);
    const Basis wanted = possible_basis(worked, basis_, ws_);
    for (int c = 0; c < wanted.size; ++c) {
      if (worked.is_equality(c) && !is_active(wanted[c])) wanted[c] = at_lower;
    }
    const Matrix store = long_form_store(worked, ws_);
    LongForm form(worked, course, rebuild(worked, wanted, store, tactic.thresholds(), ws_), -1e154,
                  answer_.iterations, tol, ws_);
    const int most_pivots =
        tol.multiplier < linear_multiplier ? min(deadline_, max_iter_) : max_iter_;
    Outcome outcome = Outcome::running;
    while (outcome == Outcome::running) {
      outcome = form.turn(most_pivots);
      if (outcome == Outcome::stale && ++rebuilds_ <= most_rebuilds &&
          form.refresh(store, tactic.thresholds())) {
        outcome = Outcome::running;
      }
    }

    // The gradient's round-off would disturb this last correction, so it is left out.
    if (outcome != Outcome::out_of_slots && outcome != Outcome::stale) {
      correct(worked, form.tableau, form.base, course.dq, worked.inputs(form.tableau.basis, ws_),
              ws_);
    }
    form.base.w = separation.multipliers(form.base.w, ws_);
    form.ray.w = separation.multipliers(form.ray.w, ws_);
    judge(given, form, outcome, tol);
  }

  Vector in_units_of(const Program& given, Vector sides) {
    return ws_.vector(
        sides.size, [&](int c) { return sides.pack(c) * reciprocal(given.matrices.unit.pack(c)); });
  }

  // Rows are eased by a quarter of the tolerance.
  void separate_and_ease(Program& worked, const Separation& separation, const Program& given) {
    worked.matrices = separation.matrices;
    worked.lower = separation.sides(worked.lower, ws_);
    worked.upper = separation.sides(worked.upper, ws_);
    const Vector x = nearby(given, in_units_of(given, answer_.x), ws_);
    const Vector terms = worked.matrices.values(x, x, ws_).terms;
    for (int c = x.size; c < terms.size; ++c) {
      const double ease = separation.implied[c] ? infinity : eased_ ? tol_.check / 4 * terms[c] : 0;
      worked.lower[c] -= ease;
      worked.upper[c] += ease;
    }
  }

  // Checks what the long form has found, and decides where another attempt would start.
  void judge(const Program& given, const LongForm& form, Outcome outcome, const Tolerances& tol) {
    const Basis basis = form.tableau.basis;
    const bool arrived = outcome == Outcome::arrived, was_probing = is_probing();
    const bool has_pivoted = form.pivots > answer_.iterations;
    const bool restores = restore_far_sides(given, form, outcome, tol);
    answer_.iterations = form.pivots;
    make_admissible(given, basis, form.base, tol);
    const Report report = verify(given, form.base, given.q, tol, ws_);
    const bool optimal =
        arrived && !was_probing && report.optimal &&
        !(tol.exacting && rests_on_round_off(given, report, max(tol.noise, shift_), tol, ws_));
    if (claim_ != Status::optimal) record(answer_, given, report, basis, optimal);

    if (optimal) {
      claim_ = Status::optimal;
      if (is_sharp(given, report, tol, ws_)) answer_.status = claim_;
    } else if (was_probing && arrived && report.feasible) {
      answer_.status = claim_;
    } else if (!was_probing && outcome == Outcome::primal_ray &&
               proves_unbounded(given, form.ray.x, tol, ws_)) {
      claim_ = Status::unbounded;
      record_ray(answer_, given.matrices, form.ray.x);
    } else if (outcome == Outcome::dual_ray && refute(given, form.ray.w, form.base.x, tol)) {
      answer_.status = Status::infeasible;
    } else if (outcome == Outcome::out_of_pivots && form.pivots >= max_iter_) {
      answer_.status = Status::max_iter;
    }

    const bool claims = is_probing() && !was_probing,
               stale = outcome == Outcome::stale && has_pivoted;
    const bool failed = !claims && !restores && !stale;
    deadline_ = stale ? deadline_ - patience() / 20 : form.pivots + patience();
    if (failed) {
      ++failures_;
      rebuilds_ = 0;
      eased_ = !eased_ && (outcome == Outcome::dual_ray || (arrived && !report.feasible));
    }
    copy(basis, basis_);
    for (int c = 0; c < basis_.size && (failed || claims); ++c) {
      basis_[c] = c < given.matrices.n ? given.nearest_bound(c) : inactive;
    }
  }

  // Brings back the far sides that the long form has run into, and after a few times all of them.
  bool restore_far_sides(const Program& given, const LongForm& form, Outcome outcome,
                         const Tolerances& tol) {
    constexpr int most_restorations = 4;
    if (outcome != Outcome::arrived && outcome != Outcome::primal_ray) return false;
    const Escape escape(given, form.ray.x, tol, ws_);
    const Vector values = given.matrices.values(form.base.x, ws_);
    bool restores = false;
    const auto restore = [&](double& side, double original) {
      restores = restores || side != original;
      side = original;
    };
    for (int c = 0; c < values.size; ++c) {
      const double rate = escape.is_blocked_by(c, tol) ? escape.drift.value[c] : 0;
      const bool on_ray = outcome == Outcome::primal_ray;
      if (on_ray ? rate < 0 : values[c] < given.lower[c])
        restore(near_.lower[c], program_.lower[c]);
      if (on_ray ? rate > 0 : values[c] > given.upper[c])
        restore(near_.upper[c], program_.upper[c]);
    }
    if (restores && restorations_++ >= most_restorations) {
      copy(program_.lower, near_.lower);
      copy(program_.upper, near_.upper);
    }
    return restores;
  }

  // Tries `ray` as a proof of infeasibility, with less and less of it cleared as round-off.
  bool refute(const Program& given, Vector ray, Vector x, const Tolerances& tol) {
    for (const double share : {1e-5, 1e-10, 1e-15, 1e-20, 1e-25}) {
      const double floor = share * largest(ray);
      const Vector w =
          ws_.vector(ray.size, [&](int c) { return where(abs(ray.pack(c)) > floor, ray.pack(c)); });
      if (proves_infeasible(given, w, x, true, tol, ws_)) {
        record_farkas(answer_, given.matrices, w);
        return true;
      }
    }
    return false;
  }
};

}  // namespace wolfe
