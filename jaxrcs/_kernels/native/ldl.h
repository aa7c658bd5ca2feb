// Eigen's sparse LDLᵀ and minimum degree ordering, on our arrays. The callers are in ../ldl.py.
#pragma once

#include <Eigen/SparseCholesky>
#include <cstring>
#include <limits>
#include <vector>

#include "loops.h"

namespace jaxrcs {

using Matrix = Eigen::SparseMatrix<double, Eigen::ColMajor, int32_t>;
using Vector = Eigen::VectorXd;

// Shares of the terms that a pivot is summed from. Rounding leaves a singular matrix with pivots of
// the wrong sign, so it is shifted until it has none; one that needs more than the most holds NaN.
constexpr double kFirstShift = 4e-16, kMoreShift = 10, kMostShift = 1e-3;

// The upper triangle of a symmetric matrix, in the order of elimination. Each column ends with its
// diagonal entry. Entry k is `values[sources[k]]`; the values begin with the diagonal, in the
// caller's order, of which the first `columns` belong to the positive definite block.
template <class T>
struct Triangle {
  const T* values;
  const int32_t *sources, *indices, *starts;
  Index size, columns;

  double Entry(Index k) const { return values[sources[k]]; }
  Index Diagonal(Index j) const { return starts[j + 1] - 1; }
  Index Node(Index j) const { return sources[Diagonal(j)]; }
};

// A factor, kept in an array of 32-bit words. The last counts the shifts that it took, or is 0.
struct Stored {
  Stored(const int32_t* words, Index count, Index size)
      : size(size),
        room((count - 3 * size - 2) / 3),
        pivots(reinterpret_cast<double*>(const_cast<int32_t*>(words))),
        values(pivots + size),
        indices(reinterpret_cast<int32_t*>(values + room)),
        starts(indices + room),
        attempts(starts + size + 1) {}

  Index size, room;
  double *pivots, *values;
  int32_t *indices, *starts, *attempts;
};

// For a matrix that is already ordered, which the public interface would copy.
struct Ldl : Eigen::SimplicialLDLT<Matrix, Eigen::Upper, Eigen::NaturalOrdering<int32_t>> {
  void Analyse(const Matrix& upper) { analyzePattern_preordered(upper, true); }
  void Factor(const Matrix& upper) { factorize_preordered<true>(upper); }
  const Matrix& Lower() const { return m_matrix; }
  const Vector& Pivots() const { return m_diag; }
};

template <class T>
void Factor(const Triangle<T>& K, const Stored& out) {
  const Index size = K.size, count = K.starts[size];
  Matrix upper(size, size);
  upper.resizeNonZeros(count);
  std::copy_n(K.starts, size + 1, upper.outerIndexPtr());
  std::copy_n(K.indices, count, upper.innerIndexPtr());
  double* entries = upper.valuePtr();
  Vector terms(size);
  Index positive = 0;
  for (Index j = 0; j < size; ++j) {
    const Index last = K.Diagonal(j);
    double sum = std::abs(K.Entry(last));
    for (Index k = K.starts[j]; k < last; ++k) {
      const double entry = entries[k] = K.Entry(k), own = terms[K.indices[k]];
      sum += own > 0 ? entry * entry / own : 0;
    }
    terms[j] = sum;
    positive += K.Node(j) < K.columns || K.Entry(last) > 0;
  }

  Ldl ldl;
  ldl.Analyse(upper);
  bool found = false;
  *out.attempts = 0;
  const bool possible = terms.allFinite() && ldl.Lower().nonZeros() <= out.room;
  for (double shift = kFirstShift; possible && !found && shift < kMostShift; shift *= kMoreShift) {
    for (Index j = 0; j < size; ++j) {
      const Index last = K.Diagonal(j);
      const double own = K.Entry(last), more = shift * terms[j];
      entries[last] = K.Node(j) < K.columns ? own + more
                      : last > K.starts[j]  ? own + std::copysign(more, own)
                                            : own;
    }
    ldl.Factor(upper);
    ++*out.attempts;
    found = ldl.info() == Eigen::Success && (ldl.Pivots().array() > 0).count() == positive;
  }
  if (!found) {
    std::fill_n(out.pivots, size, std::numeric_limits<double>::quiet_NaN());
    std::fill_n(out.starts, size + 2, 0);
    return;
  }
  const Matrix& lower = ldl.Lower();
  Eigen::Map<Vector>(out.pivots, size) = ldl.Pivots().cwiseInverse();
  std::copy_n(lower.valuePtr(), lower.nonZeros(), out.values);
  std::copy_n(lower.innerIndexPtr(), lower.nonZeros(), out.indices);
  std::copy_n(lower.outerIndexPtr(), size + 1, out.starts);
}

inline void SolveInPlace(const Stored& factor, Vector& z) {
  const Index size = factor.size;
  const Eigen::Map<const Matrix> lower(size, size, factor.starts[size], factor.starts,
                                       factor.indices, factor.values);
  lower.triangularView<Eigen::UnitLower>().solveInPlace(z);
  z.array() *= Eigen::Map<const Vector>(factor.pivots, size).array();
  lower.transpose().triangularView<Eigen::UnitUpper>().solveInPlace(z);
}

// Each of the `refinements` solves again for what the last left over.
template <class T>
void Solve(const Triangle<T>& K, const Stored& factor, const T* b, T* out, Index refinements) {
  Vector z(K.size), left(refinements ? K.size : 0);
  for (Index j = 0; j < K.size; ++j) z[j] = b[K.Node(j)];
  SolveInPlace(factor, z);
  for (Index round = 0; round < refinements; ++round) {
    for (Index j = 0; j < K.size; ++j) {
      double sum = b[K.Node(j)] - K.Entry(K.Diagonal(j)) * z[j];
      for (Index k = K.starts[j]; k < K.Diagonal(j); ++k) {
        sum -= K.Entry(k) * z[K.indices[k]];
        left[K.indices[k]] -= K.Entry(k) * z[j];
      }
      left[j] = sum;
    }
    SolveInPlace(factor, left);
    z += left;
  }
  for (Index j = 0; j < K.size; ++j) out[K.Node(j)] = z[j];
}

// For the pattern of a whole symmetric matrix, with its diagonal.
inline void Order(Index size, const int32_t* starts, const int32_t* indices, int32_t* order) {
  const std::vector<float> ones(starts[size], 1);
  const Eigen::Map<const Eigen::SparseMatrix<float>> graph(size, size, starts[size], starts,
                                                           indices, ones.data());
  Eigen::AMDOrdering<int32_t>::PermutationType found;
  Eigen::AMDOrdering<int32_t>()(graph.selfadjointView<Eigen::Upper>(), found);
  std::copy_n(found.indices().data(), size, order);
}

// The entries in each column of the factor of an upper triangle. It stops at `most` in all, where
// Eigen's own analysis would go on to allocate them.
inline bool CountFill(Index size, const int32_t* starts, const int32_t* indices, int32_t* counts,
                      Index most) {
  std::vector<int32_t> parent(size, -1), seen(size);
  for (int32_t j = 0; j < size && most >= 0; ++j) {
    seen[j] = j, counts[j] = 0;
    for (Index k = starts[j]; k < starts[j + 1]; ++k) {
      for (int32_t i = indices[k]; seen[i] != j; i = parent[i]) {
        if (parent[i] < 0) parent[i] = j;
        seen[i] = j, ++counts[i], --most;
      }
    }
  }
  return most >= 0;
}

}  // namespace jaxrcs
