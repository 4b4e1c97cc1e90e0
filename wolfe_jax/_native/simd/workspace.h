// Views of vectors and matrices, and the stack of memory that they are taken from.
//
// Vectors and the rows of matrices are padded to whole packs, with values that change no result.
#pragma once

#include <cstddef>
#include <cstring>

#include "simd/reductions.h"

#if __has_include(<sanitizer/asan_interface.h>) && defined(WOLFE_SANITIZE)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

namespace wolfe {

template <class T> struct Span {
  T* data = nullptr;
  int size = 0;

  explicit operator bool() const { return data != nullptr; }
  T& operator[](int i) const { return data[i]; }
  [[nodiscard]] Pack& pack(int i) const { return *reinterpret_cast<Pack*>(data + i); }
  [[nodiscard]] Span first(int count) const { return {data, count}; }
  [[nodiscard]] Span from(int start) const { return {data + start, size - start}; }
  [[nodiscard]] T* begin() const { return data; }
  [[nodiscard]] T* end() const { return data + size; }
};

using Vector = Span<double>;

struct Matrix {
  double* data = nullptr;
  int rows = 0, columns = 0;
  ptrdiff_t stride = 0;

  Vector operator[](int row) const { return {data + row * stride, columns}; }
  [[nodiscard]] Matrix corner(int height, int width) const { return {data, height, width, stride}; }

  // `height` rows from the row `top` on, without the columns before `left`.
  [[nodiscard]] Matrix part(int top, int left, int height) const {
    return {data + top * stride + left, height, columns - left, stride};
  }
};

template <class Function> void assign(Vector v, Function pack) {
  for (int i = 0; i < v.size; i += lanes) v.pack(i) = pack(i);
}

inline void fill(Vector v, double value) {
  assign(v, [&](int) { return splat(value); });
}

template <class T> void copy(Span<T> from, Span<T> to) {
  std::copy(from.begin(), from.end(), to.begin());
}

inline void copy(Vector from, Vector to) {
  assign(to.first(from.size), [&](int i) { return from.pack(i); });
}

// `v[index] = value` as a store of a whole pack, which a later load of that pack need not wait for.
inline void put(Vector v, int index, double value) {
  const int start = index & -lanes;
  v.pack(start) = indices(start) == index ? splat(value) : v.pack(start);
}

// Between `count` entries of a vector, from `start` on, and unpadded floats or doubles.
template <class T> void read(const T* from, Vector v, int start, int count) {
  for (int i = start & -lanes; i < start + count && count > 0; i += lanes) {
    v.pack(i) = load(from + (i - start), start - i, start + count - i, v.pack(i));
  }
}

template <class T> void write(T* to, Vector v, int start, int count, double plus) {
  for (int i = start & -lanes; i < start + count && count > 0; i += lanes) {
    store(to + (i - start), start - i, start + count - i, v.pack(i) + plus);
  }
}

inline double largest(Vector v) {
  return largest(v.size, [&](int i) { return abs(v.pack(i)); });
}

inline double dot(Vector a, Vector b) {
  return sum(a.size, [&](int i) { return a.pack(i) * b.pack(i); });
}

inline bool is_finite(Vector v) {
  return all(v.size, [&](int i) { return abs(v.pack(i)) < infinity; });
}

// Leaves the mathematics for its caller, who starts the problem again with more memory.
[[noreturn]] void out_of_workspace(size_t needed);

class Workspace {
 public:
  static constexpr size_t alignment = 64;

  Workspace() = default;
  Workspace(std::byte* memory, size_t bytes) : memory_(memory), capacity_(bytes) {
    ASAN_POISON_MEMORY_REGION(memory, bytes);
  }

  [[nodiscard]] size_t mark() const { return used_; }

  void rewind(size_t mark) {
    ASAN_POISON_MEMORY_REGION(memory_ + mark, used_ - mark);
    used_ = mark;
  }

  // Unless a name says otherwise, what is taken is not initialised.
  template <class T> T* take(size_t count) {
    const size_t start = used_, bytes = count * sizeof(T);
    const size_t end = start + ((bytes + gap + alignment - 1) & ~(alignment - 1));
    if (end > capacity_) out_of_workspace(end);
    used_ = end;
    ASAN_UNPOISON_MEMORY_REGION(memory_ + start, bytes);
    return reinterpret_cast<T*>(memory_ + start);
  }

  template <class T> Span<T> span(int size) { return {take<T>(size), size}; }

  template <class T> Span<T> span(int size, T value) {
    const Span<T> result = span<T>(size);
    std::fill(result.begin(), result.end(), value);
    return result;
  }

  Vector vector(int size) { return span<double>(padded(size)); }

  template <class Function> Vector vector(int size, Function pack) {
    const Vector result = vector(size);
    assign(result, pack);
    return result;
  }

  Vector filled(int size, double value) {
    return vector(size, [&](int) { return splat(value); });
  }

  Vector zeros(int size) { return filled(size, 0); }

  template <class T> Span<T> copy_of(Span<T> from) {
    const Span<T> result = span<T>(from.size);
    copy(from, result);
    return result;
  }

  Matrix matrix(int rows, int columns) {
    const int width = padded(columns);
    return {take<double>(static_cast<size_t>(rows) * width), rows, width, width};
  }

  Matrix zeros(int rows, int columns) {
    const Matrix result = matrix(rows, columns);
    std::memset(result.data, 0, sizeof(double) * rows * result.stride);
    return result;
  }

 private:
#ifdef WOLFE_SANITIZE
  static constexpr size_t gap = alignment;  // poisoned, so that an overrun is seen
#else
  static constexpr size_t gap = 0;
#endif
  std::byte* memory_ = nullptr;
  size_t capacity_ = 0, used_ = 0;
};

inline std::byte* aligned(std::byte* memory) {
  return memory + (-reinterpret_cast<uintptr_t>(memory) & (Workspace::alignment - 1));
}

// Gives back all that is taken during its life.
class Scope {
 public:
  explicit Scope(Workspace& workspace) : workspace_(workspace), mark_(workspace.mark()) {}
  Scope(const Scope&) = delete;
  Scope& operator=(const Scope&) = delete;
  ~Scope() { workspace_.rewind(mark_); }

 private:
  Workspace& workspace_;
  size_t mark_;
};

}  // namespace wolfe
