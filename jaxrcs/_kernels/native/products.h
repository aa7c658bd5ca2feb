// Products with a matrix or with the squares of its entries; its Gram matrices; and its copies,
// scaled or transposed. ../lines.py has the twins.
#pragma once

#include <numeric>

#include "loops.h"

namespace jaxrcs {

// The first line of a part, such that all parts hold about as many entries.
template <class Lines>
Index FirstLine(const Lines& lines, Index part, Index parts) {
  if (part == parts) return lines.count;
  const Index entry = lines.Start(lines.count) * part / parts;
  Index low = 0;
  for (Index high = lines.count; low < high;) {
    const Index middle = (low + high) / 2;
    lines.Start(middle) < entry ? low = middle + 1 : high = middle;
  }
  return low;
}

template <bool kSquared, class T, class Lines>
VECTORISED void DotLines(const Lines lines, const T* v, Index j, Index end, T* out) {
  for (; j < end; ++j) out[j] = lines.template Dot<kSquared>(j, v);
}

template <bool kSquared, class T, class Lines>
void Dots(const Lines& lines, const T* v, T* out, Index threads) {
  InParallel(threads, [&](Index part) {
    const Index first = FirstLine(lines, part, threads);
    DotLines<kSquared>(lines, v, first, FirstLine(lines, part + 1, threads), out);
  });
}

// Adds to `total` in runs of lines, since the rounding of one long running sum would exceed what
// the certificate allows for. `run` is as long as `total`, and zero.
template <bool kSquared, class T, class Lines>
VECTORISED void AddLines(const Lines lines, const T* factors, Index j, Index end, T* total,
                         T* __restrict run) {
  while (j < end) {
    const Index least = j + kRun, enough = lines.Start(j) + 2 * lines.length;
    for (; j < end && (j < least || lines.Start(j) < enough); ++j) {
      const T factor = factors[j];
      if (factor == 0) continue;
      lines.Each(j, [=](Index i, T value) { run[i] += factor * Power<kSquared>(value); });
    }
    for (Index i = 0; i < lines.length; ++i) total[i] += run[i], run[i] = 0;
  }
}

template <bool kSquared, class T, class Lines>
void Combine(const Lines& lines, const T* factors, T* out, Index threads) {
  const Index length = lines.length,
              apart = length + 2 * kCacheLine;  // threads share no cache line
  std::vector<T> runs(threads * apart), totals((threads - 1) * apart);
  std::fill_n(out, length, T{0});
  InParallel(threads, [&](Index part) {
    const Index first = FirstLine(lines, part, threads), end = FirstLine(lines, part + 1, threads);
    T* total = part == 0 ? out : &totals[(part - 1) * apart];
    AddLines<kSquared>(lines, factors, first, end, total, &runs[part * apart]);
  });
  for (Index part = 1; part < threads; ++part) {
    for (Index i = 0; i < length; ++i) out[i] += totals[(part - 1) * apart + i];
  }
}

// A stored zero is skipped, since padding may have put very many into one line.
template <class T>
void Gram(const SparseLines<T>& lines, const T* weights, T* out) {
  std::fill_n(out, lines.length * lines.length, T{0});
  for (Index j = 0; j < lines.count; ++j) {
    lines.Each(j, [&](Index i, T value) {
      if (value == 0) return;
      T* row = out + i * lines.length;
      lines.Each(j, [row, factor = weights[j] * value](Index k, T v) { row[k] += factor * v; });
    });
  }
}

// Adds the lower triangle, for the entries from `first` to `end`, in bands that stay in the cache.
template <class T>
VECTORISED void AddInnerProducts(const DenseLines<T> lines, const T* weights, Index first,
                                 Index end, T* out) {
  constexpr Index kBand = 2 * kRun;
  T weighted[kBand];
  for (; first < end; first += kBand) {
    const Index size = std::min(kBand, end - first);
    const auto band = [&](Index j) { return lines.values + lines.Start(j) + first; };
    for (Index j = 0; j < lines.count; ++j) {
      for (Index i = 0; i < size; ++i) weighted[i] = weights[first + i] * band(j)[i];
      for (Index k = 0; k <= j; ++k) {
        out[j * lines.count + k] += DenseLines<T>{band(k), 1, size}.Dot(0, weighted);
      }
    }
  }
}

template <class T>
void InnerProducts(const DenseLines<T>& lines, const T* weights, T* out, Index threads) {
  const Index count = lines.count, apart = count * count + kCacheLine;
  std::vector<T> totals(threads * apart);
  InParallel(threads, [&](Index part) {
    const Index first = lines.length * part / threads, end = lines.length * (part + 1) / threads;
    AddInnerProducts(lines, weights, first, end, &totals[part * apart]);
  });
  for (Index j = 0; j < count; ++j) {
    for (Index k = 0; k <= j; ++k) {
      T total = 0;
      for (Index part = 0; part < threads; ++part) total += totals[part * apart + j * count + k];
      out[j * count + k] = out[k * count + j] = total;
    }
  }
}

template <class T, class Lines>
VECTORISED void ScaleLines(const Lines lines, const T* factors, Index j, Index end,
                           T* __restrict out) {
  for (; j < end; ++j) {
    const Index first = lines.Start(j), last = first + lines.Size(j);
    for (Index at = first; at < last; ++at) out[at] = factors[j] * lines.values[at];
  }
}

// `out` has `size` entries. Those that belong to no line become zeros.
template <class T, class Lines>
void Scale(const Lines& lines, const T* factors, T* out, Index size, Index threads) {
  AskForLargePages(out, size);
  std::fill(out, out + lines.Start(0), T{0});
  std::fill(out + lines.Start(lines.count), out + size, T{0});
  InParallel(threads, [&](Index part) {
    const Index first = FirstLine(lines, part, threads);
    ScaleLines(lines, factors, first, FirstLine(lines, part + 1, threads), out);
  });
}

// In tiles, whose lines stay in the cache on both sides.
template <class T>
void Transpose(const DenseLines<T>& lines, T* out, Index threads) {
  constexpr Index kTile = 64;
  const Index count = lines.count, length = lines.length;
  AskForLargePages(out, count * length);
  InParallel(threads, [&](Index part) {
    const Index last = count * (part + 1) / threads;
    for (Index first = count * part / threads; first < last; first += kTile) {
      const Index end = std::min(first + kTile, last);
      for (Index i = 0; i < length; ++i) {
        for (Index j = first; j < end; ++j) out[i * count + j] = lines.values[j * length + i];
      }
    }
  });
}

// A counting sort. Entries that belong to no line become zeros at the end.
template <class T>
void Transpose(const SparseLines<T>& lines, T* values, int32_t* indices, int32_t* starts,
               int32_t* owners) {
  std::vector<Index> next(lines.length + 1);
  for (Index j = 0; j < lines.count; ++j) lines.Each(j, [&](Index i, T) { ++next[i + 1]; });
  std::partial_sum(next.begin(), next.end(), next.begin());
  const Index used = std::min(next.back(), lines.entries);
  for (Index i = 0; i <= lines.length; ++i) starts[i] = std::min(next[i], used);
  for (Index j = 0; j < lines.count; ++j) {
    lines.Each(j, [&](Index i, T value) {
      if (const Index at = next[i]++; at < used) values[at] = value, indices[at] = j;
    });
  }
  for (Index i = 0; i < lines.length; ++i) std::fill(owners + starts[i], owners + starts[i + 1], i);
  std::fill(owners + used, owners + lines.entries, lines.length - 1);
  std::fill(values + used, values + lines.entries, T{0});
  std::fill(indices + used, indices + lines.entries, 0);
}

}  // namespace jaxrcs
