// Arithmetic and reductions on packs of doubles, for any width of pack.
#pragma once

#include "simd/instructions.h"

namespace wolfe {

constexpr double infinity = std::numeric_limits<double>::infinity();
constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
constexpr int none = -1;  // an index that is absent

using std::abs;

constexpr int padded(int size) { return (size + lanes - 1) & -lanes; }

inline Mask bits(Pack a) { return std::bit_cast<Mask>(a); }
inline Pack from_bits(Mask a) { return std::bit_cast<Pack>(a); }
inline Pack splat(double a) { return a - Pack{}; }
inline Pack abs(Pack a) { return from_bits(bits(a) & INT64_MAX); }
inline Pack where(Mask mask, Pack a) { return from_bits(bits(a) & mask); }

template <class T> T clip(T a, T low, T high) { return min(high, max(low, a)); }

// One step of a transposition: alternate runs of `run` lanes from `a` and `b`, the even or odd
// ones.
template <int run, bool odd, int... lane>
Pack interleave(Pack a, Pack b, std::integer_sequence<int, lane...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (lane + (lane & run ? lanes - run : 0) + odd * run)...);
#else
  return __builtin_shuffle(a, b, Mask{(lane + (lane & run ? lanes - run : 0) + odd * run)...});
#endif
}

template <int run = 1> void transpose(Pack (&block)[lanes]) {
#pragma GCC unroll 8
  for (int i = 0; i < lanes; ++i) {
    if (i & run) continue;
    const Pack a = block[i], b = block[i + run];
    block[i] = interleave<run, false>(a, b, Lanes{});
    block[i + run] = interleave<run, true>(a, b, Lanes{});
  }
  if constexpr (2 * run < lanes) transpose<2 * run>(block);
}

// Lane i of the result is the sum of the lanes of block[i].
template <int run = 1> Pack sum_each(Pack (&block)[lanes]) {
#pragma GCC unroll 8
  for (int i = 0; i < lanes; i += 2 * run) {
    block[i] = interleave<run, false>(block[i], block[i + run], Lanes{}) +
               interleave<run, true>(block[i], block[i + run], Lanes{});
  }
  if constexpr (2 * run < lanes) return sum_each<2 * run>(block);
  return block[0];
}

template <int run = 1, class Combine> double reduce(Pack a, Combine combine) {
  a = combine(a, interleave<run, true>(a, a, Lanes{}));
  if constexpr (2 * run < lanes) return reduce<2 * run>(a, combine);
  return a[0];
}

inline bool any(Mask mask) { return lane_bits(mask) != 0; }

// The reductions below take `size` entries, which `pack(i)` gives a pack at a time.

template <class Function> double sum(int size, Function pack) {
  Pack total{};
  for (int i = 0; i < size; i += lanes) total += pack(i);
  return reduce(total, [](Pack a, Pack b) { return a + b; });
}

// At least zero. A NaN is passed over.
template <class Function> double largest(int size, Function pack) {
  Pack top{};
  for (int i = 0; i < size; i += lanes) top = max(pack(i), top);
  return reduce(top, [](Pack a, Pack b) { return max(a, b); });
}

template <class Function> bool any(int size, Function pack) {
  Mask found{};
  for (int i = 0; i < size; i += lanes) found |= pack(i);
  return any(found);
}

template <class Function> bool all(int size, Function pack) {
  return !any(size, [&](int i) { return ~pack(i); });
}

// Calls `use(i)` for each entry at which `pack(i)` is set.
template <class Function, class Use>
[[gnu::always_inline]] inline void for_each_set(int size, Function pack, Use use) {
  for (int start = 0; start < size; start += 64) {
    uint64_t found = 0;
    for (int i = 0; i < min(64, size - start); i += lanes) found |= lane_bits(pack(start + i)) << i;
    for (; found != 0; found &= found - 1) use(start + std::countr_zero(found));
  }
}

struct Best {
  double score = 0;
  int index = none;
};

// The first of the largest positive, finite scores. The index rides in the last bits of the score,
// so that one maximum finds both.
template <class Function> Best best(int size, Function pack) {
  const int64_t last = (int64_t{1} << std::bit_width(static_cast<unsigned>(size))) - 1;
  const auto top = std::bit_cast<int64_t>(
      largest(size, [&](int i) { return from_bits((bits(pack(i)) | last) - indices(i)); }));
  if (top <= last) return {};
  return {.score = std::bit_cast<double>(top & ~last), .index = static_cast<int>(~top & last)};
}

// The power of two at or below `size`; one where that is zero or out of range.
inline Pack power_of_two(Pack size) {
  const Pack rounded = from_bits(bits(size) & -(int64_t{1} << 52));
  return ((rounded > 0) & (rounded < 0x1p1022)) ? rounded : splat(1);
}

inline double power_of_two(double size) { return power_of_two(splat(size))[0]; }

// One over a power of two, by negating its exponent.
inline Pack reciprocal(Pack power) { return from_bits((int64_t{2046} << 52) - bits(power)); }

// One over the square root, by halving the exponent: exact at powers of 4, and at most 9 % high.
inline Pack rough_rsqrt(Pack a) {
  using Unsigned = uint64_t __attribute__((vector_size(8 * lanes)));
  return std::bit_cast<Pack>(((uint64_t{3069} << 52) - std::bit_cast<Unsigned>(a)) >> 1);
}

}  // namespace wolfe
