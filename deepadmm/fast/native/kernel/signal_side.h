// The ridge solve of a convolutional layer, with nothing the size of a code.
//
// With w = z − u kept as a + Dᵀq, an iteration is
//
//     δ = (ρ + DDᵀ)⁻¹ (s − 2Dz + Da − ρq)      q += αδ      a += α(z − a)      z = shrink(a + Dᵀq)
//
// and Da follows from Dz by the recurrence of a. The coder does the last two of these steps.
#pragma once

#include <numeric>

#include "circulant.h"
#include "coder.h"
#include "filter_bank.h"

namespace deepadmm {

template <class T>
class SignalSide {
 public:
  struct State {  // of one sample
    Buffer<T> q, dz, da;
  };

  struct Workspace {    // of one crew
    Buffer<T> change;   // δ, or before the solve its right-hand side
    Buffer<T> patches;  // each tile's share of a synthesis
    std::vector<double> partial;
    typename Circulant<T>::Workspace ridge;
  };

  SignalSide(const Geometry& geometry, const T* filters, Index batch, Team& team)
      : bank_(geometry, filters),
        ridge_(geometry, filters, team),
        team_(team),
        channels_(geometry.channels),
        states_(batch),
        workspaces_(team.size()) {}

  [[nodiscard]] const FilterBank<T>& bank() const { return bank_; }
  [[nodiscard]] const Tiling& tiling() const { return bank_.tiling(); }
  [[nodiscard]] Index size() const { return tiling().signal_size(); }
  State& state(Index sample) { return states_[sample]; }
  Workspace& workspace(const Crew& crew) { return workspaces_[crew.leader()]; }

  // The geometry must be the same. Every Dz and Da is then out of date.
  void replace_filters(const Geometry& geometry, const T* filters) {
    bank_ = FilterBank<T>(geometry, filters);
    ridge_ = Circulant<T>(geometry, filters, team_);
    for (Workspace& space : workspaces_) space.ridge.factorised_at = 0;
  }

  // Calls work(sample, crew). Small samples go side by side, and so stay in one core's cache.
  template <class Work>
  void each_sample(Samples samples, Work work) {
    const Team::Shift shift(team_);
    const auto prepared = [&](Index which, const Crew& crew) {
      State& own = state(samples.which[which]);
      for (auto* values : {&own.q, &own.dz, &own.da, &workspace(crew).change})
        values->resize(size());
      workspace(crew).patches.resize(tiling().tiles() * tiling().patch_size());
      work(samples.which[which], crew);
    };
    constexpr Index kTilesWorthSharing = 8;
    constexpr Index kLargestAlone = Index{1} << 18;
    const bool is_enough = samples.count % team_.size() == 0 || samples.count >= 4 * team_.size();
    if (samples.count > 1 &&
        (tiling().tiles() < kTilesWorthSharing || (is_enough && size() <= kLargestAlone))) {
      team_.each(samples.count, [&](Index which, Index member) { prepared(which, Crew(member)); });
    } else {
      for (Index which = 0; which < samples.count; ++which) prepared(which, Crew(team_));
    }
  }

  // A tile's share of the next synthesis, cleared.
  T* empty_patch(const Crew& crew, Index tile) {
    T* const patch = workspace(crew).patches.data() + tile * tiling().patch_size();
    std::fill_n(patch, tiling().patch_size(), T{0});
    return patch;
  }

  void collect(const Crew& crew, T* signal) {
    crew.each(tiling().tiles(), [&](Index tile, Index /*member*/) {
      tiling().collect(workspace(crew).patches.data(), tile, signal);
    });
  }

  // Runs the steps. update_code(step, measure) must leave Dz in the patches. The result has the
  // misfit, and as `pushed` the ‖αDᵀδ‖² that would be ‖Δu‖² if every code were zero.
  template <class UpdateCode>
  Sums run(const Steps& steps, Index sample, const Crew& crew, UpdateCode update_code) {
    const T* const signal = static_cast<const T*>(steps.signal) + sample * size();
    State& own = state(sample);
    Sums sums;
    if (steps.carry[sample] != 1) carry(own, static_cast<T>(steps.carry[sample]));
    for (Index step = 0; step < steps.count; ++step) {
      const bool is_last = step + 1 == steps.count;
      const bool measure = is_last && steps.measure != 0;
      crew.each(tiling().tiles(), [&](Index tile, Index /*member*/) {
        if (step > 0) tiling().collect(workspace(crew).patches.data(), tile, own.dz.data());
        prepare(steps, sample, tile, workspace(crew).change.data());
      });
      sums.pushed = correct(steps, sample, crew, is_last, measure);
      update_code(step, measure);
    }
    collect(crew, own.dz.data());
    if (steps.measure != 0) sums.misfit = squared_distance(signal, own.dz.data());
    if (steps.synthesis != nullptr) {
      std::copy_n(own.dz.data(), size(), static_cast<T*>(steps.synthesis) + sample * size());
    }
    return sums;
  }

 private:
  static void carry(State& own, T factor) {
    for (Index i = 0; i < length(own.q); ++i) {
      own.q[i] *= factor;
      own.da[i] = own.dz[i] + factor * (own.da[i] - own.dz[i]);
    }
  }

  void prepare(const Steps& steps, Index sample, Index tile, T* __restrict right_side) {
    const T* __restrict signal = static_cast<const T*>(steps.signal) + sample * size();
    const T* __restrict q = state(sample).q.data();
    const T* __restrict dz = state(sample).dz.data();
    T* __restrict da = state(sample).da.data();
    const auto alpha = static_cast<T>(steps.alpha);
    const auto rho = static_cast<T>(steps.rho[sample]);
    tiling().each_line(tile,
                       [=, channels = channels_](Index /*position*/, Index start, Index count) {
                         for (Index i = start * channels; i < (start + count) * channels; ++i) {
                           const T lead = dz[i] - da[i];
                           right_side[i] = signal[i] - dz[i] - lead - rho * q[i];
                           da[i] += alpha * lead;
                         }
                       });
  }

  double correct(const Steps& steps, Index sample, const Crew& crew, bool is_last, bool measure) {
    Workspace& space = workspace(crew);
    const T* const signal = static_cast<const T*>(steps.signal) + sample * size();
    T* const fit = static_cast<T*>(steps.fit) + sample * size();
    T* const q = state(sample).q.data();
    T* const change = space.change.data();
    const auto alpha = static_cast<T>(steps.alpha);
    const auto rho = static_cast<T>(steps.rho[sample]);
    const Link link = steps.link;
    const Index first = sample * size();
    space.partial.assign(ridge_.groups(), 0);
    double* const partial = space.partial.data();
    ridge_.solve(change, rho, space.ridge, crew,
                 [=](Index group, Index at, const T* delta, Index count) {
                   if (measure) {  // DDᵀδ is the right-hand side less ρδ
                     double energy = 0;
                     for (Index i = 0; i < count; ++i)
                       energy += double{delta[i]} * (change[at + i] - rho * delta[i]);
                     partial[group] += energy;
                     std::copy_n(delta, count, change + at);
                   }
                   if (is_last) {
                     for (Index i = 0; i < count; ++i)
                       fit[at + i] = signal[at + i] - rho * (q[at + i] + delta[i]);
                   }
                   if (link.signal != nullptr)
                     follow(link, first + at, q + at, delta, count, rho, alpha);
                   for (Index i = 0; i < count; ++i) q[at + i] += alpha * delta[i];
                 });
    double energy = 0;
    for (const double part : space.partial) energy += part;
    return steps.alpha * steps.alpha * energy;
  }

  static void follow(const Link& link, Index at, const T* __restrict q, const T* __restrict delta,
                     Index count, T rho, T alpha) {
    T* __restrict signal = static_cast<T*>(link.signal) + at;
    T* __restrict copy = static_cast<T*>(link.copy) + at;
    const T* __restrict data = static_cast<const T*>(link.data) + at;
    const T* __restrict gain = static_cast<const T*>(link.gain) + at;
    for (Index i = 0; i < count; ++i) {
      const T anchor =
          copy[i] + (alpha - 1) * (signal[i] - copy[i]) - alpha * rho * (q[i] + delta[i]);
      const T dual = gain[i] * (data[i] - anchor);
      copy[i] = anchor + dual;
      signal[i] = anchor + 2 * dual;
    }
  }

  [[nodiscard]] double squared_distance(const T* a, const T* b) const {
    std::array<double, kLanes<float>> sums = {};
    for (Index first = 0; first < size(); first += length(sums)) {
      for (Index i = 0; i < std::min(length(sums), size() - first); ++i) {
        const double difference = a[first + i] - b[first + i];
        sums[i] += difference * difference;
      }
    }
    return std::accumulate(sums.begin(), sums.end(), 0.0);
  }

  FilterBank<T> bank_;
  Circulant<T> ridge_;
  Team& team_;
  Index channels_;
  std::vector<State> states_;
  std::vector<Workspace> workspaces_;
};

}  // namespace deepadmm
