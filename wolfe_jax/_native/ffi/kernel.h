// What the FFI handler and the kernel share. They are compiled for different instruction sets, so
// this has data alone, and no code that could be taken from the wrong one.
#pragma once

#include <cstddef>
#include <cstdint>

namespace wolfe {

// As in call.py.
enum class Job : uint8_t {
  solve,
  solve_by_levels,
  follow_path,
  find_active_set,
  solve_at_basis,
  count
};

// The fields of `Arrays` in _arrays.py.
enum class Name : uint8_t {
  q,
  P,
  R,
  s,
  A,
  b,
  G,
  h_lower,
  h,
  lb,
  ub,
  penalty,
  quadratic_penalty,
  warm_start,
  dq,
  t_max,
  x,
  w,
  inputs,
  count
};

// The leaves of a `Solution`, as places among a call's results.
struct Result {
  enum : uint8_t {
    x,
    objective,
    y,
    z,
    z_box,
    status,
    iterations,
    primal_residual,
    dual_residual,
    basis,
    ray,
    farkas_y,
    farkas_z,
    farkas_z_box
  };
};

constexpr int most_axes = 32, most_results = 15;

struct Operand {
  const std::byte* data;  // null if it is absent
  size_t bytes;           // of one problem
  int64_t count;          // of the problems that it has its own entries for
  uint32_t varies;        // a bit for each axis of the batch along which it is not broadcast
};

// A batch whose shapes and types have been checked.
struct Call {
  Job job;
  bool single, with_retries, implicit_only;
  double tol;
  int max_iter;
  int n, equalities, rows, fit_rows, breakpoints;
  const int32_t* levels;
  int axes;
  int64_t shape[most_axes], count;
  // The leading axes along which only a linear solve's right-hand side varies have this many
  // places. Ranges are of the other axes.
  int64_t columns;
  Operand operands[static_cast<int>(Name::count)];
  std::byte* results[most_results];  // in the order of the leaves of the job's result in _jobs.py
};

extern const int built_lanes;  // the doubles in a vector of this build

struct Range {
  int64_t begin, end;
};

// Does the job for each range of problems that `next(cursor)` gives, until one is empty. Returns
// false if memory ran out. Any number of threads may call it at once.
bool run(const Call& call, Range (*next)(void*), void* cursor) noexcept;

}  // namespace wolfe
