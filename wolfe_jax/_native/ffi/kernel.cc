// The loop over a batch, compiled once for each width of vector.
#include "ffi/kernel.h"

#include "derivative/active_constraints.h"
#include "derivative/kkt.h"
#include "ffi/batch.h"
#include "ffi/first_pass.h"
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
  Worker(const Call& call, const Item& first)
      : call_(call),
        pooled_(first.cost(), first.rows()),
        memory_(pooled_.memory()),
        tol_(tolerances(call.single, call.tol)),
        options_({.max_iter = call.max_iter, .with_retries = call.with_retries}),
        vector_bytes_(bytes_of_vectors(call)),
        vectors_(new std::byte[vector_bytes_ + Workspace::alignment]) {
    if (memory_.bytes() == 0) memory_.reserve(size_t{1} << 18);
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

  void finish() { pooled_.release(); }

 private:
  const Call& call_;
  PooledMemory pooled_;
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

  void solve_columns(const Item& first, const Problem& problem, Setup& setup) {
    Workspace& ws = memory_.scratch;
    KktSystem system(problem, setup, tol_, ws);
    for (int64_t number = 0; number < call_.columns; ++number) {
      const Scope scope(ws);
      const Item item = first.column(number);
      const Vector s = problem.s ? item.vector(Name::s, call_.fit_rows, ws) : Vector{};
      item.write(system.solve(item.vector(Name::q, call_.n, ws), s,
                              item.per_constraint(Name::inputs, ws)));
    }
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
      if (call_.job == Job::solve_at_basis) return solve_columns(item, problem, setup);
      const Point point = {.x = item.vector(Name::x, call_.n, ws),
                           .w = item.per_constraint(Name::w, ws)};
      item.write_codes(
          0, ActiveSet(problem, setup.scaled.matrices, point, call_.implicit_only, tol_, ws).roles);
    }
  }
};

void one_by_one(const Call& call, Range range, Range (*next)(void*), void* cursor) {
  Worker worker(call, Item(call, range.begin));
  for (; range.begin < range.end; range = next(cursor)) {
    for (int64_t index = range.begin; index < range.end; ++index) {
      if (index + 1 < range.end) Item(call, index + 1).prefetch();
      worker.work_on(Item(call, index));
    }
  }
  worker.finish();
}

// The batch is cut into groups of a problem for each lane. A range gets those that begin in it.
template <class T>
void in_lanes(const Call& call, Range range, Range (*next)(void*), void* cursor) {
  FirstPass<T> first_pass(call);
  std::optional<Worker> worker;
  for (; range.begin < range.end; range = next(cursor)) {
    for (int64_t first = (range.begin + lanes - 1) & -lanes; first < range.end; first += lanes) {
      const auto count = static_cast<int>(min<int64_t>(lanes, call.count - first));
      uint64_t left = ~first_pass.work_on(first, count) & lane_range(0, count);
      for (; left != 0; left &= left - 1) {
        const Item item(call, first + std::countr_zero(left));
        if (!worker) worker.emplace(call, item);
        worker->work_on(item);
      }
    }
  }
  if (worker) worker->finish();
}

}  // namespace

void out_of_workspace(size_t needed) { throw OutOfWorkspace(needed); }

bool run(const Call& call, Range (*next)(void*), void* cursor) noexcept {
  const Range range = next(cursor);
  if (range.begin == range.end) return true;
  const FlushingSubnormals as_xla_does;
  const auto loop = !has_first_pass(call) ? one_by_one
                    : call.single         ? in_lanes<float>
                                          : in_lanes<double>;
  try {
    loop(call, range, next, cursor);
    return true;
  } catch (const std::exception&) {
    return false;
  }
}

}  // namespace wolfe
