// The unnormalised Walsh-Hadamard transform. The twin is in ../hadamard.py.
#pragma once

#include "loops.h"

namespace jaxrcs {

constexpr Index kCached = 1 << 12;  // entries that stay in the first cache for all their stages

template <class T>
void Butterflies(T* __restrict a, T* __restrict b, T* __restrict c, T* __restrict d, Index count) {
  for (Index i = 0; i < count; ++i) {
    const T p = a[i] + b[i], q = a[i] - b[i], r = c[i] + d[i], s = c[i] - d[i];
    a[i] = p + r, b[i] = q + s, c[i] = p - r, d[i] = q - s;
  }
}

// Joins transforms of size `done` into one of size `size`, two stages at a time.
template <class T>
void Join(T* x, Index done, Index size) {
  for (; 4 * done <= size; done *= 4) {
    for (T* a = x; a < x + size; a += 4 * done) {
      Butterflies(a, a + done, a + 2 * done, a + 3 * done, done);
    }
  }
  for (Index i = 0; done < size && i < done; ++i) {
    const T a = x[i], b = x[i + done];
    x[i] = a + b, x[i + done] = a - b;
  }
}

// The first stages are too short for vectors, unless their sizes are known when compiling.
template <class T>
VECTORISED void TransformCached(const T* in, T* out, Index size) {
  if (in != out) std::copy_n(in, size, out);
  if (size < 16) return Join(out, 1, size);
  for (T* a = out; a < out + size; a += 4) Butterflies(a, a + 1, a + 2, a + 3, 1);
  for (T* a = out; a < out + size; a += 16) Butterflies(a, a + 4, a + 8, a + 12, 4);
  Join(out, 16, size);
}

template <class T>
VECTORISED void JoinLarge(T* x, Index done, Index size) {
  Join(x, done, size);
}

template <class T>
void Transform(const T* in, T* out, Index size) {
  if (size <= kCached) return TransformCached(in, out, size);
  const Index part = size / 4;
  for (Index first = 0; first < size; first += part) Transform(in + first, out + first, part);
  JoinLarge(out, part, size);
}

template <class T>
void Hadamard(const T* in, T* out, Index count, Index size, Index threads) {
  InParallel(threads, [=](Index part) {
    for (Index j = count * part / threads; j < count * (part + 1) / threads; ++j) {
      Transform(in + j * size, out + j * size, size);
    }
  });
}

}  // namespace jaxrcs
