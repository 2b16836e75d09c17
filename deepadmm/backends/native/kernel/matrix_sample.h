// One sample of a dense layer, and the parts of its step that need no product with the matrix.
//
// In the eigenbasis of DDᵀ = diag(λ), and with w = z − u, a step is
//
//     m = (s − Dz − Du) / (ρ + λ)      w′ = z + (α − 1)u + αDᵀm      z′ = shrink(w′)
//
// Dz is a sparse sum and Dw′ follows by the same recurrence, so Dᵀm is the only dense product.
#pragma once

#include "shrinkage.h"

namespace deepadmm {

// The penalty is scale · Σ (bounds · |z| + l2/2 · z²). `l2` may be null.
template <class T>
struct ScaledPenalty {
  const T *bounds, *l2;
  T scale;
  Shrinkage<T> shrinkage;

  struct Parts {
    Vector<T> kept, removed;
  };

  // Splits w by the proximal operator, for the atoms from `first` on.
  [[nodiscard]] Parts split(Vector<T> w, Index first) const {
    const Vector<T> clipped = shrinkage.clip(w, scale * load(bounds + first));
    if (l2 == nullptr) return {w - clipped, clipped};
    const Vector<T> weight = scale * load(l2 + first);
    const Vector<T> kept = (w - clipped) / (1 + weight);
    return {kept, clipped + weight * kept};
  }

  // Returns the penalty's terms without the scale.
  [[nodiscard]] Vector<T> terms(Vector<T> z, Index first) const {
    const Vector<T> l1 = larger(z, -z) * load(bounds + first);
    return l2 == nullptr ? l1 : l1 + load(l2 + first) / 2 * z * z;
  }
};

// What is known of a sample between calls, apart from its iterate.
struct SampleRecord {
  Index nonzeros = 0;
  bool has_begun = false;
  bool has_drifted = false;  // rounded products have made Du differ from D times u
};

// Its arrays are padded with zeros to whole vectors.
template <class T>
struct MatrixSample {
  MatrixSample(Index padded, Index wide)
      : z(padded), u(padded), signal(wide), dz(wide), du(wide), gains(wide) {}

  // Writes αm, and overwrites Du with −Dw′.
  void solve_ridge(T alpha, const T* eigenvalues, T* relaxed) {
    const T* const gain = gains.data();
    const T* const target = signal.data();
    const T* const fit = dz.data();
    T* const dual = du.data();
    for (Index i = 0, wide = length(du); i < wide; i += kLanes<T>) {
      const Vector<T> m =
          alpha * load(gain + i) * (load(target + i) - load(fit + i) - load(dual + i));
      store(dual + i, (1 - alpha) * load(dual + i) - load(fit + i) - load(eigenvalues + i) * m);
      store(relaxed + i, m);
    }
  }

  // Sets z and u from the correction αDᵀm, and lists the nonzeros. The penalty's scale is 1/β.
  template <bool Measure>
  void update(T alpha, const ScaledPenalty<T> penalty, const T* correction, std::int32_t* nonzero,
              Sums& sums) {
    T* const codes = z.data();
    T* const duals = u.data();
    std::array<Vector<T>, 6> totals = {};
    Index count = 0;
    for (Index i = 0, padded = length(z); i < padded; i += kLanes<T>) {
      const Vector<T> old_z = load(codes + i);
      const Vector<T> old_u = load(duals + i);
      const Vector<T> w = old_z + (alpha - 1) * old_u + load(correction + i);
      const auto [new_z, removed] = penalty.split(w, i);
      const Vector<T> new_u = -removed;
      store(codes + i, new_z);
      store(duals + i, new_u);
      count += list_bits<T>(nonzero_bits<T>(new_z), i, nonzero + count);
      if (!Measure) continue;
      totals[0] += square(new_z - old_z);
      totals[1] += square(new_u - old_u);
      totals[2] += (new_z - old_z) * (new_u - old_u);
      totals[3] += square(new_z);
      totals[4] += square(new_u);
      totals[5] += penalty.terms(new_z, i);
    }
    record.nonzeros = count;
    if (!Measure) return;
    sums = {sum<T>(totals[0]), sum<T>(totals[1]), sum<T>(totals[2]), sum<T>(totals[3]),
            sum<T>(totals[4])};
    sums.penalty = sum<T>(totals[5]);
  }

  // Turns the −Dw that Du holds into Du, once Dz is set.
  void complete_du() {
    const T* const fit = dz.data();
    T* const dual = du.data();
    for (Index i = 0, wide = length(du); i < wide; i += kLanes<T>)
      store(dual + i, load(dual + i) + load(fit + i));
  }

  // Writes the residual s − Dz, and sets Du for the dual that `derive_dual` will give.
  void write_residual(const T* eigenvalues, T* residual) {
    const T factor = -1 / rho;
    for (Index i = 0, wide = length(du); i < wide; i += kLanes<T>) {
      store(residual + i, load(&signal[i]) - load(&dz[i]));
      store(&du[i], factor * load(eigenvalues + i) * load(residual + i));
    }
  }

  // Sets u = −Dᵀ(s − Dz)/ρ, and measures the step from there without taking it. That step has
  // x = z and w′ = z − u for any α, so Δu = Δz.
  void derive_dual(const ScaledPenalty<T> penalty, const T* correlations, Sums& sums) {
    const T* const codes = z.data();
    T* const duals = u.data();
    const T factor = -1 / rho;
    std::array<Vector<T>, 4> totals = {};
    for (Index i = 0, padded = length(z); i < padded; i += kLanes<T>) {
      const Vector<T> code = load(codes + i);
      const Vector<T> dual = factor * load(correlations + i);
      const auto [kept, removed] = penalty.split(code - dual, i);
      store(duals + i, dual);
      totals[0] += square(removed + dual);
      totals[1] += square(kept);
      totals[2] += square(removed);
      totals[3] += penalty.terms(code, i);
    }
    const T change = sum<T>(totals[0]);
    sums = {change, change, change, sum<T>(totals[1]), sum<T>(totals[2])};
    sums.penalty = sum<T>(totals[3]);
  }

  // Returns the dual objective over μ at the best feasible multiple of μ(s − Dz). It needs the dual
  // of `derive_dual`. A free atom has an infinite ratio, which makes the result zero.
  [[nodiscard]] double dual_value(const ScaledPenalty<T>& penalty) const {
    Vector<T> ratios = {}, linear = {};
    for (Index i = 0; i < length(u); i += kLanes<T>)
      ratios = larger(penalty.shrinkage.pull(-load(&u[i])) / load(penalty.bounds + i), ratios);
    for (Index i = 0; i < length(dz); i += kLanes<T>)
      linear += (load(&signal[i]) - load(&dz[i])) * load(&signal[i]);
    const T ratio = largest_lane<T>(ratios);
    const double overlap = sum<T>(linear), energy = misfit();
    if (overlap <= 0 || energy <= 0) return 0;
    const double theta = std::min(overlap / energy, double{penalty.scale} / ratio);
    return theta * (overlap - theta * energy / 2);
  }

  [[nodiscard]] T misfit() const {
    Vector<T> squares = {};
    for (Index i = 0; i < length(dz); i += kLanes<T>)
      squares += square(load(&signal[i]) - load(&dz[i]));
    return sum<T>(squares);
  }

  Index index = 0;  // in the batch
  SampleRecord record;
  T rho = 1, inverse_beta = 1;
  Buffer<T> z, u, signal, dz, du, gains;  // gains is 1 / (ρ + λ)
};

}  // namespace deepadmm
