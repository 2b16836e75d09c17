// Everything that one iteration under a Context does to a packed 2-D signal s, with its gradient:
//
//     r = α (s − a·Dz₀ − b·Dw₀),   m = (ρH⁻¹ + DDᵀ)⁻¹ r,   Dw = c·Dz₀ + d·Dw₀ + DDᵀm
//
// H is the high-pass filter of a smooth part, or the identity. Signals have their channels last.
#pragma once

#include "gram.h"
#include "ridge.h"

namespace deepadmm {

// An iteration's tensors, or their gradients. No gradient is null.
struct RidgeTensors {
  void* signal;  // (batch, H, W, channels)
  void* old_z;   // Dz₀. It is null at the start, together with old_w and mix.
  void* old_w;
  void* mix;  // a, c, b and d, (4, batch)
  void* alpha;
  void* rho;  // the solver has its own ρ and γ, so these two only receive gradients
  void* smooth;
  void* lags;
  void* multiplier;  // m
  void* fit;         // Dw
};

template <class T>
class RidgeStep {
 public:
  RidgeStep(RidgeSolver<T>& solver, Index batch, const RidgeTensors& tensors)
      : solver_(solver),
        tensors_(tensors),
        batch_(batch),
        bands_(divide_up(solver.geometry().code[1], kBand)),
        alpha_(*of(tensors.alpha)) {}

  void forward() {
    T* const fits = of(tensors_.fit);
    T* const multipliers = of(tensors_.multiplier);
    std::optional<Gram<T>> gram;
    if (solver_.smooth() != 0) gram.emplace(solver_.geometry(), of(tensors_.lags));
    solver_.team().together([&] {
      each_band([&](const Band& band) {
        band.fill(fits, [band, alpha = alpha_](Index i) { return alpha * band.unexplained(i); });
      });
      solver_.solve(fits, batch_, multipliers);
      each_band([&](const Band& band) {
        if (gram) {
          band.fill(fits, [band](Index i) { return band.kept(i); });
          gram->add(multipliers + band.origin, band.lines, fits + band.first);
        } else {  // DDᵀm is r − ρm
          band.fill(fits, [=, rho = solver_.rho()](Index i) {
            return band.kept(i) + (fits[i] - rho * multipliers[i]);
          });
        }
      });
    });
  }

  // In `gradients`, the multiplier and the fit are inputs.
  void backward(const RidgeTensors& gradients) {
    const Gram<T> gram(solver_.geometry(), of(tensors_.lags));
    const T* const by_m = of(gradients.multiplier);
    const T* const by_fit = of(gradients.fit);
    T* const by_r = of(gradients.signal);
    std::vector<std::unique_ptr<Sums>> sums(batch_ * bands_);
    solver_.team().together([&] {
      each_band([&](const Band& band) {
        if (solver_.smooth() != 0) {
          band.fill(by_r, [=](Index i) { return by_m[i]; });
          gram.add(by_fit + band.origin, band.lines, by_r + band.first);
        } else {  // (ρ + DDᵀ)⁻¹DDᵀ is I − ρ(ρ + DDᵀ)⁻¹
          band.fill(by_r, [=, rho = solver_.rho()](Index i) { return by_m[i] - rho * by_fit[i]; });
        }
      });
      solver_.solve(by_r, batch_, by_r);
      each_band([&](const Band& band) {
        if (solver_.smooth() == 0) band.fill(by_r, [=](Index i) { return by_r[i] + by_fit[i]; });
        sums[band.index] = std::make_unique<Sums>(distribute(band, gram, gradients));
      });
    });
    write_sums(sums, gram, gradients);
  }

 private:
  static constexpr Index kBand = 8;
  enum Sum : std::uint8_t { kA, kC, kB, kD, kAlpha, kPlain, kShifted, kSums };

  struct Sums {  // one band's part of the gradients
    std::array<double, kSums> scalars;
    Matrix<T> lags;
  };

  // One task: a few lines of a sample. Its offsets count the entries of the whole batch.
  struct Band {
    Index index;
    Lines lines;
    Index origin, first, size;
    const T *signal, *old_z, *old_w;
    std::array<T, 4> mix;

    [[nodiscard]] T unexplained(Index i) const {
      return signal[i] - (mix[kA] * old_z[i] + mix[kB] * old_w[i]);
    }
    [[nodiscard]] T kept(Index i) const { return mix[kC] * old_z[i] + mix[kD] * old_w[i]; }

    template <class Entry>
    void fill(T* values, Entry entry) const {
      for (Index i = first, end = first + size; i < end; ++i) values[i] = entry(i);
    }
  };

  static T* of(void* values) { return static_cast<T*>(values); }

  template <class Work>
  void each_band(Work work) {
    const Index height = solver_.geometry().code[1], pitch = solver_.size() / height;
    solver_.team().each(batch_ * bands_, [&](Index index, Index /*member*/) {
      const Index sample = index / bands_, top = index % bands_ * kBand;
      const Index origin = sample * solver_.size(), count = std::min(kBand, height - top);
      const T* const signal = of(tensors_.signal);
      Band band = {index,  {top, count}, origin, origin + top * pitch, count * pitch, signal,
                   signal, signal,       {}};
      if (tensors_.mix != nullptr) {
        band.old_z = of(tensors_.old_z);
        band.old_w = of(tensors_.old_w);
        for (Index i = 0; i < 4; ++i) band.mix[i] = of(tensors_.mix)[i * batch_ + sample];
      }
      work(band);
    });
  }

  // Turns the gradient of r, which is in the place of the signal's, into those of the inputs.
  [[nodiscard]] Sums distribute(const Band& band, const Gram<T>& gram,
                                const RidgeTensors& gradients) const {
    const T* const m = of(tensors_.multiplier);
    const T* const fit = of(tensors_.fit);
    const T* const by_fit = of(gradients.fit);
    T* const by_r = of(gradients.signal);
    T* const by_z = of(gradients.old_z);
    T* const by_w = of(gradients.old_w);
    const T alpha = alpha_;
    const auto dot = [&](const T* left, const T* right) {
      return inner(left + band.first, right + band.first, band.size);
    };
    // by_z and by_w are scratch memory at first. r − DDᵀm is ρH⁻¹m.
    band.fill(by_z, [=](Index i) { return band.unexplained(i); });
    band.fill(by_w, [=](Index i) { return alpha * by_z[i] - (fit[i] - band.kept(i)); });
    Sums sums = {
        {-alpha * dot(by_r, band.old_z), dot(by_fit, band.old_z), -alpha * dot(by_r, band.old_w),
         dot(by_fit, band.old_w), dot(by_r, by_z), -dot(by_r, m), -dot(by_r, by_w)},
        gram.zero_sums()};
    band.fill(by_z, [=](Index i) { return by_fit[i] - by_r[i]; });
    gram.correlate(m + band.origin, band.lines, by_z + band.first, sums.lags);
    band.fill(by_r, [=](Index i) { return alpha * by_r[i]; });
    band.fill(by_z, [=](Index i) { return band.mix[kC] * by_fit[i] - band.mix[kA] * by_r[i]; });
    band.fill(by_w, [=](Index i) { return band.mix[kD] * by_fit[i] - band.mix[kB] * by_r[i]; });
    return sums;
  }

  static double inner(const T* left, const T* right, Index count) {
    Vector<T> sums = {};
    Index i = 0;
    for (; i + kLanes<T> <= count; i += kLanes<T>) sums += load(left + i) * load(right + i);
    auto total = static_cast<double>(sum<T>(sums));
    for (; i < count; ++i) total += left[i] * right[i];
    return total;
  }

  void write_sums(const std::vector<std::unique_ptr<Sums>>& sums, const Gram<T>& gram,
                  const RidgeTensors& gradients) const {
    Matrix<T> lags = gram.zero_sums();
    std::array<double, kSums> total = {};
    for (Index sample = 0; sample < batch_; ++sample) {
      std::fill_n(total.begin(), kAlpha, 0);
      for (Index band = sample * bands_; band < (sample + 1) * bands_; ++band) {
        lags += sums[band]->lags;
        for (Index i = 0; i < kSums; ++i) total[i] += sums[band]->scalars[i];
      }
      for (Index i = 0; i < kAlpha; ++i)
        of(gradients.mix)[i * batch_ + sample] = static_cast<T>(total[i]);
    }
    gram.write_gradient(lags, of(gradients.lags));
    // H⁻¹ − I is proportional to 1/γ.
    const double rho = solver_.rho(), smooth = solver_.smooth();
    const double by_rho = smooth == 0 ? total[kPlain] : total[kShifted] / rho;
    *of(gradients.alpha) = static_cast<T>(total[kAlpha]);
    *of(gradients.rho) = static_cast<T>(by_rho);
    *of(gradients.smooth) =
        smooth == 0 ? 0 : static_cast<T>(rho / smooth * (total[kPlain] - by_rho));
  }

  RidgeSolver<T>& solver_;
  const RidgeTensors& tensors_;
  Index batch_, bands_;  // bands in each sample
  T alpha_;
};

}  // namespace deepadmm
