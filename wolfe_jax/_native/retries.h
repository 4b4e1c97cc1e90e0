// The attempts after the first, each of which goes on from the basis of the one before.
//
// They run the same rounds in balanced units, on a tableau that is rebuilt from the data. Every
// other one adds a proximal term to P, which makes the dual method's problem strictly convex. The
// residuals are still those of P itself, so each refinement is a step of the proximal point method.
// The attempt after it takes the term away again, and usually finds its basis optimal.
//
// A ray of descent, or an optimum too large for its rows to be seen, counts only after an attempt
// without the linear cost has found a feasible point.
#pragma once

#include "model/balancing.h"
#include "pivot/refine.h"
#include "pivot/rounds.h"
#include "pivot/start.h"
#include "verify/conditioning.h"

namespace wolfe {

struct Retry {
  double proximal = 0;   // what is added to the diagonal of P
  bool fine = false;     // whether to trust curvature and multipliers barely above round-off
  bool lenient = false;  // whether to scale by the largest entries, and take any point that passes
};

constexpr Retry schedule[] = {
    {.fine = true},
    {.proximal = 1e-6},
    {},
    {.proximal = 1e-8},
    {.fine = true},
    {.proximal = 1e-10},
    {},
    {.proximal = 1e-6, .lenient = true},
    {.lenient = true},
    {.proximal = 1e-8, .lenient = true},
    {.fine = true, .lenient = true},
    {.proximal = 1e-4, .lenient = true},
};

class Retries {
 public:
  // It starts from the basis of `answer`, and improves on its point.
  Retries(const Program& program, int max_iter, const Tolerances& tol, Answer& answer,
          Workspace& ws)
      : program_(in_callers_units(program, ws)),
        max_iter_(max_iter),
        tol_(tol),
        answer_(answer),
        ws_(ws),
        rounding_(rounding_of(program.matrices, tol, ws)),
        basis_(ws.copy_of(answer.basis)) {}

  void solve() {
    bool was_lenient = false;
    for (const Retry& retry : schedule) {
      if (answer_.status != Status::unsolved || answer_.iterations >= max_iter_) return;
      if (retry.lenient != std::exchange(was_lenient, retry.lenient)) fill_inactive(basis_);
      attempt(retry);
    }
  }

 private:
  Program program_;  // in the caller's units
  int max_iter_;
  const Tolerances& tol_;
  Answer& answer_;
  Workspace& ws_;
  double rounding_;  // the share of its diagonal that makes P definite, or 0 if it is semidefinite
  Basis basis_;
  Status claim_ = Status::unsolved;  // the status that holds if any point is feasible

  static void fill_inactive(Basis basis) { std::fill(basis.begin(), basis.end(), inactive); }

  void attempt(const Retry& retry) {
    const Scope scope(ws_);
    const bool is_probing = claim_ != Status::unsolved;
    const Program given = in_units(program_, balanced_units(program_, !retry.lenient, ws_), ws_);
    // A P that rounding has left indefinite is either shifted, or its slight curvature is ignored.
    const bool is_shifted = retry.fine || retry.proximal > 0;
    Program program = given;
    program.matrices.P = with_diagonal_raised(given.matrices.P, is_shifted ? rounding_ : 0, 0, ws_);
    if (is_probing) program.q = ws_.zeros(given.q.size);
    const Precision least = precision(retry, given, is_shifted ? 0 : rounding_);
    const Tolerances tol = retry.lenient ? tol_.lenient() : tol_;

    Tableau tableau = start(program, retry.proximal, least);
    DualMethod method(program, ws_.filled(basis_.size, 1), tableau, tol, ws_);
    method.restart();
    Status found = Status::unsolved;
    const auto accepts = [&](const Report& report, int round) {
      if (is_probing) return report.feasible;
      if (!report.optimal || round == 0 || (retry.proximal > 0 && !retry.lenient)) return false;
      const double noise = max(round_off, 4 * rounding_);
      if (!retry.lenient && rests_on_round_off(program, report, noise, tol, ws_)) return false;
      if (retry.fine && is_lost_in_round_off(program, report, ws_)) return false;
      // A side that is still active after a proximal term has pulled x inwards is needed.
      if (&retry == schedule && is_needlessly_far(program, tableau.basis, report, tol, ws_))
        return false;
      // However large x is, a row may miss its side only by the rounding of x.
      if (!meets_sides(program, report, -tol.residue, tol, ws_)) return false;
      found = meets_sides(program, report, tol.eps, tol, ws_) ? Status::optimal : Status::unsolved;
      return true;
    };
    // The point of a claim is kept, and that of the probe is not.
    Answer probed(given.q.size, basis_.size, ws_);
    Answer& kept = is_probing ? probed : answer_;
    const int most_pivots = min(patience(program), max_iter_ - answer_.iterations);
    const bool accepted = run_rounds(program, method, least, most_pivots, tol, accepts, kept, ws_);
    answer_.iterations += method.pivots;
    copy(tableau.basis, basis_);

    if (probed.status == Status::infeasible) {
      answer_.status = probed.status;
      copy(probed.certificate, answer_.certificate);
    } else if (accepted && is_probing) {
      answer_.status = claim_;
    } else if (accepted) {
      answer_.status = found;
      claim_ = Status::optimal;
      if (is_shifted && rounding_ > 0) take_shift_away(given);
    } else if (kept.status == Status::unsolved && !is_probing && method.is_at_artificial_bound() &&
               descends(given, tableau)) {
      claim_ = Status::unbounded;
    }
    if (!is_probing && claim_ != Status::unsolved) fill_inactive(basis_);
  }

  [[nodiscard]] Precision precision(const Retry& retry, const Program& program,
                                    double rounding) const {
    const bool is_fit = program.compliance && is_linear(program.matrices);
    // Without curvature an error in a multiplier moves x no further than a neighbouring vertex.
    const bool is_curved = program.compliance || !is_linear(program.matrices);
    const double fine = is_fit ? finest_fit_curvature : finest_curvature;
    // The rounding of the data may have left the rows around a degenerate vertex at odds.
    const double at_odds = retry.lenient && !retry.fine ? tol_.noise / refined_margin : 0;
    return {.violation = max(retry_margin, at_odds),
            .multiplier = retry.fine && is_curved ? finest_margin : retry_margin,
            .entering_curvature = retry_entering_curvature,
            .leaving_curvature = retry.fine ? fine : max(retry_curvature, 32 * rounding),
            .pivot = least_pivot,
            .is_proximal = retry.proximal > 0,
            .close_calls = true};
  }

  Tableau start(Program program, double proximal, const Precision& least) {
    program.matrices.P = with_diagonal_raised(program.matrices.P, 0, proximal, ws_);
    const Basis wanted = ws_.copy_of(basis_);
    for (int c = 0; c < wanted.size; ++c) {
      if (wanted[c] == temporarily_fixed) wanted[c] = inactive;
      wanted[c] = program.is_equality(c) ? at_lower : program.possible(c, wanted[c]);
    }
    const Thresholds thresholds = {.coupling = least.pivot, .curvature = least.leaving_curvature};
    return rebuilt(program, wanted, thresholds, ws_);
  }

  // The objective and the residuals that are reported are those of the caller's P.
  void take_shift_away(const Program& given) {
    for (int j = 0; j < given.matrices.n; ++j) {
      const double x = answer_.x[j];
      answer_.objective -= rounding_ * abs(program_.matrices.P[j][j]) * x * x / 2;
    }
    restate_as_returned(answer_, given, tol_, ws_);
  }

  // Whether x moves along a ray of descent as the artificial bounds recede.
  bool descends(const Program& program, Tableau& tableau) {
    const Vector inputs = program.inputs(tableau.basis, ws_);
    assign(inputs, [&](int c) {
      return where(abs(inputs.pack(c)) == infinity, inputs.pack(c) > 0 ? splat(1) : splat(-1));
    });
    const Vector ray = respond(program, tableau, ws_.zeros(program.q.size), inputs, ws_).point.x;
    if (!proves_unbounded(program, ray, rounding_, tol_, ws_)) return false;
    record_ray(answer_, program.matrices, ray);
    return true;
  }
};

}  // namespace wolfe
