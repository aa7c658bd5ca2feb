// What the loops share: the lines of a matrix, the choice of instructions, and threads.
#pragma once

#include <algorithm>
#include <cstdint>
#include <system_error>
#include <thread>
#include <vector>

// One copy for each instruction set, chosen when the library is loaded. All give the same bits.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define VECTORISED __attribute__((flatten, target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED
#endif

namespace jaxrcs {

using Index = int64_t;

constexpr Index kRun = 256;  // terms in one running sum
constexpr Index kCacheLine = 64;
constexpr Index kPrefetched = 16 * kCacheLine;  // the processor follows a longer line by itself

template <class T>
void Prefetch(const T* first, Index count) {
  const Index bytes = std::min<Index>(count * sizeof(T), kPrefetched);
  for (Index at = 0; at < bytes; at += kCacheLine) {
    __builtin_prefetch(reinterpret_cast<const char*>(first) + at);
  }
}

template <bool kSquared, class T>
T Power(T value) {
  return kSquared ? value * value : value;
}

// `count` lines of `length` entries each, one after the other.
template <class T>
struct DenseLines {
  const T* values;
  Index count, length;

  Index Start(Index j) const { return j * length; }
  Index Size(Index) const { return length; }
  void Fetch(Index j) const { Prefetch(values + j * length, length); }

  template <bool kSquared = false>
  T Dot(Index j, const T* v) const {
    typedef T Vector __attribute__((vector_size(32), aligned(sizeof(T)), may_alias));
    constexpr Index kLanes = 32 / sizeof(T), kSums = 4;  // several hide the latency of an addition
    const T* line = values + j * length;
    Vector sums[kSums] = {};
    const auto add = [&](Vector& sum, Index i) {
      const Vector &a = *reinterpret_cast<const Vector*>(line + i),
                   &b = *reinterpret_cast<const Vector*>(v + i);
      sum += (kSquared ? a * a : a) * b;
    };
    Index i = 0;
    for (; i + kSums * kLanes <= length; i += kSums * kLanes) {
      for (Index k = 0; k < kSums; ++k) add(sums[k], i + k * kLanes);
    }
    for (; i + kLanes <= length; i += kLanes) add(sums[0], i);
    const Vector sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    T total = 0;
    for (; i < length; ++i) total += Power<kSquared>(line[i]) * v[i];
    for (Index k = 0; k < kLanes; ++k) total += sum[k];
    return total;
  }

  template <class Visit>
  void Each(Index j, Visit visit) const {
    const T* line = values + j * length;
    for (Index i = 0, end = length; i < end; ++i) visit(i, line[i]);
  }
};

// Line `j` holds the entries from `starts[j]` to `starts[j + 1]`. Python checks the indices of
// what users pass, but cannot see traced ones, so all are clamped as well. `length` is positive.
template <class T>
struct SparseLines {
  const T* values;
  const int32_t *indices, *starts;
  Index count, length, entries;

  Index Start(Index j) const { return std::clamp<Index>(starts[j], 0, entries); }
  Index Size(Index j) const { return std::max<Index>(Start(j + 1) - Start(j), 0); }
  Index Place(Index at) const { return std::min<uint32_t>(indices[at], length - 1); }

  void Fetch(Index j) const {
    Prefetch(values + Start(j), Size(j));
    Prefetch(indices + Start(j), Size(j));
  }

  // The rounding of one long running sum would exceed what the certificate allows for.
  template <bool kSquared = false>
  T Dot(Index j, const T* v) const {
    const Index first = Start(j), end = Start(j + 1);
    if (end - first <= kRun) return Sum<kSquared>(first, end, v);
    long double total = 0;
    for (Index at = first; at < end; at += kRun) {
      total += Sum<kSquared>(at, std::min(at + kRun, end), v);
    }
    return total;
  }

  template <bool kSquared>
  T Sum(Index at, Index end, const T* v) const {
    T even = 0, odd = 0;
    for (; at + 1 < end; at += 2) {
      even += Power<kSquared>(values[at]) * v[Place(at)];
      odd += Power<kSquared>(values[at + 1]) * v[Place(at + 1)];
    }
    if (at < end) even += Power<kSquared>(values[at]) * v[Place(at)];
    return even + odd;
  }

  template <class Visit>
  void Each(Index j, Visit visit) const {
    for (Index at = Start(j), end = Start(j + 1); at < end; ++at) visit(Place(at), values[at]);
  }
};

// Runs `work(0)` to `work(parts - 1)` side by side. Waiting on XLA's own pool could deadlock.
template <class Work>
void InParallel(Index parts, Work work) {
  std::vector<std::thread> others;
  others.reserve(parts);
  for (Index part = 1; part < parts; ++part) {
    try {
      others.emplace_back(work, part);
    } catch (const std::system_error&) {  // the process may start no more threads
      work(part);
    }
  }
  work(0);
  for (std::thread& other : others) other.join();
}

}  // namespace jaxrcs
