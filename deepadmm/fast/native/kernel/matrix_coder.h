// One dense layer, in the eigenbasis of DDᵀ = diag(λ). With w = z − u, an iteration is
//
//     m = (s − Dz − Du) / (ρ + λ)      w′ = z + (α − 1)u + αDᵀm      z′ = shrink(w′)
//
// Dz is a sparse sum and Dw′ follows by the same recurrence, so Dᵀm is the only dense product.
// A few samples at a time stay in the first-level cache for all their steps. A step that is not
// a scan may round that product to 16 bits.
#pragma once

#include <optional>
#include <type_traits>

#include "rough_panel.h"
#include "shrinkage.h"
#include "team.h"

namespace deepadmm {

// The caller's arrays, which hold the iterate between calls. They start as zeros.
struct MatrixState {
  void* z;   // (batch, atoms)
  void* u;   // the same
  void* dz;  // (batch, size)
  void* du;  // the same
};

template <class T>
class MatrixCoder final : public Coder {
 public:
  // `atoms` is (count, size).
  MatrixCoder(const T* atoms, const T* eigenvalues, Index count, Index size,
              const MatrixState& state, const Options& options)
      : team_(options.threads),
        shrinkage_(options.one_sided != 0),
        atoms_(count),
        size_(size),
        wide_(round_up(size, kLanes<T>)),
        panel_(atoms, count, consecutive(size)),
        rows_(count * wide_),
        eigenvalues_(wide_),
        state_(state),
        rooms_(team_.size(), Room(panel_.padded(), wide_)) {
    for (Index atom = 0; atom < count; ++atom)
      std::copy_n(atoms + atom * size, size, &rows_[atom * wide_]);
    std::copy_n(eigenvalues, size, eigenvalues_.data());
#ifdef __SSE2__
    if constexpr (std::is_same_v<T, float>) {
      if (options.exact == 0) rough_.emplace(rows_.data(), count, wide_);
    }
#endif
  }

  void run(const Steps& steps, Samples samples) override {
    Thresholds<T> limits;
    limits.set(steps.bounds, atoms_, panel_.padded(), 1, 1);
    each_block(samples, [&](Samples block, Room& room) {
      for (Index i = 0; i < block.count; ++i) take_up(steps, block.which[i], room.slots[i]);
      for (Index step = 0; step < steps.count; ++step) {
        const bool is_last = step + 1 == steps.count;
        for (Index i = 0; i < block.count; ++i) {
          solve_ridge(steps, block.which[i], is_last, room.slots[i], &room.signals[i * wide_]);
        }
        correlate(room, steps.scans[step] == 0);
        for (Index i = 0; i < block.count; ++i) {
          const T* const correction = &room.products[i * panel_.padded()];
          if (is_last)
            update<true>(steps, block.which[i], limits, correction, room.slots[i], room);
          else
            update<false>(steps, block.which[i], limits, correction, room.slots[i], room);
        }
      }
      for (Index i = 0; i < block.count; ++i) put_down(steps, block.which[i], room.slots[i]);
    });
  }

  void overshoot(const Overshoot& call, Samples samples) override {
    Thresholds<T> limits;
    limits.set(call.bounds, atoms_, panel_.padded(), 1, call.share);
    each_block(samples, [&](Samples block, Room& room) {
      for (Index i = 0; i < block.count; ++i) {
        std::copy_n(signal_of(call.point, block.which[i]), size_, &room.signals[i * wide_]);
      }
      panel_.multiply(room.signals.data(), wide_, room.products.data());
      for (Index i = 0; i < block.count; ++i) {
        T* const values = &room.products[i * panel_.padded()];
        Excess<T> excess;
        Index count = 0;
        excess.add(values, limits, shrinkage_, [&](Index atom, T value) {
          values[atom] = value;
          room.nonzero[count++] = static_cast<std::int32_t>(atom);
        });
        excess.report(call, block.which[i]);
        if (call.gradient == nullptr) continue;
        synthesise(values, room.nonzero.data(), count, room.slots[0].dz.data());
        std::copy_n(room.slots[0].dz.data(), size_, signal_of(call.gradient, block.which[i]));
      }
    });
  }

 private:
  struct Slot {  // one sample, made up to whole vectors with zeros
    Buffer<T> z, u, signal, dz, du, gains;
  };

  struct alignas(kCacheLine) Room {  // of one thread
    Room(Index padded, Index wide)
        : slots(kRun, {Buffer<T>(padded), Buffer<T>(padded), Buffer<T>(wide), Buffer<T>(wide),
                       Buffer<T>(wide), Buffer<T>(wide)}),
          signals(kRun * wide),
          products(kRun * padded),
          nonzero(padded) {}
    std::vector<Slot> slots;
    Buffer<T> signals, products;
    Buffer<std::int32_t> nonzero;
    RoughPanel::Room rough;
  };

  void correlate(Room& room, bool is_rough) const {
    if constexpr (std::is_same_v<T, float>) {
      if (is_rough && rough_)
        return rough_->multiply(room.signals.data(), room.products.data(), room.rough);
    }
    panel_.multiply(room.signals.data(), wide_, room.products.data());
  }

  template <class Work>
  void each_block(Samples samples, Work work) {
    const Team::Shift shift(team_);
    team_.each(divide_up(samples.count, kRun), [&](Index block, Index member) {
      work(Samples{samples.which + block * kRun, std::min(kRun, samples.count - block * kRun)},
           rooms_[member]);
    });
  }

  const T* signal_of(const void* batch, Index sample) const {
    return static_cast<const T*>(batch) + sample * size_;
  }
  T* signal_of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * size_; }
  T* code_of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * atoms_; }

  void take_up(const Steps& steps, Index sample, Slot& slot) const {
    const auto carried = [factor = static_cast<T>(steps.carry[sample])](T value) {
      return factor * value;
    };
    const auto gain = [rho = static_cast<T>(steps.rho[sample])](T value) {
      return 1 / (rho + value);
    };
    std::copy_n(code_of(state_.z, sample), atoms_, slot.z.data());
    std::transform(code_of(state_.u, sample), code_of(state_.u, sample + 1), slot.u.data(),
                   carried);
    std::copy_n(signal_of(steps.signal, sample), size_, slot.signal.data());
    std::copy_n(signal_of(state_.dz, sample), size_, slot.dz.data());
    std::transform(signal_of(state_.du, sample), signal_of(state_.du, sample + 1), slot.du.data(),
                   carried);
    std::transform(eigenvalues_.begin(), eigenvalues_.end(), slot.gains.data(), gain);
  }

  void put_down(const Steps& steps, Index sample, const Slot& slot) const {
    std::copy_n(slot.z.data(), atoms_, code_of(state_.z, sample));
    std::copy_n(slot.u.data(), atoms_, code_of(state_.u, sample));
    std::copy_n(slot.dz.data(), size_, signal_of(state_.dz, sample));
    std::copy_n(slot.du.data(), size_, signal_of(state_.du, sample));
    Vector<T> misfit = {};
    for (Index i = 0; i < wide_; i += kLanes<T>) {
      const Vector<T> error = load(&slot.signal[i]) - load(&slot.dz[i]);
      misfit += error * error;
    }
    steps.sums[sample].misfit = sum<T>(misfit);
    if (steps.synthesis != nullptr)
      std::copy_n(slot.dz.data(), size_, signal_of(steps.synthesis, sample));
  }

  // Gives αm, and leaves −Dw′ in place of Du.
  void solve_ridge(const Steps& steps, Index sample, bool is_last, Slot& slot, T* relaxed) const {
    const auto alpha = static_cast<T>(steps.alpha);
    for (Index i = 0; i < wide_; i += kLanes<T>) {
      const Vector<T> dz = load(&slot.dz[i]);
      const Vector<T> du = load(&slot.du[i]);
      const Vector<T> m = alpha * load(&slot.gains[i]) * (load(&slot.signal[i]) - dz - du);
      store(relaxed + i, m);
      store(&slot.du[i], (1 - alpha) * du - dz - load(&eigenvalues_[i]) * m);
    }
    if (!is_last) return;
    const auto share = static_cast<T>(steps.rho[sample] / steps.alpha);
    std::transform(relaxed, relaxed + size_, slot.signal.data(), signal_of(steps.fit, sample),
                   [share](T m, T signal) { return signal - share * m; });
  }

  template <bool Measure>
  void update(const Steps& steps, Index sample, const Thresholds<T>& limits, const T* correction,
              Slot& slot, Room& room) const {
    const auto lag = static_cast<T>(steps.alpha - 1);
    const auto scale = static_cast<T>(1 / steps.penalty[sample]);
    const Shrinkage<T> shrinkage = shrinkage_;
    const T* const bounds = limits.exact.data();
    T* const codes = slot.z.data();
    T* const duals = slot.u.data();
    std::int32_t* const nonzero = room.nonzero.data();
    std::array<Vector<T>, 6> totals = {};
    Index count = 0;
    for (Index i = 0, padded = panel_.padded(); i < padded; i += kLanes<T>) {
      const Vector<T> old_z = load(codes + i);
      const Vector<T> old_u = load(duals + i);
      const Vector<T> w = old_z + lag * old_u + load(correction + i);
      const Vector<T> z = shrinkage(w, scale * load(bounds + i));
      const Vector<T> u = z - w;
      const Vector<T> size = larger(z, -z);
      store(codes + i, z);
      store(duals + i, u);
      count += list_bits<T>(greater_bits<T>(size, Vector<T>{}), i, nonzero + count);
      if (!Measure) continue;
      totals[0] += (z - old_z) * (z - old_z);
      totals[1] += (u - old_u) * (u - old_u);
      totals[2] += (z - old_z) * (u - old_u);
      totals[3] += z * z;
      totals[4] += u * u;
      totals[5] += size * load(bounds + i);
    }
    synthesise(codes, nonzero, count, slot.dz.data());
    for (Index i = 0; i < wide_; i += kLanes<T>)
      store(&slot.du[i], load(&slot.du[i]) + load(&slot.dz[i]));
    if (!Measure) return;
    Sums& sums = steps.sums[sample];
    sums = {sum<T>(totals[0]), sum<T>(totals[1]), sum<T>(totals[2]), sum<T>(totals[3]),
            sum<T>(totals[4])};
    sums.penalty = sum<T>(totals[5]);
    sums.held = static_cast<double>(count);
  }

  // The signal from `first` on, as many vectors at a time as fit.
  template <Index Vectors = 8>
  void synthesise(const T* code, const std::int32_t* nonzero, Index count, T* signal,
                  Index first = 0) const {
    for (; first + Vectors * kLanes<T> <= wide_; first += Vectors * kLanes<T>) {
      Vector<T> sums[Vectors] = {};
      for (Index i = 0; i < count; ++i) {
        const T* const row = rows_.data() + nonzero[i] * wide_ + first;
        const T value = code[nonzero[i]];
#pragma GCC unroll 8
        for (Index v = 0; v < Vectors; ++v) sums[v] += load(row + v * kLanes<T>) * value;
      }
#pragma GCC unroll 8
      for (Index v = 0; v < Vectors; ++v) store(signal + first + v * kLanes<T>, sums[v]);
    }
    if constexpr (Vectors > 1) synthesise<Vectors / 2>(code, nonzero, count, signal, first);
  }

  Team team_;
  Shrinkage<T> shrinkage_;
  Index atoms_, size_, wide_;
  Panel<T> panel_;
  std::optional<RoughPanel> rough_;
  Buffer<T> rows_, eigenvalues_;
  MatrixState state_;
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
