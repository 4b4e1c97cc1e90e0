// Vectors and matrices whose every entry is a pack, with the number of one problem in each lane.
//
// Arithmetic on them reads as that of one problem, as under `vmap`. A `Mask` is a condition or an
// index for each problem. No operation mixes lanes and every sum is taken in order, so further
// terms of zero, which the other problems may bring, change no bit.
#pragma once

#include <array>

#include "simd/workspace.h"

namespace wolfe::lockstep {

using Vector = Span<Pack>;

struct Matrix {
  Pack* data = nullptr;
  int rows = 0, columns = 0;
  ptrdiff_t down = 0, across = 1;  // the strides

  static Matrix take(int rows, int columns, Workspace& ws) {
    return {ws.take<Pack>(static_cast<size_t>(rows) * columns), rows, columns, columns};
  }

  Vector operator[](int row) const { return {data + row * down, columns}; }  // unless transposed
  [[nodiscard]] Matrix transposed() const { return {data, columns, rows, across, down}; }
  [[nodiscard]] Matrix part(int top, int left, int height, int width) const {
    return {data + top * down + left * across, height, width, down, across};
  }
};

inline Pack select(Mask mask, Pack a, Pack b) {
  return from_bits((bits(a) & mask) | (bits(b) & ~mask));
}

// The pack whose lanes are `entry(lane)`.
template <class Function> [[gnu::always_inline]] inline Pack by_lane(Function entry) {
  return [&]<int... lane>(std::integer_sequence<int, lane...>) {
    return Pack{entry(lane)...};
  }(Lanes{});
}

// v[index], where each problem has an index of its own.
inline Pack pick(Vector v, Mask index) {
  return by_lane([&](int lane) { return v[index[lane]][lane]; });
}

inline void put(Vector v, Mask index, Pack value) {
  for (int lane = 0; lane < lanes; ++lane) v[index[lane]][lane] = value[lane];
}

// out = factor * M[row]. It is a row of a transposed matrix too.
inline void pick_row(Vector out, const Matrix M, Mask row, Pack factor) {
  const Pack* rows[lanes];
  for (int lane = 0; lane < lanes; ++lane) rows[lane] = M.data + row[lane] * M.down;
  for (int j = 0; j < M.columns; ++j) {
    out[j] = factor * by_lane([&](int lane) { return rows[lane][j * M.across][lane]; });
  }
}

inline Pack dot(Vector a, Vector b) {
  Pack total{};
  for (int j = 0; j < a.size; ++j) total += a[j] * b[j];
  return total;
}

// The largest magnitude of `entry(j)`. A NaN is passed over.
template <class Function> Pack largest(int size, Function entry) {
  Pack top{};
  for (int j = 0; j < size; ++j) top = max(abs(entry(j)), top);
  return top;
}

struct Best {
  Pack score;
  Mask index;  // 0 where no score is positive
};

// The first of the largest positive, finite scores. The index rides in the last bits of the score.
template <class Function> Best best(int begin, int end, Function score) {
  const int64_t last = (int64_t{1} << std::bit_width(static_cast<unsigned>(end))) - 1;
  Pack top{};
  Mask index = Mask{} + begin;
  for (int i = begin; i < end; ++i, index += 1) {
    top = max(from_bits((bits(score(i)) | last) - index), top);
  }
  const Pack found = from_bits(bits(top) & ~last);
  return {.score = found, .index = ~bits(top) & last & (found > 0)};
}

// The sums of so many rows stay in registers.
template <int rows>
void multiply_rows(Pack* out, const Pack* initial, const Pack* M, ptrdiff_t down, ptrdiff_t across,
                   Vector v) {
  Pack total[rows];
  for (int i = 0; i < rows; ++i) total[i] = initial != nullptr ? initial[i] : Pack{};
  for (const Pack entry : v) {
    for (int i = 0; i < rows; ++i) total[i] += M[i * down] * entry;
    M += across;
  }
  for (int i = 0; i < rows; ++i) out[i] = total[i];
}

// out = M v, plus `initial` if there is one. That may be `out` itself.
[[gnu::always_inline]] inline void multiply(Vector out, const Matrix M, Vector v,
                                            Vector initial = {}) {
  constexpr int most = 8;
  static constexpr auto by_rows = []<int... i>(std::integer_sequence<int, i...>) {
    return std::array{multiply_rows<i + 1>...};
  }(std::make_integer_sequence<int, most>{});
  for (int i = 0; i < M.rows; i += most) {
    by_rows[min(most, M.rows - i) - 1](out.data + i, initial ? initial.data + i : nullptr,
                                       M.data + i * M.down, M.down, M.across, v.first(M.columns));
  }
}

}  // namespace wolfe::lockstep
