// The tableau of a given basis, made from the data alone by symmetric complete pivoting.
//
// Each active row is exchanged together with a variable, the hard rows first. That is Gaussian
// elimination on the rows, so no small angle between them is squared, and a least-squares cost in
// the form of compliant rows is as accurate as its condition number allows (Peters and Wilkinson).
#pragma once

#include "pivot/tableau.h"
#include "simd/elimination.h"

namespace wolfe {

struct Thresholds {
  double coupling, curvature;  // a smaller pivot leaves its constraint as it is
};

// Sweeps the pairs of a variable and one of the chosen rows, in the order of their weighted
// coupling.
template <class Chosen>
void sweep_pairs(Elimination& work, int first_slot, Chosen chosen, Thresholds least) {
  while (true) {
    Best strongest;
    int row = none;
    for (int p = first_slot; p < work.T.rows; ++p) {
      if (work.waiting[p] == 0 || !chosen(p)) continue;
      const Vector entries = work.T[p];
      const Best own =
          best(first_slot, [&](int j) { return abs(entries.pack(j)) * work.waiting.pack(j); });
      if (own.score > least.coupling && own.score * work.waiting[p] > strongest.score) {
        strongest = {.score = own.score * work.waiting[p], .index = own.index};
        row = p;
      }
    }
    if (row == none) return;
    work.sweep_pair(row, strongest.index, least.curvature);
  }
}

// Rows that depend on the others, or find no slot, are left inactive. Variables with no curvature
// are left at their nearest bound.
[[gnu::noinline]] inline Tableau rebuild(const Program& program, Basis wanted, const Matrix& store,
                                         Thresholds least, Workspace& ws) {
  const Matrices& matrices = program.matrices;
  const int n = matrices.n, first_slot = matrices.first_row();
  const Span<int> members = ws.span(store.columns - first_slot, none);
  int used = 0;
  for (const bool compliant : {false, true}) {
    for (int c = first_slot; c < wanted.size && used < members.size; ++c) {
      if (is_active(wanted[c]) && (program.compliance_of(c) > 0) == compliant) members[used++] = c;
    }
  }

  const int size = first_slot + padded(used);
  Elimination work(store.corner(size, size), ws);
  for (int p = 0; p < size; ++p) fill(work.T[p], 0);
  for (int j = 0; j < n; ++j) {
    copy(matrices.P[j], work.T[j]);
    work.waiting[j] = is_active(wanted[j]) ? 0 : 1;
  }
  const auto compliance = [&](int p) { return program.compliance_of(members[p - first_slot]); };
  for (int p = first_slot; p < first_slot + used; ++p) {
    matrices.read_row(members[p - first_slot], work.T[p]);
    for (int j = 0; j < n; ++j) work.T[j][p] = work.T[p][j];
    work.T[p][p] = -compliance(p);
    work.waiting[p] = compliance(p) > 0 ? 1 / std::sqrt(compliance(p)) : 1;
  }

  sweep_pairs(work, first_slot, [&](int p) { return compliance(p) == 0; }, least);
  sweep_pairs(work, first_slot, [&](int p) { return compliance(p) > 0; }, least);
  for (int p = first_slot; p < first_slot + used; ++p) {
    if (work.waiting[p] == 0) continue;
    if (compliance(p) > 0) {
      // What coupling is left is round-off, which a stiff row would turn into curvature.
      for (int j = 0; j < n; ++j) work.T[p][j] *= 1 - work.waiting[j];
      work.sweep(p, -1);
    } else {
      work.clear(p);
      members[p - first_slot] = none;
    }
  }
  while (true) {
    Best most_curved = {.score = least.curvature};
    for (int j = 0; j < n; ++j) {
      if (work.waiting[j] > 0 && work.T[j][j] > most_curved.score) most_curved = {work.T[j][j], j};
    }
    if (most_curved.index == none) break;
    work.sweep(most_curved.index, 1);
  }

  Tableau tableau(matrices, program.compliance, work.T, store, ws);
  copy(members, tableau.members);
  for (int c = 0; c < wanted.size; ++c) {
    tableau.basis[c] = c >= n && is_active(wanted[c]) ? inactive : wanted[c];
  }
  for (const int c : members) {
    if (c != none) tableau.basis[c] = wanted[c];
  }
  for (int j = 0; j < n; ++j) {
    if (work.waiting[j] > 0) tableau.basis[j] = program.nearest_bound(j);
    tableau.is_free[j] = is_active(tableau.basis[j]) ? 0 : 1;
  }
  return tableau;
}

}  // namespace wolfe
