// A problem as the methods see it: scaled, and with its rows as the columns of one matrix.
#pragma once

#include "model/problem.h"
#include "model/tolerances.h"
#include "simd/products.h"

namespace wolfe {

struct Matrices {
  int n = 0, rows = 0;
  Matrix P;               // symmetric, and padded both ways
  Matrix R;               // of a least-squares cost, from which P was formed
  Matrix Ct;              // n by rows
  Rows given;             // the same rows one by one, in the caller's units
  Vector unit;            // the caller's value is r * unit, and multiplier w / unit
  double one = 0;         // the least that a variable of 1 in the caller's units can be in ours
  bool balanced = false;  // whether the scaling is free of the caller's units

  [[nodiscard]] int first_row() const { return P.columns; }
  [[nodiscard]] int constraints() const { return unit.size; }
  [[nodiscard]] Matrix curvature() const { return P.corner(n, P.columns); }

  void note_units() {
    one = 1 / largest(n, [&](int j) { return where(indices(j) < n, unit.pack(j)); });
  }

  // The value of every constraint. The first part of `values` is x, and must be there already.
  void complete(Vector values) const { combine(values.from(first_row()), Ct, values); }

  [[nodiscard]] Vector values(Vector x, Workspace& ws) const {
    const Vector result = ws.vector(constraints());
    copy(x, result);
    complete(result);
    return result;
  }

  // The same, with the terms of an x whose entries have these `sizes`.
  [[nodiscard]] Measured values(Vector x, Vector sizes, Workspace& ws) const {
    const Measured result = {.value = ws.vector(constraints()), .terms = ws.vector(constraints())};
    copy(x, result.value);
    copy(sizes, result.terms);
    combine({result.value.from(first_row()), result.terms.from(first_row())}, Ct, x, sizes);
    return result;
  }

  // What multipliers add to the gradient, which is the transpose of `values`, with its terms.
  [[nodiscard]] Measured measured_forces(Vector w, Workspace& ws) const {
    const Measured result = {.value = ws.vector(n), .terms = ws.vector(n)};
    const Vector of_rows = w.from(first_row()), row_units = unit.from(first_row());
    in_blocks(first_row(), [&](auto packs, int start) {
      Pack total[packs] = {}, terms[packs] = {};
      for_each_set(
          of_rows.size, [&](int i) { return (of_rows.pack(i) != 0) & (indices(i) < rows); },
          [&](int i) {
            const double* row = given[i] + start;
            const Pack weight = of_rows[i] * reciprocal(splat(row_units[i]));
            for (int j = 0; j < packs; ++j) {
              const Pack term = weight * load(row + j * lanes, n - start - j * lanes);
              total[j] += term;
              terms[j] += abs(term);
            }
          });
      for (int j = 0, at = start; j < packs; ++j, at += lanes) {
        result.value.pack(at) = total[j] * unit.pack(at) + w.pack(at);
        result.terms.pack(at) = terms[j] * unit.pack(at) + abs(w.pack(at));
      }
    });
    return result;
  }

  [[nodiscard]] Vector forces(Vector w, Workspace& ws) const {
    return measured_forces(w, ws).value;
  }

  void read_row(int constraint, Vector out) const {
    const double* row = given[constraint - first_row()];
    const Pack inverse = reciprocal(splat(unit[constraint]));
    assign(out.first(n), [&](int j) { return load(row + j, n - j) * unit.pack(j) * inverse; });
  }
};

struct Interval {
  double low, high;
};

struct Point {
  Vector x, w;
};

inline void copy(Point from, Point to) {
  copy(from.x, to.x);
  copy(from.w, to.w);
}

struct Program {
  Matrices matrices;
  Vector q, s{};  // for a least-squares cost, q = -R's
  Vector lower, upper;
  Vector penalty{}, compliance{};  // absent if no row has one

  [[nodiscard]] double penalty_of(int c) const { return penalty ? penalty[c] : infinity; }
  [[nodiscard]] double compliance_of(int c) const { return compliance ? compliance[c] : 0; }
  [[nodiscard]] Pack penalties(int c) const { return penalty ? penalty.pack(c) : splat(infinity); }
  [[nodiscard]] Pack compliances(int c) const { return compliance ? compliance.pack(c) : Pack{}; }
  [[nodiscard]] Mask hard(int c) const {
    return (penalties(c) == infinity) & (compliances(c) == 0);
  }
  [[nodiscard]] bool is_hard(int c) const {
    return penalty_of(c) == infinity && compliance_of(c) == 0;
  }

  [[nodiscard]] Point origin(Workspace& ws) const {
    return {.x = ws.zeros(q.size), .w = ws.zeros(lower.size)};
  }

  // Once active, such a constraint stays so.
  [[nodiscard]] bool is_equality(int c) const {
    return lower[c] == upper[c] && penalty_of(c) == infinity;
  }

  // What a state fixes.
  [[nodiscard]] double input(int c, int state) const {
    if (state == at_upper || state == at_lower) return (state > 0 ? upper : lower)[c];
    if (state == above || state == below) return state > 0 ? penalty_of(c) : -penalty_of(c);
    return 0;
  }

  // Where the output may lie: the multiplier of an active constraint, the value of another.
  [[nodiscard]] Interval interval(int c, int state) const {
    if (state == inactive) return {lower[c], upper[c]};
    if (state == above) return {upper[c], infinity};
    if (state == below) return {-infinity, lower[c]};
    if (is_equality(c)) return {-infinity, infinity};
    return {state == at_lower ? -penalty_of(c) : 0, state == at_upper ? penalty_of(c) : 0};
  }

  [[nodiscard]] Vector inputs(Basis basis, Workspace& ws) const {
    const Vector result = ws.vector(basis.size);
    for (int c = 0; c < basis.size; ++c) result[c] = input(c, basis[c]);
    return result;
  }

  [[nodiscard]] double one() const { return matrices.one; }

  // The size of the problem's finest detail: its smallest side, but at least `one`.
  [[nodiscard]] double smallest_side() const {
    const auto inverse = [](Pack side) { return where(side != 0, 1 / abs(side)); };
    const double most = largest(
        lower.size, [&](int c) { return max(inverse(lower.pack(c)), inverse(upper.pack(c))); });
    return most > 0 ? max(1 / most, one()) : one();
  }

  // A state in which a variable can be active: at its bound nearer to zero, unless that is far.
  [[nodiscard]] State nearest_bound(int j) const {
    const double far = far_bound / matrices.unit[j];
    if (lower[j] <= -far && upper[j] >= far) return temporarily_fixed;
    return abs(upper[j]) < abs(lower[j]) ? at_upper : at_lower;
  }

  // Any code, made inactive if the constraint has no such state.
  [[nodiscard]] State possible(int c, State state) const {
    if (state == temporarily_fixed) {
      return c < matrices.n && lower[c] < 0 && upper[c] > 0 ? state : inactive;
    }
    const int steps = abs(state);
    const bool exists = steps == 1 || (steps == 2 && penalty_of(c) < infinity);
    return exists && abs((state > 0 ? upper : lower)[c]) < infinity ? state : inactive;
  }
};

}  // namespace wolfe
