// One dense layer. A few samples at a time stay in the cache for all their steps.
//
// A step that is not a scan may round its products. From `DescentPlan::first` on, a sparse sample's
// step is a descent instead: it derives u from z, measures the ADMM step from there, and lowers the
// objective on a working set. The sample rests once that measurement is small enough.
#pragma once

#include <cmath>

#include "matrix_products.h"
#include "matrix_sample.h"
#include "support_descent.h"
#include "team.h"

namespace deepadmm {

// The caller's arrays, which hold the iterate between calls. They start uninitialised, because
// reading a new page before writing it would fault twice.
struct MatrixState {
  void* z;   // (batch, atoms)
  void* u;   // the same
  void* dz;  // (batch, size)
  void* du;  // the same
};

template <class T>
class MatrixCoder final : public Coder {
 public:
  // `atoms` is (count, size). `l2` is null, or (count,) and adds Σ l2/2 · z² to the penalty.
  MatrixCoder(const T* atoms, const T* eigenvalues, const T* l2, Index count, Index size,
              const MatrixState& state, const Options& options)
      : team_(options.threads),
        shrinkage_(options.one_sided != 0),
        atoms_(count),
        size_(size),
        capacity_(capacity_for(count * size)),
        matrix_(widened(atoms, count, size), count, size, options.exact != 0),
        eigenvalues_(widened(eigenvalues, 1, size)),
        l2_(l2 == nullptr ? Buffer<T>() : widened(l2, 1, count)),
        every_atom_(consecutive(count)),
        state_(state),
        records_(options.batch),
        rooms_(team_.size(), Room(matrix_)) {}

  void run(const Steps& steps, Samples samples) override {
    limits_.set(steps.bounds, atoms_, matrix_.padded(), 1, 1);
    if (steps.plan.first < steps.count && gram_.empty()) prepare_descent();
    each_block(samples, [&](Samples block, Room& room) {
      std::array<Sample*, kRun> live = {};
      for (Index i = 0; i < block.count; ++i)
        live[i] = &take_up(steps, block.which[i], room.slots[i]);
      for (Index step = 0, count = block.count; step < steps.count && count > 0; ++step) {
        take_step(steps, step, live.data(), count, room);
        count = std::remove(live.data(), live.data() + count, nullptr) - live.data();
      }
      for (Index i = 0; i < block.count; ++i) put_down(steps, room.slots[i]);
    });
  }

  void overshoot(const Overshoot& call, Samples samples) override {
    limits_.set(call.bounds, atoms_, matrix_.padded(), 1, call.share);
    each_block(samples, [&](Samples block, Room& room) {
      for (Index i = 0; i < block.count; ++i)
        std::copy_n(signal_of(call.point, block.which[i]), size_, signal_in(room, i));
      matrix_.correlate(room);
      for (Index i = 0; i < block.count; ++i) {
        T* const values = product_in(room, i);
        Excess<T> excess;
        Index count = 0;
        excess.add(values, limits_, shrinkage_, [&](Index atom, T value) {
          values[atom] = value;
          room.nonzero[count++] = static_cast<std::int32_t>(atom);
        });
        excess.report(call, block.which[i]);
        if (call.gradient == nullptr) continue;
        matrix_.synthesise(values, {room.nonzero.data(), count}, signal_in(room, i));
        std::copy_n(signal_in(room, i), size_, signal_of(call.gradient, block.which[i]));
      }
    });
  }

  // The caller has filled the state itself.
  void read(const Iterate& /*iterate*/, Samples samples) override {
    for (Index i = 0; i < samples.count; ++i) {
      const T* const z = code_of(state_.z, samples.which[i]);
      records_[samples.which[i]] = {atoms_ - std::count(z, z + atoms_, T{0}), true, false};
    }
  }

 private:
  using Sample = MatrixSample<T>;
  static constexpr Index kMaxWorkingSet = 512;
  // A sample rests below the first fraction of the tolerance, and a descent aims at the second.
  static constexpr double kRest = 0.9, kGoal = 0.7;
  // A descent reduces its start to at most the first fraction, and the first descent stops at the
  // second.
  static constexpr double kReduction = 0.25, kFirstReduction = 0.03;
  static constexpr Index kMostSteps = 48, kMostFirstSteps = 16;

  struct alignas(kCacheLine) Room : MatrixProducts<T>::Room {
    explicit Room(const MatrixProducts<T>& matrix)
        : MatrixProducts<T>::Room(matrix),
          slots(kRun, Sample(matrix.padded(), matrix.wide())),
          nonzero(matrix.padded() + 1) {}
    std::vector<Sample> slots;
    Buffer<std::int32_t> nonzero;
    SupportDescent<T> descent{nullptr, 0, 0};  // it is empty until it is needed
  };

  // A step on a larger working set would cost more than a product with the whole matrix.
  static Index capacity_for(Index entries) {
    const auto side = static_cast<Index>(std::sqrt(static_cast<double>(entries)));
    return round_up(std::min(side, kMaxWorkingSet), kLanes<T>);
  }

  template <class Work>
  void each_block(Samples samples, Work work) {
    team_.share(divide_up(samples.count, kRun), [&](Index block, Index member) {
      work(Samples{samples.which + block * kRun, std::min(kRun, samples.count - block * kRun)},
           rooms_[member]);
    });
  }

  const T* signal_of(const void* batch, Index sample) const {
    return static_cast<const T*>(batch) + sample * size_;
  }
  T* signal_of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * size_; }
  T* code_of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * atoms_; }
  T* signal_in(Room& room, Index i) const { return &room.signals[i * matrix_.wide()]; }
  T* product_in(Room& room, Index i) const { return &room.products[i * matrix_.padded()]; }

  void prepare_descent() {
    gram_.resize(atoms_ * matrix_.padded());
    team_.share(divide_up(atoms_, kRun), [&](Index block, Index member) {
      const Index first = block * kRun;
      matrix_.write_gram(first, std::min(kRun, atoms_ - first), rooms_[member], gram_.data());
    });
    for (Room& room : rooms_) room.descent = {gram_.data(), matrix_.padded(), capacity_};
  }

  // Takes one step for at most kRun samples, and replaces each that comes to rest by null.
  void take_step(const Steps& steps, Index step, Sample** samples, Index count, Room& room) const {
    const Precision precision = precision_of(steps, step);
    const bool is_last = step + 1 == steps.count;
    const auto alpha = static_cast<T>(step == 0 && !is_last && steps.settle != 0 ? 1 : steps.alpha);
    const auto descends = [&](const Sample& sample) {
      return step >= steps.plan.first && sample.record.nonzeros < capacity_;
    };
    for (Index i = 0; i < count; ++i) {
      Sample& sample = *samples[i];
      const bool had_drifted = sample.record.has_drifted;
      sample.record.has_drifted = precision != Precision::kFull;
      if (descends(sample)) {
        sample.write_residual(eigenvalues_.data(), signal_in(room, i));
        continue;
      }
      if (had_drifted && precision == Precision::kFull)
        matrix_.synthesise(sample.u.data(), {every_atom_.data(), atoms_}, sample.du.data());
      sample.solve_ridge(alpha, eigenvalues_.data(), signal_in(room, i));
    }
    matrix_.correlate(room, precision);
    for (Index i = 0; i < count; ++i) {
      Sample& sample = *samples[i];
      const T* const product = product_in(room, i);
      Sums& sums = steps.sums[sample.index];
      if (descends(sample)) {
        if (!descend(steps, step, sample, product, room)) samples[i] = nullptr;
        continue;
      }
      if (is_last) {
        sample.template update<true>(alpha, penalty_of(sample), product, room.nonzero.data(), sums);
        const auto fit = [share = sample.rho / alpha](T m, T target) { return target - share * m; };
        std::transform(signal_in(room, i), signal_in(room, i) + size_, sample.signal.data(),
                       signal_of(steps.fit, sample.index), fit);
      } else {
        sample.template update<false>(alpha, penalty_of(sample), product, room.nonzero.data(),
                                      sums);
      }
      synthesise(sample, room, is_last ? Precision::kFull : precision_of(steps, step + 1));
      sample.complete_du();
    }
  }

  // Measures the sample, and then descends unless it comes to rest. Returns whether it descended.
  bool descend(const Steps& steps, Index step, Sample& sample, const T* correlations,
               Room& room) const {
    Sums& sums = steps.sums[sample.index];
    ScaledPenalty<T> penalty = penalty_of(sample);
    sample.derive_dual(penalty, correlations, sums);
    // The first measurement may be rounded, and a sample may be here only for its gap.
    const bool is_first = step == steps.plan.first;
    const double allowed = square(steps.plan.tolerance) * std::min(sums.z_sq, sums.u_sq);
    if (step + 1 == steps.count || (!is_first && sums.dz_sq <= square(kRest) * allowed)) {
      std::copy_n(sample.dz.data(), size_, signal_of(steps.fit, sample.index));
      const double mu = steps.penalty[sample.index] / steps.rho[sample.index];
      if (l2_.empty()) steps.plan.bounds[sample.index] = mu * sample.dual_value(penalty);
      return false;
    }
    double goal = std::min(square(kGoal) * allowed, square(kReduction) * sums.dz_sq);
    Index limit = kMostSteps;
    if (step == steps.plan.coarse) {  // the first working set may well be wrong
      goal = std::max(goal, square(kFirstReduction) * sums.dz_sq);
      limit = kMostFirstSteps;
    }
    penalty.scale *= sample.rho;
    const auto energy = static_cast<T>(goal * square(sample.rho));  // the subgradient is about ρΔz
    sample.record.nonzeros = room.descent.run(sample.z.data(), correlations, penalty,
                                              {energy, limit}, room.nonzero.data());
    synthesise(sample, room, Precision::kFull);
    return true;
  }

  [[nodiscard]] Precision precision_of(const Steps& steps, Index step) const {
    if (steps.scans[step] != 0 || !matrix_.can_round()) return Precision::kFull;
    return step < steps.plan.coarse ? Precision::k8Bits : Precision::k16Bits;
  }

  [[nodiscard]] ScaledPenalty<T> penalty_of(const Sample& sample) const {
    return {limits_.exact.data(), l2_.empty() ? nullptr : l2_.data(), sample.inverse_beta,
            shrinkage_};
  }

  void synthesise(Sample& sample, const Room& room, Precision precision) const {
    matrix_.synthesise(sample.z.data(), {room.nonzero.data(), sample.record.nonzeros},
                       sample.dz.data(), precision);
  }

  Sample& take_up(const Steps& steps, Index index, Sample& sample) {
    sample.index = index;
    sample.record = records_[index];
    sample.inverse_beta = static_cast<T>(1 / steps.penalty[index]);
    sample.rho = static_cast<T>(steps.rho[index]);
    std::copy_n(signal_of(steps.signal, index), size_, sample.signal.data());
    std::transform(eigenvalues_.begin(), eigenvalues_.end(), sample.gains.data(),
                   [rho = sample.rho](T value) { return 1 / (rho + value); });
    if (!std::exchange(sample.record.has_begun, true)) {
      for (auto* values : {&sample.z, &sample.u, &sample.dz, &sample.du})
        std::fill(values->begin(), values->end(), T{0});
      return sample;
    }
    const auto carried = [factor = static_cast<T>(steps.carry[index])](T value) {
      return factor * value;
    };
    std::copy_n(code_of(state_.z, index), atoms_, sample.z.data());
    std::transform(code_of(state_.u, index), code_of(state_.u, index + 1), sample.u.data(),
                   carried);
    std::copy_n(signal_of(state_.dz, index), size_, sample.dz.data());
    std::transform(signal_of(state_.du, index), signal_of(state_.du, index + 1), sample.du.data(),
                   carried);
    return sample;
  }

  void put_down(const Steps& steps, const Sample& sample) {
    const Index index = sample.index;
    std::copy_n(sample.z.data(), atoms_, code_of(state_.z, index));
    std::copy_n(sample.u.data(), atoms_, code_of(state_.u, index));
    std::copy_n(sample.dz.data(), size_, signal_of(state_.dz, index));
    std::copy_n(sample.du.data(), size_, signal_of(state_.du, index));
    records_[index] = sample.record;
    steps.sums[index].misfit = sample.misfit();
    steps.sums[index].held = static_cast<double>(sample.record.nonzeros);
    if (steps.synthesis != nullptr)
      std::copy_n(sample.dz.data(), size_, signal_of(steps.synthesis, index));
  }

  Team team_;
  Shrinkage<T> shrinkage_;
  Index atoms_, size_, capacity_;
  MatrixProducts<T> matrix_;
  Buffer<T> eigenvalues_, l2_, gram_;
  std::vector<std::int32_t> every_atom_;
  Thresholds<T> limits_;
  MatrixState state_;
  std::vector<SampleRecord> records_;
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
