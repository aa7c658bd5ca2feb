// Eigen's dense Cholesky factorisation, on one thread. The twin is in ../cholesky.py.
#pragma once

#include <Eigen/Cholesky>
#include <limits>

#include "loops.h"

namespace jaxrcs {

// `matrix` is laid out by rows, and `root` by columns.
template <class T>
void Cholesky(const T* matrix, T* root, Index size) {
  using Square = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic>;
  const Eigen::Map<const Square> transposed(matrix, size, size);
  Eigen::Map<Square> lower(root, size, size);
  lower = transposed.transpose().template triangularView<Eigen::Lower>();
  if (Eigen::LLT<Eigen::Ref<Square>>(lower).info() != Eigen::Success) {
    lower.template triangularView<Eigen::Lower>().setConstant(std::numeric_limits<T>::quiet_NaN());
  }
}

}  // namespace jaxrcs
