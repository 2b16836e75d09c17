// Two convolutional layers, with no ridge solve for the second.
//
// It is ADMM on the first layer, whose z-update minimises over both codes:
//
//     P/2 ‖z − w‖² + Σ bound·|z| + μ/2 ‖z/norms − Ez₂‖² + Σ bound₂·|z₂|
//
// That minimisation is inexact and warm-started: coordinate descent on the working set of z₂, with
// z in closed form. This is not proven to converge, so the caller must monitor it.
//
// The first code is often too dense for a working set. To save passes over memory, a step keeps
// only w and Ez₂, and computes z from them wherever it is needed.
#pragma once

#include <optional>

#include "blend.h"
#include "descent.h"
#include "signal_side.h"

namespace deepadmm {

// The second layer. Its channels are the first layer's atoms, padded to whole vectors.
struct SecondLayer {
  Geometry geometry;
  const void* filters;  // (atoms, *kernel, channels)
  const void* bounds;   // (atoms,), divided by μ
  const void* norms;    // of the first layer's atoms, (channels,)
  double mu;
  Index one_sided;
};

// The caller's arrays, (batch, positions, channels), which hold the first layer. They start as
// zeros. The last two are up to date only between calls and before a scan.
struct PairState {
  void* w;
  void* fit;  // Ez₂
  void* z;
  void* residual;  // z/norms − Ez₂
};

template <class T>
class PairCoder final : public Coder {
 public:
  PairCoder(const Geometry& geometry, const T* filters, const SecondLayer& second,
            const PairState& state, const Options& options)
      : team_(options.threads),
        side_(geometry, filters, options, team_),
        deep_(second.geometry, static_cast<const T*>(second.filters), second.bounds,
              second.one_sided != 0, options.batch, team_.size()),
        shrinkage_(options.one_sided != 0),
        mu_(second.mu),
        atoms_(geometry.atoms),
        wide_(second.geometry.channels),
        size_(volume(geometry.code) * wide_),
        state_(state),
        norms_(static_cast<const T*>(second.norms), static_cast<const T*>(second.norms) + wide_),
        histories_(options.batch),
        rooms_(team_.size(), Room(side_.bank(), wide_)) {}

  void run(const Steps& steps, Samples samples) override {
    side_.each_sample(samples, [&](Index sample, const Crew& crew) {
      History& history = histories_[sample];
      auto& signal = side_.state(sample);
      signal.unrelaxed.resize(side_.size());
      // A mask has variables of its own, which momentum would have to move too.
      const bool has_momentum = steps.link.signal == nullptr;
      const auto restrain = [&] {
        signal.length.restrain(has_momentum ? history.momentum.largest_alpha() : 2);
      };
      const Blend<T> blend(norms_, static_cast<const T*>(steps.bounds), atoms_, mu_,
                           steps.penalty[sample]);
      const Blend<T> before = std::exchange(history.blend, blend).value_or(blend);
      Sums last;
      restrain();
      side_.run(steps, {&sample, 1}, crew, [&](Index step, bool measure) {
        const Extrapolation extrapolation = history.momentum.advance(
            has_momentum && step < steps.long_steps, side_.pace(sample).carry != 1);
        const bool writes = step + 1 == steps.count || steps.scans[step + 1] != 0;
        last = update_codes({sample, crew, step == 0 ? before : blend, blend, extrapolation,
                             steps.scans[step] != 0, measure, writes});
        restrain();
      });
      last.misfit = steps.sums[sample].misfit;
      steps.sums[sample] = last;
    });
  }

  // The first layer's correlations are Dᵀy − y₂/norms, and the second layer's are Eᵀy₂.
  void overshoot(const Overshoot& call, Samples samples) override {
    Thresholds<T> limits;
    limits.set(call.bounds, atoms_, wide_, 1, call.share);
    side_.each_sample(samples, [&](Index sample, const Crew& crew) {
      const T* const deep_point = static_cast<const T*>(call.deep_point) + sample * size_;
      T* const gradient = call.gradient != nullptr ? of(call.deep_gradient, sample) : nullptr;
      std::vector<Excess<T>> parts(side_.tiling().tiles());
      crew.each(length(parts), [&](Index tile, Index member) {
        Room& room = rooms_[member];
        T* const patch = side_.empty_patch(crew, tile);
        Buffer<T> both(wide_);
        Excess<T> excess;
        room.scanner.fetch(static_cast<const T*>(call.point) + sample * side_.size(), tile);
        room.scanner.correlate([&](Index position, Index in_code, const T* c) {
          const Index at = in_code * wide_;
          for (Index i = 0; i < wide_; i += kLanes<T>) {
            store(&both[i], load(c + i) - load(deep_point + at + i) / load(&norms_[i]));
            if (gradient != nullptr) store(gradient + at + i, Vector<T>{});
          }
          excess.add(both.data(), limits, shrinkage_, [&](Index atom, T value) {
            if (gradient == nullptr) return;
            gradient[at + atom] = -value / norms_[atom];
            side_.bank().scatter(patch, place_at(position, atom), value);
          });
        });
        parts[tile] = excess;
      });
      for (const auto& part : parts) part.report(call, sample);
      deep_.overshoot(deep_point, mu_, call.share, gradient, crew).report(call, sample);
      if (gradient != nullptr)
        side_.collect(crew, static_cast<T*>(call.gradient) + sample * side_.size());
    });
  }

  void write(const Iterate& iterate, Samples samples) override {
    side_.each_sample(samples, [&](Index sample, const Crew& crew) {
      deep_.write(iterate, of(state_.residual, sample), sample, crew);
    });
  }

 private:
  static constexpr Index kStepsBetweenZeros = 4;  // a zero code of the second layer seldom moves
  static constexpr Index kStretch = 48;  // positions whose codes are computed, then synthesised

  struct alignas(kCacheLine) Room {  // one thread's scratch memory
    Room(const FilterBank<T>& bank, Index wide) : scanner(bank), codes(kStretch * wide) {}
    Scanner<T> scanner;
    Buffer<T> codes;
  };

  struct History {                  // of one sample
    std::optional<Blend<T>> blend;  // of the last step
    Momentum momentum;
    Buffer<T> w, q, da;  // at the last extrapolation
  };

  struct Job {  // one step of one sample
    Index sample;
    const Crew& crew;
    const Blend<T>& before;  // for the last step's z
    const Blend<T>& blend;
    Extrapolation extrapolation;
    bool scans, measures;
    bool writes;  // z and the residual
  };

  T* of(void* batch, Index sample) const { return static_cast<T*>(batch) + sample * size_; }

  Sums update_codes(const Job& job) {
    const Index tiles = side_.tiling().tiles();
    History& history = histories_[job.sample];
    if (job.extrapolation.is_due) {
      history.w.resize(size_);
      for (auto* values : {&history.q, &history.da}) values->resize(side_.size());
    }
    // The residual is zero before the first step.
    if (job.scans && history.momentum.steps() > 1)
      deep_.scan(of(state_.residual, job.sample), job.sample, job.crew);
    std::vector<Travel> travels(tiles);
    job.crew.each(tiles, [&](Index tile, Index member) {
      travels[tile] = advance(job, tile, rooms_[member]);
    });
    Sums sums = descend(job);
    std::vector<Sums> parts(tiles);
    job.crew.each(tiles, [&](Index tile, Index member) {
      if (job.measures) parts[tile] = measure(job, tile);
      synthesise(job, tile, rooms_[member]);
      if (job.extrapolation.is_due) extrapolate_signals(job, tile);
    });
    if (job.extrapolation.is_due)
      history.momentum.review(std::accumulate(travels.begin(), travels.end(), Travel{}));
    sums.penalty *= mu_;
    sums.extra_residual_sq *= mu_ * mu_;
    for (const Sums& part : parts) sums += part;
    return sums;
  }

  // w += α(x − z), where x − z = u + Dᵀ(q + δ). A measured step leaves the old z in its array, and
  // Δw in that of the residual.
  Travel advance(const Job& job, Index tile, Room& room) {
    T* const w = of(state_.w, job.sample);
    T* const earlier = histories_[job.sample].w.data();
    const T* const fit = of(state_.fit, job.sample);
    T* const old_z = of(state_.z, job.sample);
    T* const changes = of(state_.residual, job.sample);
    const auto alpha = static_cast<T>(side_.pace(job.sample).alpha);
    const auto carry = static_cast<T>(side_.pace(job.sample).carry);
    const auto weight = static_cast<T>(job.extrapolation.weight);
    Vector<T> step_sq = {}, span_sq = {};
    room.scanner.fetch(side_.state(job.sample).unrelaxed.data(), tile);
    room.scanner.correlate(
        [=, &step_sq, &span_sq, lanes = job.before.lanes(shrinkage_), wide = wide_,
         measures = job.measures,
         extrapolates = job.extrapolation.is_due](Index /*position*/, Index in_code, const T* c) {
          for (Index i = 0, at = in_code * wide; i < wide; i += kLanes<T>, at += kLanes<T>) {
            const Vector<T> z = lanes(i).code(load(w + at), load(fit + at));
            const Vector<T> u = carry * (z - load(w + at));
            const Vector<T> change = alpha * (u + load(c + i));
            Vector<T> next = z - u + change;
            if (measures) {
              store(old_z + at, z);
              store(changes + at, change);
            }
            if (extrapolates) {
              step_sq += square(change);
              span_sq += square(next - load(earlier + at));
              next = extrapolated(next, earlier + at, weight);
            }
            store(w + at, next);
          }
        });
    return {sum<T>(step_sq), sum<T>(span_sq)};
  }

  Sums descend(const Job& job) {
    T* const fit = of(state_.fit, job.sample);
    const auto residual = [fit, w = of(state_.w, job.sample),
                           lanes = job.blend.lanes(shrinkage_)](Index atom) {
      return [=, own = lanes(atom)](Index at) {
        return own.residual(own.code(load(w + at), load(fit + at)), load(fit + at));
      };
    };
    const bool with_zeros = job.scans || job.measures ||
                            histories_[job.sample].momentum.steps() % kStepsBetweenZeros == 0;
    return deep_.descend(job.sample, {job.extrapolation, with_zeros, job.measures}, fit, residual,
                         job.crew);
  }

  // Sets the tile's patch to Dz.
  void synthesise(const Job& job, Index tile, Room& room) {
    T* const patch = side_.empty_patch(job.crew, tile);
    const T* const w = of(state_.w, job.sample);
    const T* const fit = of(state_.fit, job.sample);
    T* const z = of(state_.z, job.sample);
    T* const residual = of(state_.residual, job.sample);
    side_.tiling().each_line(
        tile, [=, lanes = job.blend.lanes(shrinkage_), writes = job.writes,
               codes = room.codes.data(), wide = wide_](Index position, Index start, Index count) {
          for (Index first = 0; first < count; first += kStretch) {
            const Index end = std::min(kStretch, count - first), corner = (start + first) * wide;
            for (Index atom = 0; atom < wide; atom += kLanes<T>) {
              const auto own = lanes(atom);
              for (Index i = atom, at = corner + atom; i < end * wide; i += wide, at += wide) {
                const Vector<T> code = own.code(load(w + at), load(fit + at));
                store(codes + i, code);
                if (!writes) continue;
                store(residual + at, own.residual(code, load(fit + at)));
                store(z + at, code);
              }
            }
            for (Index i = 0; i < end; ++i)
              side_.bank().scatter_position(patch, position + first + i, codes + i * wide);
          }
        });
  }

  // q and Da must move with w = a + Dᵀq.
  void extrapolate_signals(const Job& job, Index tile) {
    auto& signal = side_.state(job.sample);
    History& history = histories_[job.sample];
    const auto move = [&, channels = side_.size() / (size_ / wide_)](T* values, T* earlier) {
      side_.tiling().each_line(tile, [=, weight = static_cast<T>(job.extrapolation.weight)](
                                         Index /*position*/, Index start, Index count) {
        for (Index i = start * channels; i < (start + count) * channels; ++i)
          values[i] = extrapolated(values[i], earlier + i, weight);
      });
    };
    move(signal.q.data(), history.q.data());
    move(signal.da.data(), history.da.data());
  }

  [[nodiscard]] Sums measure(const Job& job, Index tile) const {
    std::array<Vector<T>, 6> totals = {};
    const auto add = [&, lanes = job.blend.lanes(shrinkage_)](Index at, Index atom) {
      const auto own = lanes(atom);
      const Vector<T> w = load(of(state_.w, job.sample) + at);
      const Vector<T> fit = load(of(state_.fit, job.sample) + at);
      const Vector<T> z = own.code(w, fit);
      const Vector<T> dz = z - load(of(state_.z, job.sample) + at);
      const Vector<T> du = dz - load(of(state_.residual, job.sample) + at);
      totals[0] += dz * dz;
      totals[1] += du * du;
      totals[2] += dz * du;
      totals[3] += z * z;
      totals[4] += (z - w) * (z - w);
      totals[5] +=
          larger(z, -z) * own.bound + static_cast<T>(mu_ / 2) * square(own.residual(z, fit));
    };
    side_.tiling().each_line(tile, [&](Index /*position*/, Index start, Index count) {
      for (Index i = start; i < start + count; ++i) {
        for (Index atom = 0; atom < wide_; atom += kLanes<T>) add(i * wide_ + atom, atom);
      }
    });
    Sums sums = {sum<T>(totals[0]), sum<T>(totals[1]), sum<T>(totals[2]), sum<T>(totals[3]),
                 sum<T>(totals[4])};
    sums.penalty = sum<T>(totals[5]);
    return sums;
  }

  Team team_;
  SignalSide<T> side_;
  Descent<T> deep_;
  Shrinkage<T> shrinkage_;
  double mu_;
  Index atoms_, wide_, size_;
  PairState state_;
  Buffer<T> norms_;
  std::vector<History> histories_;
  std::vector<Room> rooms_;
};

}  // namespace deepadmm
