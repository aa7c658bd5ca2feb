// The entry points that XLA calls. The Python function of each name fixes the shapes and types.
#define EIGEN_MPL2_ONLY
#define EIGEN_NO_DEBUG
#include <new>

#include "cholesky.h"
#include "hadamard.h"
#include "ldl.h"
#include "products.h"
#include "sweep.h"
#include "xla/ffi/api/ffi.h"

namespace jaxrcs {
namespace {

namespace ffi = xla::ffi;

struct Call {
  ffi::RemainingArgs args;
  ffi::RemainingRets results;
  Index option;

  ffi::AnyBuffer Arg(Index i) const { return *args.get<ffi::AnyBuffer>(i); }
  Index Size(Index i) const { return Arg(i).element_count(); }
  Index ResultSize(Index i) const { return (*results.get<ffi::AnyBuffer>(i))->element_count(); }

  template <class T>
  const T* In(Index i) const {
    return static_cast<const T*>(Arg(i).untyped_data());
  }

  template <class T>
  T* Out(Index i) const {
    return static_cast<T*>((*results.get<ffi::AnyBuffer>(i))->untyped_data());
  }

  // A result that starts as a copy of an argument.
  template <class T>
  T* Copy(Index from, Index to) const {
    std::copy_n(In<T>(from), Size(from), Out<T>(to));
    return Out<T>(to);
  }

  template <class T>
  Table<T> TableAt(Index i) const {
    return {In<T>(i), Arg(i).dimensions()[0], Arg(i).dimensions()[1]};
  }

  template <class T>
  SparseLines<T> SparseAt(Index i, Index length) const {
    return {In<T>(i), In<int32_t>(i + 1), In<int32_t>(i + 2), Size(i + 2) - 1, length, Size(i)};
  }

  template <class T>
  Triangle<T> TriangleAt(Index i, Index columns) const {
    const Index size = Size(i + 3) - 1;
    return {In<T>(i), In<int32_t>(i + 1), In<int32_t>(i + 2), In<int32_t>(i + 3), size, columns};
  }

  // The last arguments, from `i` on, are one dense array or those of a sparse matrix.
  template <class T, class Use>
  void WithLines(Index i, Index length, Use use) const {
    if (Index(args.size()) > i + 1) return use(SparseAt<T>(i, length));
    use(DenseLines<T>{In<T>(i), Size(i) / length, length});
  }
};

template <class T, bool kSquared = false>
void dots(const Call& call) {
  call.WithLines<T>(1, call.Size(0), [&](const auto& lines) {
    Dots<kSquared>(lines, call.In<T>(0), call.Out<T>(0), call.option);
  });
}

template <class T, bool kSquared = false>
void combine(const Call& call) {
  call.WithLines<T>(1, call.ResultSize(0), [&](const auto& lines) {
    Combine<kSquared>(lines, call.In<T>(0), call.Out<T>(0), call.option);
  });
}

template <class T>
void squared_dots(const Call& call) {
  dots<T, true>(call);
}

template <class T>
void squared_combine(const Call& call) {
  combine<T, true>(call);
}

template <class T>
void gram(const Call& call) {
  Gram(call.SparseAt<T>(1, call.option), call.In<T>(0), call.Out<T>(0));
}

template <class T>
void inner_products(const Call& call) {
  const DenseLines<T> lines{call.In<T>(1), call.Size(1) / call.Size(0), call.Size(0)};
  InnerProducts(lines, call.In<T>(0), call.Out<T>(0), call.option);
}

template <class T>
void scale(const Call& call) {
  call.WithLines<T>(1, std::max<Index>(call.Size(1) / call.Size(0), 1), [&](const auto& lines) {
    Scale(lines, call.In<T>(0), call.Out<T>(0), call.Size(1), call.option);
  });
}

template <class T>
void transpose(const Call& call) {
  if (call.args.size() == 1) {
    const auto shape = call.Arg(0).dimensions();
    return Transpose(DenseLines<T>{call.In<T>(0), shape[0], shape[1]}, call.Out<T>(0), call.option);
  }
  const SparseLines<T> lines = call.SparseAt<T>(0, call.ResultSize(2) - 1);
  Transpose(lines, call.Out<T>(0), call.Out<int32_t>(1), call.Out<int32_t>(2),
            call.Out<int32_t>(3));
}

template <class T>
void hadamard(const Call& call) {
  const Index size = call.Arg(0).dimensions().back();
  Hadamard(call.In<T>(0), call.Out<T>(0), call.Size(0) / size, size, call.option);
}

template <class T>
void sweep(const Call& call) {
  enum { kCoordinates, kImage, kLive, kOffsets, kCurvatures, kWeights, kKnots, kLinear };
  enum { kQuadratic = kLinear + 1, kSeed, kBudget, kShare, kLines };
  const Sweep<T> plan{
      {call.TableAt<T>(kKnots), call.TableAt<T>(kLinear), call.TableAt<T>(kQuadratic)},
      call.In<T>(kOffsets),
      call.In<T>(kCurvatures),
      call.TableAt<T>(kWeights),
      call.Copy<T>(kCoordinates, 0),
      call.Copy<T>(kImage, 1),
      call.Copy<bool>(kLive, 2),
      call.option != 0,
      *call.In<uint32_t>(kSeed),
      *call.In<T>(kBudget),
      *call.In<T>(kShare)};
  std::vector<int32_t> order(call.Size(kCoordinates));
  call.WithLines<T>(kLines, call.Size(kImage),
                    [&](const auto& lines) { *call.Out<T>(3) = Run(lines, plan, order.data()); });
}

template <class T>
void cholesky(const Call& call) {
  Cholesky(call.In<T>(0), call.Out<T>(0), call.Arg(0).dimensions()[0]);
}

template <class T>
void factor(const Call& call) {
  const Triangle<T> K = call.TriangleAt<T>(0, call.option);
  Factor(K, Stored(call.Out<int32_t>(0), call.ResultSize(0), K.size));
}

template <class T>
void solve(const Call& call) {
  const Stored factor(call.In<int32_t>(1), call.Size(1), call.Size(0));
  Solve(call.TriangleAt<T>(2, 0), factor, call.In<T>(0), call.Out<T>(0), call.option);
}

// The first argument has the type of all real ones.
template <void Single(const Call&), void Double(const Call&)>
ffi::Error Handle(ffi::RemainingArgs args, ffi::RemainingRets results, int64_t option) {
  const Call call{args, results, option};
  try {
    (call.Arg(0).element_type() == ffi::F32 ? Single : Double)(call);
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory in a kernel of jaxrcs."};
  }
  return ffi::Error::Success();
}

auto Binding() { return ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attr<int64_t>("option"); }

}  // namespace

#define EXPORT(name) \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxrcs_##name, (Handle<name<float>, name<double>>), Binding())

EXPORT(dots);
EXPORT(combine);
EXPORT(squared_dots);
EXPORT(squared_combine);
EXPORT(gram);
EXPORT(inner_products);
EXPORT(scale);
EXPORT(transpose);
EXPORT(hadamard);
EXPORT(sweep);
EXPORT(cholesky);
EXPORT(factor);
EXPORT(solve);

// These two are called from the host, before anything is compiled. They return 0 if they fail.
extern "C" int jaxrcs_order(Index size, const int32_t* starts, const int32_t* indices,
                            int32_t* order, Index) try {
  return Order(size, starts, indices, order), 1;
} catch (const std::bad_alloc&) {
  return 0;
}

extern "C" int jaxrcs_count_fill(Index size, const int32_t* starts, const int32_t* indices,
                                 int32_t* counts, Index most) try {
  return CountFill(size, starts, indices, counts, most);
} catch (const std::bad_alloc&) {
  return 0;
}

}  // namespace jaxrcs
