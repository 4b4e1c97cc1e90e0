// An answer, in the caller's units.
#pragma once

#include "model/problem.h"

namespace wolfe {

enum class Status : int8_t {
  unsolved = -1,
  optimal,
  infeasible,
  unbounded,
  nonconvex,
  invalid_input,
  max_iter,
  inaccurate,
};

struct Answer {
  Status status = Status::unsolved;
  int iterations = 0;
  Basis basis;
  Vector x, w;
  double objective = 0;
  double primal_residual = not_a_number;  // until a point has been recorded
  double dual_residual = 0;
  Vector certificate;  // Farkas multipliers if infeasible; if unbounded, it begins with the ray

  Answer(int first_row, int constraints, Workspace& ws)
      : basis(ws.span(constraints, inactive)),
        x(ws.zeros(first_row)),
        w(ws.zeros(constraints)),
        certificate(ws.zeros(constraints)) {}

  Answer(const Problem& problem, Workspace& ws)
      : Answer(problem.first_row(), problem.constraints(), ws) {}

  [[nodiscard]] bool has_point() const {
    return status == Status::optimal || status >= Status::max_iter;
  }
};

}  // namespace wolfe
