// Exact coordinate steps along the lines of a matrix. ../sweep.py has the twin, and the meaning.
#pragma once

#include <cmath>

#include "loops.h"

namespace jaxrcs {

// In each row, a number for each line or entry, or one for all of them.
template <class T>
struct Table {
  const T* values;
  Index rows, width;

  T operator()(Index row, Index j) const { return values[row * width + (width > 1 ? j : 0)]; }
};

template <class T>
struct Prox {
  T u, y;
  bool on_kink, is_curved;
};

template <class T>
struct Pieces {
  Table<T> knots, linear, quadratic;

  Prox<T> Minimise(Index j, T t, T y, T sigma, T give) const {
    Prox<T> found{};
    for (Index k = 0; k < linear.rows; ++k) {
      if (k > 0 && !(found.u >= knots(k - 1, j))) break;
      const T b = linear(k, j), c = quadratic(k, j);
      const T u = t + (y - (b + c * t)) * (c == 0 ? give : 1 / (sigma + c));
      if (k == 0 || u > knots(k - 1, j)) {
        found = {u, c == 0 ? b : b + c * u, false, c != 0};
      } else {
        found = {knots(k - 1, j), y + sigma * (t - knots(k - 1, j)), true, false};
      }
    }
    return found;
  }
};

template <class T>
struct Sweep {
  Pieces<T> pieces;
  const T *offsets, *curvatures;
  Table<T> weights;
  T *coordinates, *image;
  bool* live;
  bool dual;
  uint32_t seed;
  T budget, share;
};

// A number below `bound`. The twin has no wider integers than 32 bits.
inline uint32_t Draw(uint32_t counter, uint32_t bound) {
  uint32_t bits = counter * 0x9E3779B1u;
  bits = (bits ^ (bits >> 15)) * 0x85EBCA6Bu;
  bits = (bits ^ (bits >> 13)) * 0xC2B2AE35u;
  return (bits ^ (bits >> 16)) % bound;
}

// Moves coordinate `j`, and returns twice the least that this gains.
template <class T, class Lines>
T Visit(const Lines& lines, const Sweep<T>& sweep, Index j) {
  const T old = sweep.coordinates[j], curvature = sweep.curvatures[j], inverse = 1 / curvature;
  const T product = lines.Dot(j, sweep.image) + sweep.offsets[j];
  const Prox<T> prox = sweep.dual ? sweep.pieces.Minimise(j, product, old, inverse, curvature)
                                  : sweep.pieces.Minimise(j, old, -product, curvature, inverse);
  const T change = (sweep.coordinates[j] = sweep.dual ? prox.y : prox.u) - old;
  const bool is_free = sweep.dual ? prox.on_kink || prox.is_curved : !prox.on_kink;
  sweep.live[j] = is_free || change != 0;
  if (change == 0) return 0;
  T* __restrict image = sweep.image;
  const T* __restrict weights = sweep.weights.values;
  if (sweep.weights.width > 1) {
    lines.Each(j, [=](Index i, T value) { image[i] += change * weights[i] * value; });
  } else {
    lines.Each(j,
               [=, factor = change * *weights](Index i, T value) { image[i] += factor * value; });
  }
  return curvature * change * change;
}

// `order` has room for all lines. Returns the entries read, and one for each visit.
template <class T, class Lines>
VECTORISED Index Run(const Lines lines, const Sweep<T> sweep, int32_t* order) {
  constexpr Index kAhead = 4;
  Index count = 0, work = 0;
  for (Index j = 0; j < lines.count; ++j) {
    if (sweep.live[j]) order[count++] = j;
  }
  uint32_t counter = sweep.seed;
  for (T first = -1;;) {
    for (Index k = 0; k < count; ++k) std::swap(order[k], order[Draw(counter++, k + 1)]);
    T gain = 0;
    Index kept = 0;
    for (Index k = 0; k < count; ++k) {
      if (k + kAhead < count) lines.Fetch(order[k + kAhead]);
      const Index j = order[k];
      gain += Visit(lines, sweep, j);
      work += lines.Size(j) + 1;
      order[kept] = j, kept += sweep.live[j];
    }
    count = kept, first = first < 0 ? gain : first;
    if (!(work < sweep.budget && gain > sweep.share * first)) return work;
  }
}

}  // namespace jaxrcs
