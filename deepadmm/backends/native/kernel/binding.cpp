// The C interface that library.py loads. It depends on neither Python nor PyTorch.
//
// The caller has checked every shape. `wide` is 1 for double and 0 for float.
#include <stdexcept>

#include "brightness.h"
#include "context_gradient.h"
#include "filter_coder.h"
#include "fixed_codes.h"
#include "frozen_matrix.h"
#include "group_coder.h"
#include "lasso_descent.h"
#include "lasso_gram.h"
#include "low_memory.h"
#include "matrix_coder.h"
#include "pair_coder.h"
#include "ridge_step.h"
#include "top_k.h"

#define DEEPADMM_API extern "C" [[gnu::visibility("default")]] Index

using namespace deepadmm;

namespace {

constexpr Index kOutOfMemory = -1;
constexpr Index kFailed = -2;

// No exception may cross into C. After a failure, the coder may only be freed.
template <class Work>
Index guarded(Work work) noexcept {
  if (!prepare_to_throw()) return kOutOfMemory;
  try {
    work();
    return 0;
  } catch (const std::bad_alloc&) {
    return kOutOfMemory;
  } catch (const std::length_error&) {
    return kOutOfMemory;
  } catch (...) {
    return kFailed;
  }
}

// Calls work with a zero of the floating type that `wide` selects.
template <class Work>
Index typed(Index wide, Work work) noexcept {
  return guarded([&] { wide != 0 ? work(double{}) : work(float{}); });
}

// Calls work with the codes of a filter coder.
template <class Work>
Index with_codes(Coder* coder, Index wide, const Geometry* geometry, Work work) noexcept {
  return typed(wide, [&](auto zero) {
    work(FixedCodes(dynamic_cast<FilterCoder<decltype(zero)>&>(*coder), *geometry));
  });
}

}  // namespace

// The checksum of this build's source, so that a stale build is never used.
DEEPADMM_API fingerprint() { return DEEPADMM_FINGERPRINT; }

// The widest vector, in bytes, that this processor supports and that has a build.
DEEPADMM_API widest_vector() {
#ifdef __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

DEEPADMM_API vector_bytes() { return kVectorBytes; }

DEEPADMM_API borrow_threads(OpenMp::Parallel parallel) {
  open_mp = {parallel, getpid()};
  return 0;
}

DEEPADMM_API make_filter_coder(Coder** coder, Index wide, const Options* options,
                               const Geometry* geometry, const void* filters) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *coder = new FilterCoder<T>(*geometry, static_cast<const T*>(filters), *options);
  });
}

DEEPADMM_API make_group_coder(Coder** coder, Index wide, const Options* options,
                              const Geometry* geometry, const void* filters, const Terms* terms) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *coder = new GroupCoder<T>(*geometry, static_cast<const T*>(filters), *terms, *options);
  });
}

// `l2` may be null.
DEEPADMM_API make_matrix_coder(Coder** coder, Index wide, const Options* options, const void* atoms,
                               const void* eigenvalues, const void* l2, Index count, Index size,
                               const MatrixState* state) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *coder = new MatrixCoder<T>(static_cast<const T*>(atoms), static_cast<const T*>(eigenvalues),
                                static_cast<const T*>(l2), count, size, *state, *options);
  });
}

DEEPADMM_API make_pair_coder(Coder** coder, Index wide, const Options* options,
                             const Geometry* geometry, const void* filters,
                             const SecondLayer* second, const PairState* state) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *coder = new PairCoder<T>(*geometry, static_cast<const T*>(filters), *second, *state, *options);
  });
}

DEEPADMM_API context_forward(Index wide, const ContextLayout* layout,
                             const ContextTensors* tensors) {
  return typed(wide, [&](auto zero) { ContextForward<decltype(zero)>(*layout, *tensors).run(); });
}

DEEPADMM_API context_backward(Index wide, const ContextLayout* layout,
                              const ContextTensors* tensors, const ContextTensors* gradients) {
  return typed(wide, [&](auto zero) {
    ContextBackward<decltype(zero)>(*layout, *tensors, *gradients).run();
  });
}

// With `gradients`, this is the backward pass.
DEEPADMM_API run_brightness(Index wide, const BrightnessLayout* layout,
                            const BrightnessTensors* tensors, const BrightnessTensors* gradients) {
  return typed(wide, [&](auto zero) {
    Brightness<decltype(zero)> hint(*layout, *tensors);
    gradients == nullptr ? hint.forward() : hint.backward(*gradients);
  });
}

// Either output may be null. Returns 1, or 0 if a value is not finite.
DEEPADMM_API run_frozen_matrix(const FrozenLayer* layer, Index batch, const void* signals,
                               void* codes, void* fits) {
  bool is_finite = true;
  const Index failure = typed(layer->wide, [&](auto zero) {
    using T = decltype(zero);
    FrozenMatrix<T> matrix(*layer);
    for (Index i = 0; i < batch && is_finite; ++i) {
      is_finite = matrix.run(static_cast<const T*>(signals) + i * layer->size,
                             codes == nullptr ? nullptr : static_cast<T*>(codes) + i * layer->count,
                             fits == nullptr ? nullptr : static_cast<T*>(fits) + i * layer->size);
    }
  });
  return failure != 0 ? failure : static_cast<Index>(is_finite);
}

DEEPADMM_API make_top_k_encoder(TopKEncoder** encoder, const float* rows, Index count, Index wide,
                                Index exact) {
  return guarded([&] { *encoder = new TopKEncoder(rows, count, wide, exact != 0); });
}

DEEPADMM_API run_top_k(const TopKEncoder* encoder, const TopKCall* call) {
  return guarded([&] { run_top_k_tiles(*encoder, *call); });
}

DEEPADMM_API free_top_k_encoder(TopKEncoder* encoder) {
  delete encoder;
  return 0;
}

DEEPADMM_API make_ridge(void** solver, Index wide, const Geometry* geometry, const void* filters,
                        double rho, double smooth, Index threads) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *solver = new RidgeSolver<T>(*geometry, static_cast<const T*>(filters), rho, smooth, threads);
  });
}

DEEPADMM_API solve_ridge(void* solver, Index wide, Index batch, const void* signals,
                         void* results) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    auto& own = *static_cast<RidgeSolver<T>*>(solver);
    own.team().together(
        [&] { own.solve(static_cast<const T*>(signals), batch, static_cast<T*>(results)); });
  });
}

DEEPADMM_API free_ridge(void* solver, Index wide) {
  return typed(wide, [&](auto zero) { delete static_cast<RidgeSolver<decltype(zero)>*>(solver); });
}

// With `gradients`, this is the backward pass.
DEEPADMM_API run_ridge_step(void* solver, Index wide, Index batch, const RidgeTensors* tensors,
                            const RidgeTensors* gradients) {
  return typed(wide, [&](auto zero) {
    RidgeStep step(*static_cast<RidgeSolver<decltype(zero)>*>(solver), batch, *tensors);
    gradients == nullptr ? step.forward() : step.backward(*gradients);
  });
}

DEEPADMM_API sum_columns(const Design* x, const Columns* columns, const double* weights,
                         Index squares, double* sums) {
  return guarded([&] {
    squares != 0 ? ColumnSums<true>(*x, *columns, weights, sums).run()
                 : ColumnSums<false>(*x, *columns, weights, sums).run();
  });
}

DEEPADMM_API combine_columns(const Design* x, const Columns* columns, const double* factors,
                             double* total) {
  return guarded([&] { Combination(*x, *columns, factors, total).run(); });
}

DEEPADMM_API extend_gram(const Design* x, const Columns* columns, const Columns* kept,
                         const float* earlier, Index earlier_size, float* gram) {
  return guarded([&] { RoughGram(*x, *columns, *kept, gram).run(earlier, earlier_size); });
}

// `gram` is null if X is sparse.
DEEPADMM_API descend_lasso(const Design* x, const Columns* columns, const float* gram,
                           Subproblem* problem) {
  return guarded([&] {
    problem->passes = gram != nullptr
                          ? LassoDescent(GramHessian(gram, columns->count), *problem).run()
                          : LassoDescent(SparseHessian(*x, columns->list), *problem).run();
  });
}

DEEPADMM_API free_coder(Coder* coder) {
  delete coder;
  return 0;
}

DEEPADMM_API run_steps(Coder* coder, const Steps* steps, const Index* samples, Index count) {
  return guarded([&] { coder->run(*steps, {samples, count}); });
}

DEEPADMM_API find_overshoot(Coder* coder, const Overshoot* call, const Index* samples,
                            Index count) {
  return guarded([&] { coder->overshoot(*call, {samples, count}); });
}

DEEPADMM_API read_iterate(Coder* coder, const Iterate* iterate, const Index* samples, Index count) {
  return guarded([&] { coder->read(*iterate, {samples, count}); });
}

DEEPADMM_API write_iterate(Coder* coder, const Iterate* iterate, const Index* samples,
                           Index count) {
  return guarded([&] { coder->write(*iterate, {samples, count}); });
}

DEEPADMM_API list_nonzeros(Coder* coder, Index wide, const void* norms, Index* places, void* values,
                           Index* count) {
  return typed(wide, [&](auto zero) {
    using T = decltype(zero);
    *count = dynamic_cast<FilterCoder<T>&>(*coder).nonzeros(static_cast<const T*>(norms), places,
                                                            static_cast<T*>(values));
  });
}

DEEPADMM_API replace_filters(Coder* coder, Index wide, const Geometry* geometry,
                             const void* filters) {
  return with_codes(coder, wide, geometry, [&](auto&& codes) { codes.replace_filters(filters); });
}

DEEPADMM_API synthesise_codes(Coder* coder, Index wide, const Geometry* geometry,
                              const void* filters, void* signals) {
  return with_codes(coder, wide, geometry,
                    [&](auto&& codes) { codes.synthesise(filters, signals); });
}

DEEPADMM_API correlate_codes(Coder* coder, Index wide, const Geometry* geometry,
                             const void* signals, void* filters) {
  return with_codes(coder, wide, geometry,
                    [&](auto&& codes) { codes.correlate(signals, filters); });
}

DEEPADMM_API measure_codes(Coder* coder, Index wide, const Geometry* geometry, double* energies,
                           double* sizes) {
  return with_codes(coder, wide, geometry, [&](auto&& codes) { codes.measure(energies, sizes); });
}
