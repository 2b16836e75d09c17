// The ridge solve of a convolutional layer alone, for a caller that updates the codes itself.
#pragma once

#include "circulant.h"

namespace deepadmm {

template <class T>
class RidgeSolver {
 public:
  // A `smooth` of zero stands for no smooth part.
  RidgeSolver(const Geometry& geometry, const T* filters, double rho, double smooth, Index threads)
      : team_(threads),
        geometry_(geometry),
        circulant_(geometry, filters, smooth != 0, team_),
        spaces_(threads),
        rho_(static_cast<T>(rho)),
        smooth_(static_cast<T>(smooth)) {}

  Team& team() { return team_; }
  [[nodiscard]] const Geometry& geometry() const { return geometry_; }
  [[nodiscard]] Index size() const { return volume(geometry_.code) * geometry_.channels; }
  [[nodiscard]] T rho() const { return rho_; }
  [[nodiscard]] T smooth() const { return smooth_; }

  // Sets each result to (ρ + DDᵀ)⁻¹ signal, or with a smooth part to (ρ + HDDᵀ)⁻¹H signal. The
  // results may be the signals. The team must be together.
  void solve(const T* signals, Index batch, T* results) {
    const auto one = [&](Index sample, const Crew& crew) {
      solve_one(signals + sample * size(), results + sample * size(), crew);
    };
    if (batch >= team_.size())
      return team_.each(batch, [&](Index sample, Index member) { one(sample, Crew(member)); });
    for (Index sample = 0; sample < batch; ++sample) one(sample, Crew(team_));
  }

 private:
  using Value = typename Circulant<T>::Value;

  struct Workspace : Circulant<T>::Workspace {
    Buffer<Value> zeros;  // the smooth part's earlier value
  };

  void solve_one(const T* signal, T* result, const Crew& crew) {
    Workspace& space = spaces_[crew.leader()];
    if (smooth_ != 0 && space.zeros.empty())
      circulant_.transform(Buffer<T>(size()).data(), space.zeros, crew);
    // α is zero, but a NaN would still pass from one solve to the next.
    std::fill(space.zeros.begin(), space.zeros.end(), Value{});
    circulant_.solve(
        signal, {rho_, smooth_, 0, space.zeros.data(), false}, space, crew,
        [=](Index at, const T* values, Index count) { std::copy_n(values, count, result + at); });
  }

  Team team_;
  Geometry geometry_;
  Circulant<T> circulant_;
  std::vector<Workspace> spaces_;  // one for each crew
  T rho_, smooth_;
};

}  // namespace deepadmm
