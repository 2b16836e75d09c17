// The ridge solve of a convolutional layer, which stores nothing as large as a code.
//
// With w = z − u kept as a + Dᵀq, an iteration is
//
//     δ = (ρ + DDᵀ)⁻¹ (s − 2Dz + Da − ρq)      q += αδ      a += α(z − a)      z = shrink(a + Dᵀq)
//
// and Da follows from Dz by the recurrence of a. The coder does the last two of these steps.
// circulant.h says what a smooth part adds to δ, and step_length.h how a longer step differs.
//
// A bundle is the set of samples that step together: one sample, or the whole batch under a joint
// penalty. A seat is a sample's index in its bundle.
#pragma once

#include <numeric>

#include "circulant.h"
#include "coder.h"
#include "filter_bank.h"
#include "step_length.h"

namespace deepadmm {

template <class T>
class SignalSide {
 public:
  struct State {  // of one sample
    Buffer<T> q, dz, da;
    Buffer<T> unrelaxed;  // the last q + δ, if the coder has given this the size of the signal
    Buffer<typename Circulant<T>::Value> spectrum;  // of q under a smooth part, or empty
    StepLength length;
  };

  struct Workspace {    // of one crew and seat
    Buffer<T> change;   // δ, or before the solve its right-hand side
    Buffer<T> patches;  // each tile's part of a synthesis
  };

  SignalSide(const Geometry& geometry, const T* filters, const Options& options, Team& team)
      : bank_(geometry, filters),
        ridge_(geometry, filters, options.smooth != 0, team),
        team_(team),
        channels_(geometry.channels),
        seats_(options.joint != 0 ? options.batch : 1),
        is_smooth_(options.smooth != 0),
        states_(options.batch),
        workspaces_(std::max(team.size(), seats_)),
        ridge_spaces_(team.size()) {}

  [[nodiscard]] const FilterBank<T>& bank() const { return bank_; }
  [[nodiscard]] const Tiling& tiling() const { return bank_.tiling(); }
  [[nodiscard]] Index size() const { return tiling().signal_size(); }
  [[nodiscard]] Index seats() const { return seats_; }
  State& state(Index sample) { return states_[sample]; }
  [[nodiscard]] const Pace& pace(Index sample) const { return states_[sample].length.pace(); }
  Workspace& workspace(const Crew& crew, Index seat = 0) {
    return workspaces_[crew.leader() + seat];
  }

  // The geometry must be the same. Every stored Dz and Da becomes stale.
  void replace_filters(const Geometry& geometry, const T* filters) {
    bank_ = FilterBank<T>(geometry, filters);
    ridge_ = Circulant<T>(geometry, filters, is_smooth_, team_);
    for (auto& space : ridge_spaces_) space.factorised_at = {};
  }

  // Calls work(sample, crew). Small samples run in parallel, so each stays in one core's cache.
  template <class Work>
  void each_sample(Samples samples, Work work) {
    const auto prepared = [&](Index which, const Crew& crew) {
      allocate(state(samples.which[which]), workspace(crew));
      work(samples.which[which], crew);
    };
    constexpr Index kTilesWorthSharing = 8;
    constexpr Index kLargestAlone = Index{1} << 18;
    const bool is_enough = samples.count % team_.size() == 0 || samples.count >= 4 * team_.size();
    const bool in_parallel = samples.count > 1 && (tiling().tiles() < kTilesWorthSharing ||
                                                   (is_enough && size() <= kLargestAlone));
    team_.together([&] {
      if (in_parallel) {
        team_.each(samples.count,
                   [&](Index which, Index member) { prepared(which, Crew(member)); });
      } else {
        for (Index which = 0; which < samples.count; ++which) prepared(which, Crew(team_));
      }
    });
  }

  // Calls work(bundle, crew).
  template <class Work>
  void each_bundle(Samples samples, Work work) {
    if (seats_ == 1) {
      return each_sample(samples,
                         [&](Index sample, const Crew& crew) { work(Samples{&sample, 1}, crew); });
    }
    if (samples.count != seats_) throw std::logic_error("a joint batch cannot be split");
    const Crew crew(team_);
    for (Index seat = 0; seat < seats_; ++seat)
      allocate(state(samples.which[seat]), workspace(crew, seat));
    team_.together([&] { work(samples, crew); });
  }

  // Returns a tile's part of the next synthesis, set to zero.
  T* empty_patch(const Crew& crew, Index tile, Index seat = 0) {
    T* const patch = workspace(crew, seat).patches.data() + tile * tiling().patch_size();
    std::fill_n(patch, tiling().patch_size(), T{0});
    return patch;
  }

  void collect(const Crew& crew, T* signal, Index seat = 0) {
    crew.each(tiling().tiles(), [&](Index tile, Index /*member*/) {
      tiling().collect(workspace(crew, seat).patches.data(), tile, signal);
    });
  }

  // Runs the steps. update_code(step, measure) must leave each Dz in its patches. `steps.sums`
  // receives the misfit. Its `du_sq` receives ‖αDᵀδ‖², which is ‖Δu‖² if every code is zero.
  template <class UpdateCode>
  void run(const Steps& steps, Samples bundle, const Crew& crew, UpdateCode update_code) {
    for (Index step = 0; step < steps.count; ++step) {
      const bool measure = step + 1 == steps.count && steps.measure != 0;
      for (Index seat = 0; seat < bundle.count; ++seat) {
        const Index sample = bundle.which[seat];
        State& own = state(sample);
        Workspace& space = workspace(crew, seat);
        own.length.advance(step < steps.long_steps, steps.alpha,
                           step == 0 ? steps.carry[sample] : 1);
        if (pace(sample).carry != 1) own.spectrum.clear();
        crew.each(tiling().tiles(), [&](Index tile, Index /*member*/) {
          if (step > 0) tiling().collect(space.patches.data(), tile, own.dz.data());
          prepare(steps, sample, tile, space.change.data());
        });
        // One more transform costs little next to a scan, and removes the drift between q and its
        // spectrum.
        if (is_smooth_ && (own.spectrum.empty() || steps.scans[step] != 0))
          ridge_.transform(own.q.data(), own.spectrum, crew);
        steps.sums[sample] = {};
        steps.sums[sample].du_sq = correct(steps, sample, crew, space.change.data(), step, measure);
      }
      update_code(step, measure);
    }
    for (Index seat = 0; seat < bundle.count; ++seat) {
      const Index sample = bundle.which[seat];
      const T* const signal = static_cast<const T*>(steps.signal) + sample * size();
      T* const dz = state(sample).dz.data();
      collect(crew, dz, seat);
      if (steps.measure != 0) steps.sums[sample].misfit = squared_distance(signal, dz);
      if (steps.synthesis != nullptr)
        std::copy_n(dz, size(), static_cast<T*>(steps.synthesis) + sample * size());
    }
  }

 private:
  void allocate(State& own, Workspace& space) const {
    for (auto* values : {&own.q, &own.dz, &own.da, &space.change}) values->resize(size());
    space.patches.resize(tiling().tiles() * tiling().patch_size());
  }

  void prepare(const Steps& steps, Index sample, Index tile, T* __restrict right_side) {
    const T* __restrict signal = static_cast<const T*>(steps.signal) + sample * size();
    T* __restrict q = state(sample).q.data();
    const T* __restrict dz = state(sample).dz.data();
    T* __restrict da = state(sample).da.data();
    const Pace pace = this->pace(sample);
    const auto alpha = static_cast<T>(pace.alpha);
    const auto rho = static_cast<T>(steps.rho[sample] / pace.length);
    const auto carry = static_cast<T>(pace.carry);
    const auto gain = static_cast<T>(square(pace.length));
    tiling().each_line(tile,
                       [=, channels = channels_](Index /*position*/, Index start, Index count) {
                         const Index end = (start + count) * channels;
                         for (Index i = start * channels; i < end && carry != 1; ++i) {
                           q[i] *= carry;
                           da[i] = dz[i] + carry * (da[i] - dz[i]);
                         }
                         for (Index i = start * channels; i < end; ++i) {
                           const T lead = dz[i] - da[i];
                           right_side[i] = gain * (signal[i] - dz[i] - lead - rho * q[i]);
                           da[i] += alpha * lead;
                         }
                       });
  }

  double correct(const Steps& steps, Index sample, const Crew& crew, T* change, Index step,
                 bool measure) {
    const T* const signal = static_cast<const T*>(steps.signal) + sample * size();
    T* const fit = static_cast<T*>(steps.fit) + sample * size();
    T* const q = state(sample).q.data();
    T* const unrelaxed = state(sample).unrelaxed.empty() ? nullptr : state(sample).unrelaxed.data();
    const auto alpha = static_cast<T>(pace(sample).alpha);
    const double length = pace(sample).length;
    const auto rho = static_cast<T>(steps.rho[sample] / length);
    const auto smooth = static_cast<T>(is_smooth_ ? steps.smooth[sample] : 0);
    const bool is_last = step + 1 == steps.count;
    const Link link = steps.link;
    const Index first = sample * size();
    const auto apply = [=](Index at, const T* delta, Index count) {
      if (measure) std::copy_n(delta, count, change + at);
      if (is_last) {
        for (Index i = 0; i < count; ++i)
          fit[at + i] = signal[at + i] - rho * (q[at + i] + delta[i]);
      }
      if (unrelaxed != nullptr) {
        for (Index i = 0; i < count; ++i) unrelaxed[at + i] = q[at + i] + delta[i];
      }
      if (link.signal != nullptr) follow(link, first + at, q + at, delta, count, rho, alpha);
      for (Index i = 0; i < count; ++i) q[at + i] += alpha * delta[i];
    };
    const typename Circulant<T>::Call call = {static_cast<T>(steps.rho[sample] * length), smooth,
                                              alpha, state(sample).spectrum.data(), measure};
    return square(steps.alpha) *
           ridge_.solve(change, call, ridge_spaces_[crew.leader()], crew, apply);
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
  Index channels_, seats_;
  bool is_smooth_;
  std::vector<State> states_;
  std::vector<Workspace> workspaces_;
  std::vector<typename Circulant<T>::Workspace> ridge_spaces_;  // one for each crew
};

}  // namespace deepadmm
