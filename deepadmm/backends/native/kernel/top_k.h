// All the iterations of a TopKNet. Each thread takes a tile of samples through every iteration.
#pragma once

#include <optional>

#include "team.h"
#include "top_k_encoder.h"

namespace deepadmm {

// Rows of `wide` entries are padded with zeros, and so are the thresholds to whole vectors.
struct TopKCall {
  const float* atoms;       // (atoms, wide), of unit norm
  const float* table;       // (atoms, atoms), the atoms' Gram matrix, or null
  const float* signals;     // (batch, wide)
  const float* thresholds;  // (atoms,)
  float* values;            // (batch, places), which starts at zero
  Index* indices;           // (batch, places), which starts at zero
  double damping;
  Index batch, wide, first_candidates, candidates, places, iterations, passes, one_sided, threads;
};

class TopKTile {
 public:
  static constexpr Index kRows = 8 * kRun;

  TopKTile(const TopKEncoder& encoder, const TopKCall& call, Index rows)
      : encoder_(encoder),
        call_(call),
        rule_{call.thresholds, static_cast<float>(call.damping), call.places, call.passes,
              call.one_sided},
        fit_(call.atoms, call.table, encoder.count(), call.wide, call.candidates, rule_),
        signals_(rows * call.wide),
        residuals_(rows * call.wide),
        steps_(rows * encoder.padded()),
        scales_(rows),
        supports_(rows) {}

  void run(Index first, Index count) {
    const Index wide = call_.wide;
    for (Index i = 0; i < count; ++i) start(call_.signals + (first + i) * wide, i);
    for (Index step = 0; step < call_.iterations; ++step) {
      const Index candidates = step == 0 ? call_.first_candidates : call_.candidates;
      encoder_.multiply(residuals_.data(), round_up(count, kRun), steps_.data(), room_);
      for (Index i = 0; i < count; ++i) {
        float* const residual = &residuals_[i * wide];
        encoder_.select(&steps_[i * encoder_.padded()], residual, rule_, scales_[i], candidates,
                        supports_[i], room_);
        fit_.run(&signals_[i * wide], scales_[i], supports_[i], residual);
      }
    }
    for (Index i = 0; i < count; ++i) {
      Index at = (first + i) * call_.places;
      for (const AtomCode& place : supports_[i]) {
        call_.values[at] = place.value / scales_[i];
        call_.indices[at++] = place.atom;
      }
    }
  }

 private:
  static constexpr int kWidestExponent = 120;

  // A power of two brings the sample near 1, so that no square overflows or underflows.
  void start(const float* signal, Index row) {
    int exponent = 0;
    std::frexp(largest_entry(signal, call_.wide), &exponent);
    const float scale = std::ldexp(1.0F, -std::clamp(exponent, -kWidestExponent, kWidestExponent));
    for (Index j = 0; j < call_.wide; ++j)
      signals_[row * call_.wide + j] = residuals_[row * call_.wide + j] = scale * signal[j];
    scales_[row] = scale;
    supports_[row].clear();
  }

  const TopKEncoder& encoder_;
  const TopKCall& call_;
  RefitRule rule_;
  SupportFit fit_;
  TopKEncoder::Room room_;
  Buffer<float> signals_, residuals_, steps_, scales_;
  std::vector<std::vector<AtomCode>> supports_;
};

inline void run_top_k_tiles(const TopKEncoder& encoder, const TopKCall& call) {
  const Index rows = std::min(TopKTile::kRows, round_up(divide_up(call.batch, call.threads), kRun));
  const Index tasks = divide_up(call.batch, rows);
  Team team(std::min(call.threads, tasks));
  std::vector<std::optional<TopKTile>> tiles(team.size());
  team.share(tasks, [&](Index task, Index member) {
    if (!tiles[member]) tiles[member].emplace(encoder, call, rows);
    tiles[member]->run(task * rows, std::min(rows, call.batch - task * rows));
  });
}

}  // namespace deepadmm
