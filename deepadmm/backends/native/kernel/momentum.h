// Momentum for ADMM's whole state: x ← x + weight · (x − x′), where x′ is the x of two steps ago.
//
// Some errors shrink slowly in a steady direction, and momentum removes them about twice as fast.
// Others rotate, and it would amplify them. So it follows only every second step, with less
// over-relaxation, and it weakens for good once the steps stop adding up to a longer way.
#pragma once

#include "simd.h"

namespace deepadmm {

// With `is_due`, a step ends by saving x and extrapolating. The weight is zero if x′ is unknown.
struct Extrapolation {
  bool is_due = false;
  double weight = 0;
};

// Returns x + weight · (x − x′) for a scalar or a vector, and saves x in place of x′.
template <class V, class T>
V extrapolated(V value, T* earlier, T weight) {
  const V change = value - load_as<V>(earlier);
  store(earlier, value);
  return value + weight * change;
}

// The squared lengths of the last step, and of x − x′.
struct Travel {
  double step_sq = 0, span_sq = 0;

  Travel operator+(const Travel& other) const {
    return {step_sq + other.step_sq, span_sq + other.span_sq};
  }
};

// Chooses the extrapolations of one sample.
class Momentum {
 public:
  [[nodiscard]] Index steps() const { return steps_; }

  // The limit on the next step's α.
  [[nodiscard]] double largest_alpha() const { return is_active() ? kAlpha : 2; }

  // Starts a step. With `is_rescaled`, ρ has changed, and the saved state is of no use.
  Extrapolation advance(bool is_allowed, bool is_rescaled) {
    const bool is_turn = steps_ % 2 == 0;
    const bool is_due = is_turn && is_allowed && is_active();
    if (is_rescaled || (is_turn && !is_due)) saved_ = 0;
    ++steps_;
    return {is_due, is_due && saved_ > 0 ? weight_ : 0};
  }

  // The caller must report each step that ends with an extrapolation.
  void review(const Travel& travel) {
    // In a steady direction, x − x′ is 2 steps long, and momentum raises that to 2/(1 − weight).
    const double least_span = saved_ > 1 ? 2 * (1 + kLeastGain * weight_) : 0;
    const bool grows = saved_ > 0 && travel.step_sq > last_step_sq_;
    if (grows || travel.span_sq < square(least_span) * travel.step_sq) weight_ *= kWeakening;
    last_step_sq_ = travel.step_sq;
    ++saved_;
  }

 private:
  [[nodiscard]] bool is_active() const { return steps_ >= kFirstSteps && weight_ > kLeastWeight; }

  static constexpr double kWeight = 0.6, kWeakening = 0.7, kLeastWeight = 0.25;
  static constexpr double kAlpha = 1.5, kLeastGain = 1.3;
  static constexpr Index kFirstSteps = 10;  // in which the support changes too much

  double weight_ = kWeight, last_step_sq_ = 0;
  Index steps_ = 0, saved_ = 0;  // `saved_` counts the states in an unbroken series
};

}  // namespace deepadmm
