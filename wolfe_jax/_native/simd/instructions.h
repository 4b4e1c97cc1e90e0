// Packs of doubles as wide as the target's vector registers, and all that depends on the processor.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifndef WOLFE_LANES
#ifdef __AVX512F__
#define WOLFE_LANES 8
#elif defined(__AVX2__)
#define WOLFE_LANES 4
#else
#define WOLFE_LANES 2
#endif
#endif

// A wider pack than the processor has is possible, for tests, and uses no special instruction.
#if WOLFE_LANES == 8 && defined(__AVX512F__)
#define WOLFE_AVX512
#elif WOLFE_LANES == 4 && defined(__AVX2__)
#define WOLFE_AVX2
#endif

namespace wolfe {

constexpr int lanes = WOLFE_LANES;

using Pack = double __attribute__((vector_size(8 * lanes)));
using Mask = decltype(Pack{} < Pack{});  // 64-bit integers; a comparison gives all ones or zero
using Singles = float __attribute__((vector_size(4 * lanes)));
using Lanes = std::make_integer_sequence<int, lanes>;

// These return `b` if either is NaN, as the instructions of x86 do.
template <class T> T max(T a, T b) { return a > b ? a : b; }
template <class T> T min(T a, T b) { return a < b ? a : b; }
#ifdef WOLFE_AVX512
inline Pack max(Pack a, Pack b) { return _mm512_mask_max_pd(a, 0xFF, a, b); }
inline Pack min(Pack a, Pack b) { return _mm512_mask_min_pd(a, 0xFF, a, b); }
#elif defined(WOLFE_AVX2)
inline Pack max(Pack a, Pack b) { return _mm256_max_pd(a, b); }
inline Pack min(Pack a, Pack b) { return _mm256_min_pd(a, b); }
#endif

// The indices of the entries in the pack that starts at `first`.
inline Mask indices(int first) {
  return []<int... lane>(std::integer_sequence<int, lane...>) { return Mask{lane...}; }(Lanes{}) +
         first;
}

// A bit for each lane.
inline uint64_t lane_bits(Mask mask) {
#ifdef WOLFE_AVX512
  return _mm512_movepi64_mask(std::bit_cast<__m512i>(mask));
#elif defined(WOLFE_AVX2)
  return _mm256_movemask_pd(std::bit_cast<Pack>(mask));
#else
  uint64_t result = 0;
  for (int lane = 0; lane < lanes; ++lane) result |= mask[lane] & (1 << lane);
  return result;
#endif
}

// Compares a byte for each lane.
inline Mask differences(const int8_t* a, const int8_t* b) {
  using Bytes = int8_t __attribute__((vector_size(lanes)));
  Bytes first, second;
  std::memcpy(&first, a, lanes);
  std::memcpy(&second, b, lanes);
  return __builtin_convertvector(first != second, Mask);
}

inline Pack to_single(Pack a) {
  return __builtin_convertvector(__builtin_convertvector(a, Singles), Pack);
}

// The bits of the lanes from `begin` up to `end`, where `begin < lanes` and `end > 0`.
inline unsigned lane_range(int begin, int end) {
  return (1U << min(end, lanes)) - (1U << max(begin, 0));
}

// Those lanes from unpadded floats or doubles, and the others from `rest`, which are not read.
template <class T> Pack load(const T* from, int begin, int end, Pack rest) {
#ifdef WOLFE_AVX512
  const unsigned which = lane_range(begin, end);
  if constexpr (std::is_same_v<T, double>) {
    return _mm512_mask_loadu_pd(rest, which, from);
  } else {
    return _mm512_mask_cvtps_pd(rest, which, _mm256_maskz_loadu_ps(which, from));
  }
#else
  if (begin <= 0 && end >= lanes) {
    std::conditional_t<std::is_same_v<T, double>, Pack, Singles> whole;
    std::memcpy(&whole, from, sizeof whole);
    return __builtin_convertvector(whole, Pack);
  }
#ifdef WOLFE_AVX2
  if constexpr (std::is_same_v<T, double>) {
    const Mask which = (indices(0) >= begin) & (indices(0) < end);
    return which ? Pack(_mm256_maskload_pd(from, std::bit_cast<__m256i>(which))) : rest;
  }
#endif
  for (int lane = 0; lane < lanes; ++lane)
    rest[lane] = lane >= begin && lane < end ? from[lane] : rest[lane];
  return rest;
#endif
}

// The first `count` entries, then zeros.
template <class T> Pack load(const T* from, int count) { return load(from, 0, count, Pack{}); }

template <class T> void store(T* to, int begin, int end, Pack entries) {
  using Narrow = std::conditional_t<std::is_same_v<T, double>, Pack, Singles>;
  const Narrow narrow = __builtin_convertvector(entries, Narrow);
#ifdef WOLFE_AVX512
  if constexpr (std::is_same_v<T, double>) {
    _mm512_mask_storeu_pd(to, lane_range(begin, end), narrow);
  } else {
    _mm256_mask_storeu_ps(to, lane_range(begin, end), narrow);
  }
#else
  if (begin <= 0 && end >= lanes) {
    std::memcpy(to, &narrow, sizeof narrow);
    return;
  }
  for (int lane = 0; lane < lanes; ++lane) {
    if (lane >= begin && lane < end) to[lane] = narrow[lane];
  }
#endif
}

// Takes subnormal numbers for zero during its life, whatever the calling thread did before.
class FlushingSubnormals {
 public:
  FlushingSubnormals() { set_mode(before_ | flushing); }
  FlushingSubnormals(const FlushingSubnormals&) = delete;
  FlushingSubnormals& operator=(const FlushingSubnormals&) = delete;
  ~FlushingSubnormals() { set_mode(before_); }

 private:
#ifdef __x86_64__
  static constexpr uint64_t flushing = 0x8040;
  static uint64_t mode() { return __builtin_ia32_stmxcsr(); }
  static void set_mode(uint64_t mode) { __builtin_ia32_ldmxcsr(static_cast<unsigned>(mode)); }
#elif defined(__aarch64__)
  static constexpr uint64_t flushing = 1 << 24;
  static uint64_t mode() {
    uint64_t mode = 0;
    asm volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
  }
  static void set_mode(uint64_t mode) { asm volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
#else
  static constexpr uint64_t flushing = 0;
  static uint64_t mode() { return 0; }
  static void set_mode(uint64_t /*mode*/) {}
#endif
  uint64_t before_ = mode();
};

}  // namespace wolfe
