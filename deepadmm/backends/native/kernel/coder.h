// What the binding asks of each kind of dictionary. library.py mirrors the structures.
//
// A coder runs ADMM on min ½‖s − Dz‖² + Σ bound·|z| for a batch, and keeps z and the scaled dual u
// between calls. penalty.h has the other penalties. Pointers without a type hold float or double,
// as the coder was made.
#pragma once

#include <stdexcept>

#include "simd.h"

namespace deepadmm {

// Squared norms of the last step's changes and of its result, and the objective's parts.
struct Sums {
  double moved = 0;    // ‖Δz‖²
  double pushed = 0;   // ‖Δu‖²
  double cross = 0;    // ⟨Δz, Δu⟩
  double size = 0;     // ‖z‖²
  double dual = 0;     // ‖u‖²
  double drag = 0;     // the squared pull of a second layer's last moves
  double misfit = 0;   // ‖s − Dz‖²
  double penalty = 0;  // the penalty on z, and a second layer's terms
  double held = 0;     // how many codes a step touches

  void operator+=(const Sums& other) {
    moved += other.moved;
    pushed += other.pushed;
    cross += other.cross;
    size += other.size;
    dual += other.dual;
    drag += other.drag;
    misfit += other.misfit;
    penalty += other.penalty;
    held += other.held;
  }
};

struct Samples {
  const Index* which;
  Index count;
};

// Under a mask, each step moves its own signal, v + d. With t = αDx + (1 − α)v − d, the next are
// d = gain · (data − t) and v = t + d. All are (batch, signal), and all null without a mask.
struct Link {
  void* signal;
  void* copy;  // v
  const void* data;
  const void* gain;
};

struct Steps {
  const void* signal;         // (batch, signal)
  const void* bounds;         // (atoms,): the thresholds are bounds / penalty
  const double* penalty;      // (batch,)
  const double* rho;          // (batch,): the ridge
  const double* smooth;       // (batch,): γ, for a coder that was made with a smooth part
  const double* carry;        // (batch,): u is multiplied by this first
  const std::uint8_t* scans;  // (count,): the steps that look beyond the working set
  void* fit;                  // (batch, signal): the last Dx, and any smooth part
  void* synthesis;            // (batch, signal): the last Dz; may be null
  Sums* sums;                 // (batch,); only `held` is set unless `measure` is
  double alpha;
  Index count;
  Index measure;
  Index settle;  // a matrix only: the first of several steps has α = 1
  Link link;     // filters only
};

// How far correlations Dᵀy lie beyond their bounds.
struct Overshoot {
  const void* point;   // (batch, signal): y
  const void* bounds;  // (atoms,), all positive
  void* gradient;      // (batch, signal): De for the excess e over share · bounds; may be null
  double* ratio;       // (batch,): raised to the largest correlation over its bound
  double* energy;      // (batch,): ‖e‖² is added
  double share;
};

// Dense arrays with atoms last. Codes are divided by `norms` on the way out.
struct Iterate {
  void* code;  // (batch, positions, atoms)
  void* dual;  // the same
  const void* norms;
};

struct Options {
  Index batch, threads, one_sided, exact;
  Index smooth;  // filters only: the fit is Dz + c, at a cost of γ/2 ‖∇c‖²
  Index joint;   // filters only: the whole batch is one bundle, which steps together
};

class Coder {
 public:
  Coder() = default;
  Coder(const Coder&) = delete;
  Coder& operator=(const Coder&) = delete;
  virtual ~Coder() = default;

  virtual void run(const Steps& steps, Samples samples) = 0;

  // A coder offers those of these that it has a use for. `write` gives the last layer.
  virtual void overshoot(const Overshoot& /*call*/, Samples /*samples*/) { refuse(); }
  virtual void read(const Iterate& /*iterate*/, Samples /*samples*/) { refuse(); }
  virtual void write(const Iterate& /*iterate*/, Samples /*samples*/) { refuse(); }

 private:
  static void refuse() { throw std::logic_error("not offered"); }
};

}  // namespace deepadmm
