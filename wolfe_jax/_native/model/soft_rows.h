// Soft rows in the two kinds that the methods know: with a linear penalty, or with a quadratic one.
//
// A row with both counts twice, and the multipliers of its copies add up. A quadratic row whose
// sides are crossed can violate both at once, so its lower side moves to one more copy. For a
// linear one, swapping them changes the cost by a constant.
#pragma once

#include "model/answer.h"

namespace wolfe {

class SoftRows {
 public:
  const Problem& given;
  Problem expanded;

  SoftRows(const Problem& problem, Workspace& ws)
      : given(problem),
        expanded(problem),
        first_(problem.first_row() + problem.A.rows),
        k_(problem.G.rows),
        has_both_(problem.penalty && problem.weight) {
    const bool has_crossed = (problem.penalty || problem.weight) && has_impossible_sides(problem);
    is_expanded_ = has_both_ || has_crossed;
    if (!is_expanded_) return;
    expanded.copies = (has_both_ ? 2 : 1) + (problem.weight && has_crossed ? 1 : 0);
    const auto extended = [&](Vector own, double absent) {
      if (!own) return own;
      const Vector longer = ws.filled(expanded.constraints(), absent);
      std::copy_n(own.begin(), first_, longer.begin());
      return longer;
    };
    expanded.lower = extended(problem.lower, -infinity);
    expanded.upper = extended(problem.upper, infinity);
    expanded.penalty = extended(problem.penalty, infinity);
    expanded.weight = extended(problem.weight, infinity);
    expanded.warm_start = ws.span(expanded.constraints(), inactive);
    if (problem.warm_start) copy(problem.warm_start.first(first_), expanded.warm_start);
    for (int c = first_; c < first_ + k_; ++c) expand(c);
  }

  // Gathers the answer for the copies of each row into the first.
  void merge(Answer& answer) const {
    if (!is_expanded_) return;
    answer.objective += constant_;
    for (int c = first_; c < first_ + k_ && expanded.copies > 1; ++c) {
      int violated = 0;
      for (int other = c + k_; other < first_ + expanded.copies * k_; other += k_) {
        answer.w[c] += std::exchange(answer.w[other], 0);
        violated += answer.basis[other];
      }
      State& state = answer.basis[c];
      if (!has_both_) state = static_cast<State>(state + violated);
      if (has_both_ && given.penalty[c] == 0 && !given.is_hard(c))
        state = static_cast<State>(2 * violated);
    }
  }

 private:
  int first_, k_;
  bool has_both_, is_expanded_ = false;
  double constant_ = 0;

  void set(int c, double lower, double upper, int state) const {
    expanded.lower[c] = lower;
    expanded.upper[c] = upper;
    expanded.warm_start[c] = static_cast<State>(state);
  }

  void expand(int c) {
    const double lower = given.lower[c], upper = given.upper[c];
    const State state = given.warm_start ? given.warm_start[c] : inactive;
    if (given.is_hard(c)) return set(c, lower, upper, state);
    const bool crossed = lower > upper;
    if (given.penalty && given.penalty[c] > 0) {
      set(c, min(lower, upper), max(lower, upper), state);
      expanded.penalty[c] = given.penalty[c];
      if (crossed) constant_ += given.penalty[c] * (lower - upper);
    }
    if (!given.weight) return;
    const int quadratic = has_both_ ? c + k_ : c;
    expanded.weight[quadratic] = given.weight[c];
    const bool has_kink = has_both_ && given.penalty[c] > 0;
    if (!crossed)
      return set(quadratic, lower, upper, has_kink ? state / 2 : clip<int>(state, -1, 1));
    set(quadratic, -infinity, upper, state >= 0 ? at_upper : inactive);
    set(quadratic + k_, lower, infinity, state <= 0 ? at_lower : inactive);
    expanded.weight[quadratic + k_] = given.weight[c];
  }
};

}  // namespace wolfe
