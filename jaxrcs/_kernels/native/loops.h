// What the loops share: the lines of a matrix, the choice of instructions, and threads.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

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

// XLA's large buffers are fresh from the system. In small pages, their faults take twice as long as
// filling them. numpy asks for the same, and a refusal does no harm.
template <class T>
void AskForLargePages([[maybe_unused]] T* first, [[maybe_unused]] Index count) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = 1 << 21;
  const uintptr_t begin = (reinterpret_cast<uintptr_t>(first) + kPage - 1) & -kPage,
                  end = reinterpret_cast<uintptr_t>(first + count) & -kPage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

template <class Entries, class T>
void Load(Entries& entries, const T* first) {
  std::memcpy(&entries, first, sizeof entries);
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
  void Locate(Index) const {}
  void Fetch(Index j) const { Prefetch(values + j * length, length); }

  template <bool kSquared = false>
  T Dot(Index j, const T* v) const {
    return DotWith<kSquared>(j, [v](auto& entries, Index i) { Load(entries, v + i); });
  }

  // `read(entries, i)` gives those of the other vector from `i` on: one, or a vector of them.
  template <bool kSquared = false, class Read>
  T DotWith(Index j, Read read) const {
    typedef T Vector __attribute__((vector_size(32)));
    constexpr Index kLanes = 32 / sizeof(T), kSums = 4;  // several hide the latency of an addition
    const T* line = values + j * length;
    const auto add = [&](auto& sum, Index i) {
      auto a = sum, b = sum;
      Load(a, line + i), read(b, i);
      sum += (kSquared ? a * a : a) * b;
    };
    Vector sums[kSums] = {};
    const Index end = length;
    Index i = 0;
    for (; i + kSums * kLanes <= end; i += kSums * kLanes) {
      for (Index k = 0; k < kSums; ++k) add(sums[k], i + k * kLanes);
    }
    for (; i + kLanes <= end; i += kLanes) add(sums[0], i);
    const Vector sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    T total = 0;
    for (; i < end; ++i) add(total, i);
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
  Index usual = entries / std::max<Index>(count, 1) + kCacheLine / sizeof(T);

  Index Start(Index j) const { return std::clamp<Index>(starts[j], 0, entries); }
  Index Size(Index j) const { return std::max<Index>(Start(j + 1) - Start(j), 0); }
  Index Place(Index at) const { return std::min<uint32_t>(indices[at], length - 1); }

  void Locate(Index j) const { __builtin_prefetch(starts + j); }

  // As much of every line, since a loop of varying length would be mispredicted.
  void Fetch(Index j) const {
    const Index size = std::min(usual, entries - Start(j));
    Prefetch(values + Start(j), size);
    Prefetch(indices + Start(j), size);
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
