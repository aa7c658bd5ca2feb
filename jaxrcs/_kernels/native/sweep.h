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

  void Fetch(Index j) const {
    for (const T* each : {offsets, curvatures, static_cast<const T*>(coordinates)}) {
      __builtin_prefetch(each + j);
    }
  }
};

// A number below `bound`. The twin has no wider integers than 32 bits.
inline uint32_t Draw(uint32_t counter, uint32_t bound) {
  uint32_t bits = counter * 0x9E3779B1u;
  bits = (bits ^ (bits >> 15)) * 0x85EBCA6Bu;
  bits = (bits ^ (bits >> 13)) * 0xC2B2AE35u;
  return (bits ^ (bits >> 16)) % bound;
}

// A change of one coordinate, which has yet to reach the image.
template <class T>
struct Move {
  Index j;
  T change;
};

template <class T, class Lines>
void Apply(const Lines& lines, const Sweep<T>& sweep, Move<T> move) {
  if (move.change == 0) return;
  T* __restrict image = sweep.image;
  const T* __restrict weights = sweep.weights.values;
  if (sweep.weights.width > 1) {
    lines.Each(move.j, [=](Index i, T value) { image[i] += move.change * weights[i] * value; });
  } else {
    const T factor = move.change * *weights;
    lines.Each(move.j, [=](Index i, T value) { image[i] += factor * value; });
  }
}

template <class T>
T ApplyAndDot(const SparseLines<T>& lines, const Sweep<T>& sweep, Move<T> move, Index j) {
  Apply(lines, sweep, move);
  return lines.Dot(j, sweep.image);
}

// In one loop, so that line `j` streams in from memory all the while.
template <class T>
T ApplyAndDot(const DenseLines<T>& lines, const Sweep<T>& sweep, Move<T> move, Index j) {
  if (move.change == 0) return lines.Dot(j, sweep.image);
  const T *moved = lines.values + lines.Start(move.j), *weights = sweep.weights.values;
  const auto dot = [&, image = sweep.image](auto scale) {
    return lines.DotWith(j, [=](auto& entries, Index i) {
      auto line = entries;
      Load(entries, image + i), Load(line, moved + i), scale(line, i);
      entries += line;
      std::memcpy(image + i, &entries, sizeof entries);
    });
  };
  if (sweep.weights.width == 1) {
    return dot([factor = move.change * *weights](auto& line, Index) { line *= factor; });
  }
  return dot([=](auto& line, Index i) {
    auto own = line;
    Load(own, weights + i), line *= move.change * own;
  });
}

// Moves coordinate `j` after the `last`, and returns twice the least that this gains.
template <class T, class Lines>
T Visit(const Lines& lines, const Sweep<T>& sweep, Index j, Move<T>& last) {
  const T old = sweep.coordinates[j], curvature = sweep.curvatures[j], inverse = 1 / curvature;
  const T product = ApplyAndDot(lines, sweep, last, j) + sweep.offsets[j];
  const Prox<T> prox = sweep.dual ? sweep.pieces.Minimise(j, product, old, inverse, curvature)
                                  : sweep.pieces.Minimise(j, old, -product, curvature, inverse);
  const T change = (sweep.coordinates[j] = sweep.dual ? prox.y : prox.u) - old;
  const bool is_free = sweep.dual ? prox.on_kink || prox.is_curved : !prox.on_kink;
  sweep.live[j] = is_free || change != 0;
  last = {j, change};
  return change == 0 ? 0 : curvature * change * change;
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
  Move<T> last{};
  for (T first = -1;;) {
    for (Index k = 0; k < count; ++k) std::swap(order[k], order[Draw(counter++, k + 1)]);
    T gain = 0;
    Index kept = 0;
    for (Index k = 0; k < count; ++k) {
      if (k + 2 * kAhead < count) lines.Locate(order[k + 2 * kAhead]);
      if (k + kAhead < count) lines.Fetch(order[k + kAhead]), sweep.Fetch(order[k + kAhead]);
      const Index j = order[k];
      gain += Visit(lines, sweep, j, last);
      work += lines.Size(j) + 1;
      order[kept] = j, kept += sweep.live[j];
    }
    count = kept, first = first < 0 ? gain : first;
    if (!(work < sweep.budget && gain > sweep.share * first)) break;
  }
  Apply(lines, sweep, last);
  return work;
}

}  // namespace jaxrcs
