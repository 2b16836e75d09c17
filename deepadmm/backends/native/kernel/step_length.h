// Steps that are longer than ADMM's.
//
// ADMM's ridge system allows for every code to move, but only the few nonzeros do. A step of length
// L uses ρ/L for ρ and DDᵀ/L² for DDᵀ, so both z and the multiplier ρq move L times as far. It has
// the same fixed points, and is stable while the nonzeros' share of DDᵀ is below 1/L². That share
// is unknown, so L grows until successive steps stop agreeing in direction.
//
// Steps that grow make the code dense, and then every L above 1 is unstable. So they are followed
// by plain steps until the oscillation has ended, and they lower the limit on L for good.
#pragma once

#include <limits>

#include "simd.h"

namespace deepadmm {

// One step's length and relaxation, and the factor on u before it.
struct Pace {
  double length = 1, alpha = 1, carry = 1;
};

// ⟨e, e′⟩ and ‖e‖², where e and e′ are z − a before and after a step.
struct Turn {
  double agreement = 0, energy = 0;

  Turn operator+(const Turn& other) const {
    return {agreement + other.agreement, energy + other.energy};
  }
};

// Chooses the pace of one sample's steps.
class StepLength {
 public:
  [[nodiscard]] const Pace& pace() const { return pace_; }
  [[nodiscard]] Index steps() const { return steps_; }

  // For a caller that speeds up the steps in its own way: they get length 1, and at most this α.
  void restrain(double alpha) {
    longest_ = 1;
    largest_alpha_ = alpha;
  }

  // Starts a step. Unless it `may_be_long`, it is ADMM's own, with the caller's α and carry.
  void advance(bool may_be_long, double alpha, double carry) {
    ++steps_;
    may_be_long = may_be_long && steps_ <= kLastLongStep;
    if (may_be_long && !was_long_) {
      const double growth = std::min(kLargestGrowth, kGrowth / static_cast<double>(steps_));
      length_ = std::min(length_ * (1 + growth), longest_);
    }
    was_long_ = may_be_long;
    const double length = may_be_long && !recovers_ ? length_ : 1;
    // Over-relaxation damps an oscillation slowly, but one step without it removes most of it.
    if (may_be_long) alpha = oscillates_ ? 1 : std::min(alpha, largest_alpha_);
    pace_ = {length, alpha, carry * length / pace_.length};
  }

  // A caller that allows long steps must call this after each step.
  void review(const Turn& turn) {
    oscillates_ = turn.agreement < kLeastAgreement * turn.energy;
    const bool is_unstable = grows(turn);
    if (is_unstable && !recovers_) {
      length_ = std::max(length_ * kRetreat, 1.0);
      longest_ = std::max(longest_ * kRetreat, 1.0);
    }
    recovers_ = is_unstable || (recovers_ && oscillates_);
    if (recovers_ || !oscillates_ || !was_long_ || steps_ <= shortened_at_ + kPatience) return;
    length_ = std::max(length_ * kShortening, 1.0);
    shortened_at_ = steps_;
  }

 private:
  // True after a reversal that more than doubles the step, after two that each enlarge it, and
  // once the steps have grown far beyond their smallest size.
  bool grows(const Turn& turn) {
    const bool reversed_before = std::exchange(reversed_, turn.agreement < -turn.energy);
    least_energy_ *= square(pace_.carry);
    const bool has_drifted = turn.energy > kMostGrowth * least_energy_;
    if (has_drifted || (steps_ > kFirstSteps && turn.energy > 0 && turn.energy < least_energy_))
      least_energy_ = turn.energy;
    const bool is_violent = reversed_ && (reversed_before || turn.agreement < -2 * turn.energy);
    return pace_.length > 1 && (is_violent || has_drifted);
  }

  static constexpr double kLongest = 3, kGrowth = 12, kLargestGrowth = 0.5, kShortening = 0.85;
  static constexpr double kLeastAgreement = 0.2, kRetreat = 0.8, kMostGrowth = 1000;
  static constexpr Index kFirstSteps = 10;      // in which the code grows from zero
  static constexpr Index kPatience = 2;         // the steps before a shorter length shows
  static constexpr Index kLastLongStep = 1000;  // only ADMM's own steps are proven to converge

  Pace pace_;
  double length_ = 1, longest_ = kLongest, largest_alpha_ = 2;
  double least_energy_ = std::numeric_limits<double>::infinity();
  Index steps_ = 0, shortened_at_ = 0;
  bool was_long_ = false, oscillates_ = false, reversed_ = false, recovers_ = false;
};

}  // namespace deepadmm
