// The x-update and the z-update of layers/top_k_iteration.py, with the dense product in integers.
//
// The 16-bit product has a known error bound. Only the atoms within that bound of the k-th score
// need an exact product, so the support is that of the exact scores. The 8-bit product is for
// learning, where the order of nearly tied atoms does not matter.
#pragma once

#include <limits>

#include "coarse_panel.h"
#include "support_fit.h"

namespace deepadmm {

class TopKEncoder {
 public:
  struct Room {  // one thread's scratch memory
    Buffer<float> products, peaks;
    std::vector<std::int32_t> listed;
    std::vector<AtomCode> candidates;
    RoughPanel::Room rough;
    CoarsePanel::Room coarse;
  };

  // `rows` is (count, wide), and must outlive the encoder.
  TopKEncoder(const float* rows, Index count, Index wide, bool exact)
      : rows_(rows), count_(count), wide_(wide), exact_(exact) {
    const bool is_coarse = CoarsePanel::kIsOffered && !exact;
    block_ = round_up(std::max<Index>(kBlockBytes / (wide * (is_coarse ? 1 : 2)), 1), kBlockStep);
    for (Index first = 0; first < count; first += block_) {
      const Index size = std::min(block_, count - first);
      if (is_coarse) {
        coarse_.emplace_back(rows + first * wide, size, wide);
      } else {
        rough_.emplace_back(rows + first * wide, size, wide);
      }
    }
    // Each entry of both factors is rounded by half a unit at most.
    const float rounding = std::sqrt(static_cast<float>(wide)) / RoughPanel::kNorm;
    error_ = exact ? kSlack * rounding * largest_norm(rows, count, wide) : 0;
  }

  [[nodiscard]] Index count() const { return count_; }
  [[nodiscard]] Index padded() const { return round_up(count_, kStep); }

  // `residuals` is (rows, wide), `steps` is (rows, padded), and `rows` is a multiple of kRun. A
  // block of atoms stays in the cache for all the rows.
  void multiply(const float* residuals, Index rows, float* steps, Room& room) const {
    room.products.resize(kRun * block_);
    for (Index first = 0; first < count_; first += block_) {
      const Index size = std::min(block_, padded() - first);
      for (Index row = 0; row < rows; row += kRun) {
        const float* const run = residuals + row * wide_;
        if (coarse_.empty()) {
          rough_[first / block_].multiply(run, room.products.data(), room.rough);
        } else {
          coarse_[first / block_].multiply(run, room.products.data(), room.coarse);
        }
        for (Index i = 0; i < kRun; ++i)
          std::copy_n(&room.products[i * size], size, steps + (row + i) * padded() + first);
      }
    }
  }

  // Replaces `support` with the atoms of the largest positive scores. It overwrites `steps`.
  void select(float* steps, const float* residual, const RefitRule& rule, float scale, Index places,
              std::vector<AtomCode>& support, Room& room) const {
    for (const AtomCode& place : support) steps[place.atom] += place.value;
    const float error = error_ * std::sqrt(dot(residual, residual, wide_));
    const float least = std::max(write_scores(steps, rule, scale, places, room) - error, 0.0F);
    std::vector<AtomCode>& candidates = list_above(steps, least - error, room);
    if (exact_) {
      const float cut = length(candidates) > places ? order(candidates, places) : 0;
      for (AtomCode& each : candidates) {
        const bool is_certain = each.value > std::max(cut + error, 0.0F) + error;
        if (is_certain || each.value < cut - 2 * error) continue;
        each.value = exact_score(each.atom, residual, rule, scale, support);
      }
    }
    if (length(candidates) > places) order(candidates, places);
    support.clear();
    for (Index i = 0; i < std::min(places, length(candidates)); ++i) {
      if (candidates[i].value > 0) support.push_back(candidates[i]);
    }
  }

 private:
  static constexpr Index kStep = kLanes<float>;
  static constexpr Index kBlockBytes = 3 << 17, kBlockStep = 128;
  static constexpr int kBisections = 10;
  static constexpr float kSlack = 1.1F, kLowest = std::numeric_limits<float>::lowest();

  // Turns w into its excess over the threshold. Returns zero, or a bound that k scores exceed. It
  // is found by bisection on the maxima of disjoint groups, which are few.
  float write_scores(float* scores, const RefitRule& rule, float scale, Index places,
                     Room& room) const {
    const Index groups = std::min(round_up(3 * places, kStep), padded());
    const bool one_sided = rule.one_sided != 0;
    room.peaks.assign(groups, kLowest);
    float* const peaks = room.peaks.data();
    for (Index at = 0, group = 0; at < padded(); at += kStep) {
      const Vector<float> w = load(scores + at);
      const Vector<float> score =
          (one_sided ? w : larger(w, -w)) - scale * load(rule.thresholds + at);
      store(scores + at, score);
      store(peaks + group, larger(score, load(peaks + group)));
      group = group + kStep == groups ? 0 : group + kStep;
    }
    float low = 0, high = *std::max_element(peaks, peaks + groups);
    for (int step = 0; step < kBisections && high > 0; ++step) {
      const float middle = (low + high) / 2;
      Index above = 0;
      for (Index at = 0; at < groups; at += kStep)
        above +=
            __builtin_popcountll(greater_bits<float>(load(peaks + at), Vector<float>{} + middle));
      (above >= places ? low : high) = middle;
    }
    return low;
  }

  std::vector<AtomCode>& list_above(const float* scores, float bound, Room& room) const {
    room.listed.resize(padded() + kStep);
    Index count = 0;
    for (Index at = 0; at < padded(); at += kStep) {
      const std::uint64_t bits = greater_bits<float>(load(scores + at), Vector<float>{} + bound);
      count += list_bits<float>(bits, at, &room.listed[count]);
    }
    room.candidates.clear();
    for (Index i = 0; i < count && room.listed[i] < count_; ++i)
      room.candidates.push_back({room.listed[i], scores[room.listed[i]]});
    return room.candidates;
  }

  // Moves the largest candidates to the front, and returns the least of them.
  static float order(std::vector<AtomCode>& candidates, Index places) {
    const auto last = candidates.begin() + places - 1;
    std::nth_element(candidates.begin(), last, candidates.end(),
                     [](const AtomCode& a, const AtomCode& b) { return a.value > b.value; });
    return last->value;
  }

  [[nodiscard]] float exact_score(std::int32_t atom, const float* residual, const RefitRule& rule,
                                  float scale, const std::vector<AtomCode>& support) const {
    float w = dot(rows_ + atom * wide_, residual, wide_);
    for (const AtomCode& place : support) w += place.atom == atom ? place.value : 0;
    return (rule.one_sided != 0 ? w : std::abs(w)) - scale * rule.thresholds[atom];
  }

  const float* rows_;
  Index count_, wide_, block_;
  bool exact_;
  float error_;
  std::vector<RoughPanel> rough_;
  std::vector<CoarsePanel> coarse_;
};

}  // namespace deepadmm
