// Reading one problem from the caller's arrays, and writing its results to theirs.
#pragma once

#include "ffi/kernel.h"
#include "ffi/memory.h"
#include "forms/path.h"

namespace wolfe {

class Item {
 public:
  Item(const Call& call, int64_t index) : call_(call), index_(index) {}

  [[nodiscard]] Item column(int64_t number) const {
    return {call_, index_ + number * (call_.count / call_.columns)};
  }

  [[nodiscard]] bool is_shared(Name name) const { return operand(name).count <= 1; }

  // Where its entries of an array begin. Null if that is absent.
  [[nodiscard]] const std::byte* find(Name name) const {
    const Operand& own = operand(name);
    if (own.count <= 1) return own.data;
    if (own.count == call_.count) return own.data + index_ * own.bytes;
    int64_t rest = index_, index = 0, stride = 1;
    for (int axis = 0; axis < call_.axes; rest /= call_.shape[axis++]) {
      if (((own.varies >> axis) & 1U) == 0) continue;
      index += rest % call_.shape[axis] * stride;
      stride *= call_.shape[axis];
    }
    return own.data + index * own.bytes;
  }

  [[nodiscard]] Source cost() const {
    const std::byte* P = find(Name::P);
    return {
        {P, find(Name::R)}, {P != nullptr ? call_.n : 0, call_.fit_rows}, call_.n, call_.single};
  }

  [[nodiscard]] Source rows() const {
    return {{find(Name::A), find(Name::G)}, {call_.equalities, call_.rows}, call_.n, call_.single};
  }

  // The problem with its vectors, and with the sizes of its matrices but not their entries.
  [[gnu::flatten]] Problem problem(Workspace& ws) const {
    Problem problem = {.n = call_.n, .A = {.rows = call_.equalities}, .G = {.rows = call_.rows}};
    problem.q = vector(Name::q, call_.n, ws);
    if (call_.fit_rows > 0) problem.s = vector(Name::s, call_.fit_rows, ws);
    problem.lower = sides(Name::lb, Name::h_lower, -infinity, ws);
    problem.upper = sides(Name::ub, Name::h, infinity, ws);
    problem.penalty = of_rows(Name::penalty, ws);
    problem.weight = of_rows(Name::quadratic_penalty, ws);
    if (const auto* codes = reinterpret_cast<const State*>(find(Name::warm_start))) {
      problem.warm_start = ws.span(constraints(), inactive);
      std::copy_n(codes, call_.n, problem.warm_start.data);
      std::copy_n(codes + call_.n, all_rows(), problem.warm_start.data + first_row());
    }
    return problem;
  }

  // Asks for the beginning of each array, while the problem before is being solved.
  [[gnu::always_inline]] void prefetch() const {
    constexpr size_t line = 64, most_bytes = 4096;
    for (int name = 0; name <= static_cast<int>(Name::h); ++name) {
      const Operand& own = call_.operands[name];
      for (size_t i = 0; own.count == call_.count && i < min(own.bytes, most_bytes); i += line) {
        __builtin_prefetch(own.data + index_ * own.bytes + i);
      }
    }
  }

  // Zeros if it is absent.
  Vector vector(Name name, int size, Workspace& ws) const {
    const Vector result = ws.zeros(size);
    read(name, 0, result, 0, size);
    return result;
  }

  Vector per_constraint(Name name, Workspace& ws) const {
    const Vector result = ws.zeros(constraints());
    read(name, 0, result, 0, call_.n);
    read(name, call_.n, result, first_row(), all_rows());
    return result;
  }

  template <class T> void write_integer(int result, T value) const { *place<T>(result, 1) = value; }

  template <class T> void write_codes(int result, Span<T> codes) const {
    T* out = place<T>(result, call_.n + all_rows());
    std::copy_n(codes.data + first_row(), all_rows(), std::copy_n(codes.data, call_.n, out));
  }

  [[gnu::flatten]] void write(const Answer& answer) const {
    const bool infeasible = answer.status == Status::infeasible,
               unbounded = answer.status == Status::unbounded;
    const double blank = answer.has_point() ? 0 : not_a_number;  // adding 0 turns -0 into 0
    const double objective = infeasible  ? infinity
                             : unbounded ? -infinity
                                         : answer.objective + blank;
    write_variables(Result::x, answer.x, blank);
    store(Result::objective, index_, objective);
    write_multipliers(Result::y, answer.w, blank);
    write_integer(Result::status, static_cast<int32_t>(answer.status));
    write_integer(Result::iterations, int32_t{answer.iterations});
    store(Result::primal_residual, index_, answer.primal_residual + blank);
    store(Result::dual_residual, index_, answer.dual_residual + blank);
    write_codes(Result::basis, answer.basis);
    // The certificate is zero but for these two, and `w` is of no more use.
    fill(answer.w, 0);
    write_variables(Result::ray, unbounded ? answer.certificate : answer.w, 0);
    write_multipliers(Result::farkas_y, infeasible ? answer.certificate : answer.w, 0);
  }

  // The last breakpoint fills the unused places. A path without any is all NaN.
  void write(const Path& path) const {
    const double blank = path.count > 0 ? 0 : not_a_number;
    if (path.count == 0) fill(path.x[0], path.t[0] = 0);
    for (int64_t i = 0; i < call_.breakpoints; ++i) {
      const int from = clip(path.count - 1, 0, static_cast<int>(i));
      store(0, index_ * call_.breakpoints + i, path.t[from] + blank);
      store(1, (index_ * call_.breakpoints + i) * call_.n, path.x[from], 0, call_.n, blank);
    }
    write_integer(2, int32_t{path.count});
    write_integer(3, static_cast<int32_t>(path.status));
  }

  void write(Point point) const {
    const int64_t start = index_ * (call_.n + all_rows());
    write_variables(0, point.x, 0);
    store(1, start, point.w, 0, call_.n, 0);
    store(1, start + call_.n, point.w, first_row(), all_rows(), 0);
  }

 private:
  const Call& call_;
  int64_t index_;

  [[nodiscard]] int first_row() const { return padded(call_.n); }
  [[nodiscard]] int all_rows() const { return call_.equalities + call_.rows; }
  [[nodiscard]] int constraints() const { return first_row() + padded(all_rows()); }
  [[nodiscard]] const Operand& operand(Name name) const {
    return call_.operands[static_cast<int>(name)];
  }

  // Entries of an array, from the one at `first` on, into those of `out` from `start` on.
  void read(Name name, ptrdiff_t first, Vector out, int start, int count) const {
    const std::byte* data = find(name);
    if (data == nullptr) return;
    if (call_.single)
      return wolfe::read(reinterpret_cast<const float*>(data) + first, out, start, count);
    wolfe::read(reinterpret_cast<const double*>(data) + first, out, start, count);
  }

  Vector of_rows(Name name, Workspace& ws) const {
    if (find(name) == nullptr) return {};
    const Vector result = ws.filled(constraints(), infinity);
    read(name, 0, result, first_row() + call_.equalities, call_.rows);
    return result;
  }

  // A huge side is absent only if it relaxes its constraint.
  Vector sides(Name of_variables, Name of_G, double absent, Workspace& ws) const {
    const Vector result = ws.filled(constraints(), absent);
    const int first_of_G = first_row() + call_.equalities;
    read(of_variables, 0, result, 0, call_.n);
    read(Name::b, 0, result, first_row(), call_.equalities);
    read(of_G, 0, result, first_of_G, call_.rows);
    const double outward = absent > 0 ? 1 : -1;
    if (!any(result.size, [&](int c) {
          return (outward * result.pack(c) >= no_side) & (result.pack(c) != absent);
        })) {
      return result;
    }
    const Vector row = ws.zeros(call_.n);
    for (int c = 0; c < first_of_G + call_.rows; ++c) {
      if (!(outward * result[c] >= no_side) || (c >= first_row() && c < first_of_G)) continue;
      if (c >= first_of_G) read(Name::G, ptrdiff_t{c - first_of_G} * call_.n, row, 0, call_.n);
      if (abs(result[c]) / real_side > largest(row)) result[c] = absent;
    }
    return result;
  }

  template <class T> [[nodiscard]] T* place(int result, int64_t count) const {
    return reinterpret_cast<T*>(call_.results[result]) + index_ * count;
  }

  // Entries of `from`, from the one at `start` on, into a result from the one at `first` on.
  void store(int result, int64_t first, Vector from, int start, int count, double plus) const {
    std::byte* data = call_.results[result];
    if (call_.single)
      return wolfe::write(reinterpret_cast<float*>(data) + first, from, start, count, plus);
    wolfe::write(reinterpret_cast<double*>(data) + first, from, start, count, plus);
  }

  void store(int result, int64_t place, double value) const {
    if (call_.single) {
      reinterpret_cast<float*>(call_.results[result])[place] = static_cast<float>(value);
    } else {
      reinterpret_cast<double*>(call_.results[result])[place] = value;
    }
  }

  void write_variables(int result, Vector x, double plus) const {
    store(result, index_ * call_.n, x, 0, call_.n, plus);
  }

  // As y, z and z_box.
  void write_multipliers(int first, Vector w, double plus) const {
    store(first, index_ * call_.equalities, w, first_row(), call_.equalities, plus);
    store(first + 1, index_ * call_.rows, w, first_row() + call_.equalities, call_.rows, plus);
    write_variables(first + 2, w, plus);
  }
};

}  // namespace wolfe
