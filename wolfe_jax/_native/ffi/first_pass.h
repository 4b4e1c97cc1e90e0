// Reading consecutive problems into the lanes of the first pass, and writing what it finds.
#pragma once

#include "ffi/batch.h"
#include "lanes/solve.h"

namespace wolfe {

// It depends on shapes and options alone, so that an answer does not depend on its batch.
inline bool has_first_pass(const Call& call) {
  const auto has = [&](Name name) { return call.operands[static_cast<int>(name)].data != nullptr; };
  return call.job == Job::solve && has(Name::P) && call.fit_rows == 0 &&
         !has(Name::quadratic_penalty) && !has(Name::warm_start) &&
         lockstep::is_small(call.n, call.equalities, call.rows);
}

// For arrays of floats or doubles.
template <class T> class FirstPass {
 public:
  explicit FirstPass(const Call& call)
      : call_(call),
        solver_(call.n, call.equalities, call.rows, call.max_iter,
                tolerances(call.single, call.tol)) {}

  // For `count` problems from the one at `first` on. Returns a bit for each that is solved.
  uint64_t work_on(int64_t first, int count) {
    // Spare lanes repeat the last problem, and so add no pivot.
    for (int lane = 0; lane < lanes; ++lane) index_[lane] = first + min(lane, count - 1);
    const Mask wanted = read_problems();
    const uint64_t solved = any(wanted) ? lane_bits(solver_.solve(wanted)) : 0;
    if (solved != 0) write_answers(count);
    return solved;
  }

 private:
  using Packs = lockstep::Vector;

  const Call& call_;
  lockstep::Solver solver_;
  int64_t index_[lanes] = {};
  bool has_read_[static_cast<int>(Name::count)] = {};
  bool rows_are_stale_ = true;
  Mask has_valid_penalties_ = ~Mask{};

  // Returns the lanes that the first pass can take.
  Mask read_problems() {
    lockstep::Program& program = solver_.program;
    const int n = call_.n, m = call_.equalities, k = call_.rows;
    if (read(Name::P, {program.P.data, n * n})) {
      program.set_up_cost(solver_.tol);
      rows_are_stale_ = true;
    }
    if (!any(program.is_definite)) return Mask{};
    read(Name::q, program.q);
    read(Name::lb, program.lower.first(n));
    read(Name::ub, program.upper.first(n));
    const Mask suits = program.is_definite & ~program.has_many_slacks();
    if (!any(suits)) return suits;
    rows_are_stale_ |= read(Name::A, {program.C[n].data, m * n});
    rows_are_stale_ |= read(Name::G, {program.C[n + m].data, k * n});
    if (std::exchange(rows_are_stale_, false)) program.set_up_rows();
    if (const Packs b = program.lower.from(n).first(m); read(Name::b, b)) {
      copy(b, program.upper.from(n));
    }
    read(Name::h_lower, program.lower.from(n + m));
    read(Name::h, program.upper.from(n + m));
    if (const Packs penalties = program.penalty.from(n + m); read(Name::penalty, penalties)) {
      has_valid_penalties_ = ~Mask{};
      for (const Pack penalty : penalties) has_valid_penalties_ &= penalty >= 0;
    }
    return suits & program.has_moderate_rows & has_valid_penalties_;
  }

  // Returns false if the array is absent, or is shared and has been read already.
  bool read(Name name, Packs to) {
    const Operand& operand = call_.operands[static_cast<int>(name)];
    if (operand.data == nullptr || to.size == 0) return false;
    if (std::exchange(has_read_[static_cast<int>(name)], true) && operand.count <= 1) return false;
    const T* from[lanes];
    for (int lane = 0; lane < lanes; ++lane) {
      from[lane] = reinterpret_cast<const T*>(Item(call_, index_[lane]).find(name));
    }
    if (to.size < lanes) {
      for (int i = 0; i < to.size; ++i) {
        to[i] = lockstep::by_lane([&](int lane) { return static_cast<double>(from[lane][i]); });
      }
      return true;
    }
    const ptrdiff_t ahead = operand.count == call_.count ? lanes * to.size : 0;
    for (int next = 0; next < to.size; next += lanes) {
      const int i = min(next, to.size - lanes);  // the last block overlaps the one before
      Pack block[lanes];
      for (int lane = 0; lane < lanes; ++lane) {
        block[lane] = load(from[lane] + i, lanes);
        __builtin_prefetch(from[lane] + i + ahead, 0, 2);
      }
      transpose(block);
      for (int lane = 0; lane < lanes; ++lane) to[i + lane] = block[lane];
    }
    return true;
  }

  template <class Entry> [[nodiscard]] Entry* place(int result, int size, int lane = 0) const {
    return reinterpret_cast<Entry*>(call_.results[result]) + index_[lane] * size;
  }

  // Adding 0 turns -0 into 0.
  void write(int result, Packs from) const {
    T* to[lanes];
    for (int lane = 0; lane < lanes; ++lane) to[lane] = place<T>(result, from.size, lane);
    for (int i = 0; i < from.size && from.size < lanes; ++i) {
      for (int lane = 0; lane < lanes; ++lane) to[lane][i] = static_cast<T>(from[i][lane] + 0);
    }
    for (int next = 0; next < from.size && from.size >= lanes; next += lanes) {
      const int i = min(next, from.size - lanes);
      Pack block[lanes];
      for (int lane = 0; lane < lanes; ++lane) block[lane] = from[i + lane] + 0;
      transpose(block);
      for (int lane = 0; lane < lanes; ++lane) store(to[lane] + i, 0, lanes, block[lane]);
    }
  }

  // All lanes are written as optimal. The general loop writes over those that are not.
  void write_answers(int count) const {
    const lockstep::DualMethod& method = solver_.method;
    const int n = call_.n, m = call_.equalities, k = call_.rows;
    const auto write_number = [&](int result, Pack number) {
      store(place<T>(result, 1), 0, count, number + 0);
    };
    const auto clear = [&]<class Entry>(int result, int size, Entry zero) {
      if (size > 0) std::fill_n(place<Entry>(result, size), count * size, zero);
    };
    write(Result::x, method.x);
    write(Result::y, method.w.from(n).first(m));
    write(Result::z, method.w.from(n + m));
    write(Result::z_box, method.w.first(n));
    write_number(Result::objective, solver_.check.objective);
    write_number(Result::primal_residual, solver_.check.primal_residual);
    write_number(Result::dual_residual, solver_.check.dual_residual);
    clear(Result::ray, n, T{});
    clear(Result::farkas_y, m, T{});
    clear(Result::farkas_z, k, T{});
    clear(Result::farkas_z_box, n, T{});
    clear(Result::basis, n + m + k, inactive);
    for (int lane = 0; lane < count; ++lane) {
      *place<int32_t>(Result::status, 1, lane) = static_cast<int32_t>(Status::optimal);
      *place<int32_t>(Result::iterations, 1, lane) = static_cast<int32_t>(method.pivots[lane]);
      auto* basis = place<State>(Result::basis, n + m + k, lane);
      for (const lockstep::Inequality& member : method.members()) {
        const double factor = member.factor[lane];
        basis[member.constraint[lane]] |= (factor > 0 ? at_upper : 0) | (factor < 0 ? at_lower : 0);
      }
    }
  }
};

}  // namespace wolfe
