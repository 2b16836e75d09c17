// The interface that every C++ coder implements. library.py mirrors the structures.
//
// A coder runs ADMM on min ½‖s − Dz‖² + Σ bound·|z| for a batch, and keeps z and the scaled dual u
// between calls. penalty.h has the other penalties. A void pointer points to float or double,
// whichever the coder was made for.
#pragma once

#include <stdexcept>

#include "simd.h"

namespace deepadmm {

// The squared norms of the last step's changes and of its result, and the objective's terms.
struct Sums {
  double dz_sq = 0;              // ‖Δz‖²
  double du_sq = 0;              // ‖Δu‖²
  double dz_du = 0;              // ⟨Δz, Δu⟩
  double z_sq = 0;               // ‖z‖²
  double u_sq = 0;               // ‖u‖²
  double extra_residual_sq = 0;  // the squared dual residual from a second layer's last step
  double misfit = 0;             // ‖s − Dz‖²
  double penalty = 0;            // the penalty on z, and a second layer's terms
  double held = 0;               // the number of codes that a step updates

  void operator+=(const Sums& other) {
    dz_sq += other.dz_sq;
    du_sq += other.du_sq;
    dz_du += other.dz_du;
    z_sq += other.z_sq;
    u_sq += other.u_sq;
    extra_residual_sq += other.extra_residual_sq;
    misfit += other.misfit;
    penalty += other.penalty;
    held += other.held;
  }
};

struct Samples {
  const Index* which;
  Index count;
};

// Under a mask, each step updates its own signal, v + d. With t = αDx + (1 − α)v − d, it sets d =
// gain · (data − t) and v = t + d. All are (batch, signal), and all are null without a mask.
struct Link {
  void* signal;
  void* copy;  // v
  const void* data;
  const void* gain;
};

// The steps from `first` on may descend on a working set, and all after it must be scans. A sample
// whose relative residuals are below `tolerance` then rests. It may then write a lower bound on its
// optimum to `bounds`.
struct DescentPlan {
  Index coarse;  // the steps before this one may round their products to 8 bits
  Index first;
  double tolerance;
  double* bounds;  // (batch,)
};

struct Steps {
  const void* signal;         // (batch, signal)
  const void* bounds;         // (atoms,): the thresholds are bounds / penalty
  const double* penalty;      // (batch,): the penalty parameter β
  const double* rho;          // (batch,): the ridge
  const double* smooth;       // (batch,): γ, for a coder that was made with a smooth part
  const double* carry;        // (batch,): u is multiplied by this first
  const std::uint8_t* scans;  // (count,): marks the steps that scan all the codes
  void* fit;                  // (batch, signal): the last Dx, and any smooth part
  void* synthesis;            // (batch, signal): the last Dz; may be null
  Sums* sums;                 // (batch,); without `measure`, only `held` is set
  double alpha;
  Index count;
  Index measure;
  Index settle;      // a matrix only: the first of several steps has α = 1
  Index long_steps;  // filters only: this many of the first steps may differ from ADMM's
  Link link;         // filters only
  DescentPlan plan;  // a matrix only
};

// How far the correlations Dᵀy violate their bounds.
struct Overshoot {
  const void* point;   // (batch, signal): y
  const void* bounds;  // (atoms,), all positive
  void* gradient;      // (batch, signal): De for the excess e over share · bounds; may be null
  double* ratio;       // (batch,): raised to the largest correlation over its bound
  double* energy;      // (batch,): ‖e‖² is added
  double share;
  // A second layer's multiplier y₂ and its gradient, (batch, positions, channels), or null.
  const void* deep_point;
  void* deep_gradient;
};

// Dense arrays with atoms last. Codes are divided by `norms` when they are written out.
struct Iterate {
  void* code;  // (batch, positions, atoms)
  void* dual;  // the same
  const void* norms;
};

struct Options {
  Index batch, threads, one_sided, exact;
  Index smooth;  // filters only: the fit is Dz + c, with the penalty γ/2 ‖∇c‖²
  Index joint;   // filters only: all the samples take each step together
};

class Coder {
 public:
  Coder() = default;
  Coder(const Coder&) = delete;
  Coder& operator=(const Coder&) = delete;
  virtual ~Coder() = default;

  virtual void run(const Steps& steps, Samples samples) = 0;

  // These methods are optional. `write` writes out the last layer.
  virtual void overshoot(const Overshoot& /*call*/, Samples /*samples*/) { refuse(); }
  virtual void read(const Iterate& /*iterate*/, Samples /*samples*/) { refuse(); }
  virtual void write(const Iterate& /*iterate*/, Samples /*samples*/) { refuse(); }

 private:
  static void refuse() { throw std::logic_error("not offered"); }
};

}  // namespace deepadmm
