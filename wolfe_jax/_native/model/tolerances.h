// Every tolerance of the kernel. All are relative, and apply to the equilibrated problem.
//
// The arithmetic is float64 whatever the data, so some follow the one precision and some the other.
#pragma once

#include "simd/reductions.h"

namespace wolfe {

// Of the arithmetic.
constexpr double epsilon = 0x1p-52;
constexpr double round_off = 16 * epsilon;            // in a short sum
constexpr double elimination_error = 16 * round_off;  // in a sum that should be zero
constexpr double least_curvature = 1e-10;             // below it the dual method sees none
constexpr double least_pivot = 1e-11;                 // as a share of its column
constexpr double origin_share = 1e-13;  // an x below this share of what pulls on it is zero
constexpr double ray_floor = 0.1;  // the share of a ray's largest entry that each one counts for

// An attempt has this many rounds. After the first, its margins are this share of what they were.
constexpr int rounds = 3;
constexpr double refined_margin = 0.01;
// A retry follows violations and multipliers down to the round-off of the arithmetic,
constexpr double retry_margin = 1e-11;
// and takes curvature below these for none. That of an entering row is the square of an angle.
constexpr double retry_curvature = 1e-13, retry_entering_curvature = 1e-12;
// A fine one takes the risk of pivoting on round-off. As rows, a fit has the square of it.
constexpr double finest_margin = 1e-15, finest_curvature = 1e-15, finest_fit_curvature = 1e-26;

// In the caller's units, a bound this far from zero may have been typed for "none".
constexpr double far_bound = 1e3;
// In those units, an x up to this size cannot blur a row.
constexpr double moderate = 30;
// The dual method puts a missing bound at this multiple of the problem's largest one.
constexpr double artificial_bound = 8192;
// A side of this size or more is absent, unless it is within `real_side` of its row's entries.
constexpr double no_side = 1e20, real_side = 1e10;
// The multiple of `check` by which a row may miss, on the scale of its own side.
constexpr double side_allowance = 100;
// In a derivative, a constraint is not tight if its slack is this share of the smallest side.
constexpr double real_slack = 1e-2;

// The round-off in a tableau that has come from an inverse of P with entries this large. At a
// degenerate vertex the dual method would cycle if it followed violations of that size.
inline double inherited_error(double amplification) {
  return amplification < infinity ? min(round_off * amplification, 1e-5) : 0;
}

struct Tolerances {
  bool single;         // whether the data are float32
  bool rounds_answer;  // whether the answer is to be rounded to float32
  double eps;          // of the data
  double noise;        // the round-off in a short sum of the data
  double residue;      // what an elimination leaves of a sum of the data that should be zero

  // The final check allows a residual this share of the terms that it sums.
  double check;
  // This share of a vector's largest entry counts towards the size of each of its entries, so that
  // a sum of terms that should all be zero may be round-off instead.
  double entry_floor;
  // The most that this may allow, as a share of the problem's smallest side.
  double entry_floor_cap;
  // The same floor for an entry of the gradient that has a cost of its own. It is normally zero, so
  // that a high penalty on another variable does not drown that cost.
  double cost_floor = 0;
  // An x below this share of the linear cost counts as zero, and so do sides that small.
  double origin_floor = 0;

  // The dual method leaves violations of this size, as they are more likely round-off than real.
  double feasibility, dual_feasibility;
  // The smallest pivot of a ratio test, as a share of its column.
  double pivot;
  // The crash takes curvature below this for the rounding of a singular P.
  double rounded_curvature;
  // A proof of infeasibility that the dual method finds must hold by this share of its terms.
  double clear_proof;
  // A row that others span to this share of its terms depends on them.
  double dependence;

  // The stricter check that an answer must pass to do without a step of refinement.
  [[nodiscard]] Tolerances unrefined() const {
    Tolerances result = *this;
    if (!single) {
      result.check *= 1e-3;
      result.entry_floor *= 1e3;
    }
    return result;
  }

  // For the last retries, which allow for round-off in a cost and in sides that should be zero.
  [[nodiscard]] Tolerances lenient() const {
    Tolerances result = *this;
    result.cost_floor = max(cost_floor, origin_share / check);
    result.origin_floor = noise;
    return result;
  }

  [[nodiscard]] double largest_number() const {
    return rounds_answer ? std::numeric_limits<float>::max() : std::numeric_limits<double>::max();
  }

  // The error in x that round-off may cause before more care is taken.
  [[nodiscard]] double accuracy() const { return 300 * check; }
  // A multiplier or a violation of this share of the largest is not round-off.
  [[nodiscard]] double significant() const { return (single ? 10 : 100) * check; }
  // A diagonal entry of P below this share of the largest is squared round-off.
  [[nodiscard]] double negligible_diagonal() const { return noise * noise; }

  // What may be added to a diagonal entry of P, scaled to one, to make up for its rounding. Even in
  // float64 a covariance has often been stored in float32, or printed to nine digits.
  [[nodiscard]] double indefiniteness(int n, double row_sum) const {
    return single ? (4 + n / 4.0) * noise : 0x1p-22 * row_sum;
  }
};

// `check` is zero for the default.
inline Tolerances tolerances(bool single, double check) {
  if (check == 0) check = single ? 1e-5 : 1e-9;
  const double noise = single ? 4 * 0x1p-23 : round_off;
  return {.single = single,
          .rounds_answer = single,
          .eps = single ? 0x1p-23 : epsilon,
          .noise = noise,
          .residue = single ? noise : elimination_error,
          .check = check,
          .entry_floor = single ? 0.1 : 1e-4,
          .entry_floor_cap = max(single ? 1e-4 : 1e-8, check),
          .feasibility = check / (single ? 10 : 100),
          .dual_feasibility = check * (single ? 1e-6 : 1e-2),
          .pivot = single ? 1e-5 : least_pivot,
          .rounded_curvature = single ? 1e-5 : least_curvature,
          .clear_proof = max(10 * check, 1e-7),
          .dependence = single ? 4e-6 : least_pivot};
}

}  // namespace wolfe
