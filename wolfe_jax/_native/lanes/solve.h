// The first pass over small problems, one in each lane: pivot, check, and refine once if need be.
//
// It settles only optima of a definite P. Whatever else a lane holds, invalid input included, is
// left to the general loop, which starts afresh.
#pragma once

#include <memory>

#include "lanes/check.h"

namespace wolfe::lockstep {

// Beyond this the lanes' matrices leave the cache, and all lanes wait for the one with most pivots.
inline bool is_small(int n, int equalities, int rows) {
  return equalities <= n && (n <= 16 ? n * int64_t{rows} <= 8000 : n <= 40 && rows <= n);
}

class Solver {
  int most_pivots_;
  size_t bytes_;
  std::unique_ptr<std::byte[]> memory_;
  Workspace ws_;

 public:
  const Tolerances tol;
  Program program;
  DualMethod method;
  Check check;

  Solver(int n, int equalities, int rows, int max_iter, const Tolerances& tolerances)
      : most_pivots_(clip(max_iter, 0, 16 + 3 * n)),
        bytes_(bytes_needed(n, n + equalities + rows, equalities + most_pivots_)),
        memory_(new std::byte[bytes_ + Workspace::alignment]),
        ws_(aligned(memory_.get()), bytes_),
        tol(tolerances),
        program(n, equalities, rows, ws_),
        method(program, most_pivots_, tol, ws_),
        check(program, method, tol, ws_) {}

  // Returns the lanes, among the `wanted` ones, whose problem has been solved.
  [[gnu::noinline, gnu::flatten]] Mask solve(Mask wanted) {
    const Mask finished = method.run(wanted);
    Mask solved{};
    for (int round = 0; round < 2 && any(finished & ~solved); ++round) {
      if (round > 0) method.refine(finished & ~solved, check.gradient);
      method.make_admissible();
      solved |= finished & check.verify(round > 0);
    }
    return solved;
  }

 private:
  static size_t bytes_needed(size_t n, size_t constraints, size_t slots) {
    constexpr size_t vectors = 8, arrays = 32;  // at most: of each length, and in all
    const size_t matrices = n * (2 * n + constraints) + (slots + 1) * (n + slots + 1);
    return sizeof(Pack) * (matrices + vectors * (n + constraints + slots)) +
           arrays * 2 * Workspace::alignment;
  }
};

}  // namespace wolfe::lockstep
