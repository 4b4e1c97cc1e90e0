// The loop over a batch, compiled once for each width of vector.
#include "ffi/kernel.h"

#include "derivative/active_constraints.h"
#include "derivative/kkt.h"
#include "ffi/batch.h"
#include "forms/path.h"
#include "forms/priorities.h"

namespace wolfe {

const int built_lanes = lanes;

namespace {

struct OutOfWorkspace : std::exception {
  size_t needed;

  explicit OutOfWorkspace(size_t bytes) : needed(bytes) {}
};

class Worker {
 public:
  Worker(const Call& call, Memory& memory)
      : call_(call),
        memory_(memory),
        tol_(tolerances(call.single, call.tol)),
        options_({.max_iter = call.max_iter, .with_retries = call.with_retries}),
        vector_bytes_(bytes_of_vectors(call)),
        vectors_(new std::byte[vector_bytes_ + Workspace::alignment]) {
    if (memory.bytes() == 0) memory.reserve(size_t{1} << 18);
  }

  // Nothing knows beforehand how much memory a problem needs, since most need no retry.
  void work_on(const Item& item) {
    while (true) {
      try {
        return do_job(item);
      } catch (const OutOfWorkspace& shortage) {
        memory_.reserve(2 * max(shortage.needed, memory_.bytes()));
      }
    }
  }

 private:
  const Call& call_;
  Memory& memory_;
  Tolerances tol_;
  Options options_;
  size_t vector_bytes_;
  std::unique_ptr<std::byte[]> vectors_;  // of a problem, which are read before it is set up

  static size_t bytes_of_vectors(const Call& call) {
    constexpr size_t most_vectors = 24;  // counting those of soft rows three times
    const size_t longest = call.n + call.equalities + call.rows + call.fit_rows;
    return most_vectors * (sizeof(double) * longest + 4 * Workspace::alignment);
  }

  Setup& set_up(Problem& problem, const Item& item) {
    const bool one_cost = item.is_shared(Name::P) && item.is_shared(Name::R);
    const bool one_of_all = one_cost && item.is_shared(Name::A) && item.is_shared(Name::G);
    return memory_.set_up(problem, item.cost(), item.rows(), one_cost, one_of_all, tol_);
  }

  void do_job(const Item& item) {
    Workspace vectors(aligned(vectors_.get()), vector_bytes_);
    Workspace& ws = memory_.scratch;
    Problem problem = item.problem(vectors);
    if (call_.job == Job::solve) {
      SoftRows soft_rows(problem, vectors);
      Setup& setup = set_up(soft_rows.expanded, item);
      return item.write(solve(soft_rows, setup, options_, tol_, ws));
    }
    Setup& setup = set_up(problem, item);
    if (call_.job == Job::solve_by_levels) {
      const Span<int> levels = ws.span(problem.constraints(), 0);
      std::copy_n(call_.levels, call_.rows, levels.data + problem.first_row() + call_.equalities);
      Hierarchy hierarchy(problem, levels, options_, tol_, ws);
      hierarchy.solve(setup);
      item.write(hierarchy.answer);
      item.write_codes(most_results - 1, hierarchy.binding);
    } else if (call_.job == Job::follow_path) {
      const Vector dq = item.vector(Name::dq, call_.n, ws), t_max = item.vector(Name::t_max, 1, ws);
      item.write(follow_path(problem, setup, dq, t_max[0], call_.breakpoints, options_, tol_, ws));
    } else {
      if (!problem.warm_start) problem.warm_start = ws.span(problem.constraints(), inactive);
      if (call_.job == Job::solve_at_basis) {
        return item.write(
            solve_at_basis(problem, item.per_constraint(Name::inputs, ws), setup, tol_, ws));
      }
      const Point point = {.x = item.vector(Name::x, call_.n, ws),
                           .w = item.per_constraint(Name::w, ws)};
      item.write_codes(
          0, ActiveSet(problem, setup.scaled.matrices, point, call_.implicit_only, tol_, ws).roles);
    }
  }
};

}  // namespace

void out_of_workspace(size_t needed) { throw OutOfWorkspace(needed); }

bool run(const Call& call, Range (*next)(void*), void* cursor) noexcept {
  Range range = next(cursor);
  if (range.begin == range.end) return true;
  const FlushingSubnormals as_xla_does;
  try {
    const Item first(call, range.begin);
    PooledMemory pooled(first.cost(), first.rows());
    Worker worker(call, pooled.memory());
    for (; range.begin < range.end; range = next(cursor)) {
      for (int64_t index = range.begin; index < range.end; ++index) {
        if (index + 1 < range.end) Item(call, index + 1).prefetch();
        worker.work_on(Item(call, index));
      }
    }
    pooled.release();
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace wolfe
