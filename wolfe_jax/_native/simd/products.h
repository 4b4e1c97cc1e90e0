// Products of matrices and vectors, blocked so that their sums stay in registers.
#pragma once

#include <type_traits>

#include "simd/workspace.h"

namespace wolfe {

// Calls `work(packs, start)` for blocks of at most `most` packs, a number known when compiling.
template <int most = 4, class Work>
[[gnu::always_inline]] inline void in_blocks(int size, Work work, int start = 0) {
  for (; size - start >= most * lanes; start += most * lanes) {
    work(std::integral_constant<int, most>{}, start);
  }
  if constexpr (most > 1) {
    if (start < size) in_blocks<most - 1>(size, work, start);
  }
}

// out = initial + the sum of weights[i] * row(i), for `count` rows.
template <class Initial, class Row>
void combine(Vector out, Initial initial, int count, const double* weights, Row row) {
  in_blocks(out.size, [&](auto packs, int start) {
    Pack total[packs];
    for (int j = 0; j < packs; ++j) total[j] = initial(start + j * lanes);
    const auto add = [&](Pack* sums, int i) {
      const Vector from = row(i).from(start);
      for (int j = 0; j < packs; ++j) sums[j] += weights[i] * from.pack(j * lanes);
    };
    // Each sum must wait for its last term, so the odd rows get sums of their own.
    Pack odd[packs] = {};
    for (int i = 1; i < count; i += 2) {
      add(total, i - 1);
      add(odd, i);
    }
    if (count % 2 != 0) add(total, count - 1);
    for (int j = 0; j < packs; ++j) out.pack(start + j * lanes) = total[j] + odd[j];
  });
}

// out = M' weights.
inline void combine(Vector out, const Matrix& M, Vector weights) {
  combine(out, [](int) { return Pack{}; }, M.rows, weights.data, [M](int i) { return M[i]; });
}

// The same, for weights of which many may be zero.
inline void combine_sparse(Vector out, const Matrix& M, Vector weights) {
  in_blocks(out.size, [&](auto packs, int start) {
    Pack total[packs] = {};
    for_each_set(
        weights.size, [&](int i) { return weights.pack(i) != 0; },
        [&](int i) {
          for (int j = 0; j < packs; ++j) total[j] += weights[i] * M[i].pack(start + j * lanes);
        });
    for (int j = 0; j < packs; ++j) out.pack(start + j * lanes) = total[j];
  });
}

// A product, and for each of its entries the sum of the magnitudes of its terms.
struct Measured {
  Vector value, terms;
};

// out = M' weights, with the terms of weights that have these `sizes`.
inline void combine(Measured out, const Matrix& M, Vector weights, Vector sizes) {
  in_blocks(M.columns, [&](auto packs, int start) {
    Pack total[packs] = {}, terms[packs] = {};
    for (int i = 0; i < M.rows; ++i) {
      for (int j = 0; j < packs; ++j) {
        const Pack entry = M[i].pack(start + j * lanes);
        total[j] += weights[i] * entry;
        terms[j] += sizes[i] * abs(entry);
      }
    }
    for (int j = 0; j < packs; ++j) {
      out.value.pack(start + j * lanes) = total[j];
      out.terms.pack(start + j * lanes) = terms[j];
    }
  });
}

// out[i] = the sum of term(M[i][j], v[j]), followed by zeros up to a whole pack.
template <class Term> void multiply(Vector out, const Matrix& M, Vector v, Term term) {
  for (int first = 0; first < M.rows; first += lanes) {
    Pack total[lanes] = {};
    Vector rows[lanes];
    for (int i = 0; i < lanes; ++i) rows[i] = M[min(first + i, M.rows - 1)];
    for (int j = 0; j < v.size; j += lanes) {
      for (int i = 0; i < lanes; ++i) total[i] += term(rows[i].pack(j), v.pack(j));
    }
    out.pack(first) = where(indices(first) < M.rows, sum_each(total));
  }
}

// out = M v.
inline void multiply(Vector out, const Matrix& M, Vector v) {
  multiply(out, M, v, [](Pack a, Pack b) { return a * b; });
}

// out = |M| |v|.
inline void multiply_magnitudes(Vector out, const Matrix& M, Vector v) {
  multiply(out, M, v, [](Pack a, Pack b) { return abs(a * b); });
}

// out = initial + A'B, where `out` has an even number of rows. `initial` may read `out`.
template <class Initial>
void add_products(const Matrix out, Initial initial, const Matrix A, const Matrix B) {
  in_blocks(out.columns, [&](auto packs, int start) {
    for (int i = 0; i < out.rows; i += 2) {
      Pack upper[packs], lower[packs];
      for (int j = 0; j < packs; ++j) {
        upper[j] = initial(i, start + j * lanes);
        lower[j] = initial(i + 1, start + j * lanes);
      }
      for (int l = 0; l < A.rows; ++l) {
        for (int j = 0; j < packs; ++j) {
          const Pack entry = B[l].pack(start + j * lanes);
          upper[j] += A[l][i] * entry;
          lower[j] += A[l][i + 1] * entry;
        }
      }
      for (int j = 0; j < packs; ++j) {
        out[i].pack(start + j * lanes) = upper[j];
        out[i + 1].pack(start + j * lanes) = lower[j];
      }
    }
  });
}

}  // namespace wolfe
