"""The time budgets, and SAELens's runs with the settings that shorter runs chose.

Runs of 15 to 30 seconds on GPT-2 tried rates from 0.001 to 0.006, and runs of 10 seconds on planted
features tried 0.002 to 0.012. Sparse activations, whitening, rescaling by the decoder's norms and
random starting atoms were slower or worse.
"""

from dataclasses import replace

from benchmarks.sparse_autoencoders.peer import Settings

GPT2_SECONDS = 300
PLANTED_SECONDS = 60
LONGER = 5
LADDER = 7.5, 15, 30, 60, 120
PLANTED = "flat", "hierarchy"
STEP_ATOMS = 3072, 24576

_START = Settings(init_norm=0.5, init_from_rows=True)
# Few latents die on GPT-2, and the auxiliary loss would break up the compiled step.
_GPT2 = replace(_START, rate=2e-3, decay=0.8, auxiliary=0.0)
_GPT2_TOP_K = replace(_GPT2, compiled=True, rescale=False)
_GPT2_JUMP = replace(_GPT2, architecture="jumprelu", init_threshold=1.5)
_PLANTED = replace(_START, rate=3e-3, rescale=False, dead_window=50)
_STEP = {"penalty": "step", "bandwidth": 1.0}
_TOP_K = "topk", "batchtopk", "matryoshka"

_PLANTED_RUNS = [
    *((PLANTED_SECONDS, replace(_PLANTED, architecture=name)) for name in _TOP_K),
    (
        PLANTED_SECONDS,
        replace(_PLANTED, architecture="jumprelu", init_threshold=1.5, coefficient=3.0, **_STEP),
    ),
]

PEER = {
    "gpt2": [
        *((GPT2_SECONDS, replace(_GPT2_TOP_K, architecture=name)) for name in _TOP_K),
        (GPT2_SECONDS, replace(_GPT2_JUMP, coefficient=1.2, **_STEP)),
        (GPT2_SECONDS, replace(_GPT2_JUMP, coefficient=0.4, rate=1.5e-3)),
        (LONGER * GPT2_SECONDS, replace(_GPT2_JUMP, coefficient=0.3, rate=1e-3)),
    ],
    "flat": [
        *_PLANTED_RUNS,
        (PLANTED_SECONDS, replace(_PLANTED, architecture="batchtopk", rate=1.5e-3)),
        (PLANTED_SECONDS, replace(_PLANTED, architecture="batchtopk", rate=6e-3)),
        # TopK leads at one minute, but its atoms already match, so it has little left to gain.
        (LONGER * PLANTED_SECONDS, replace(_PLANTED, architecture="batchtopk")),
    ],
    "hierarchy": [
        *_PLANTED_RUNS,
        (PLANTED_SECONDS, replace(_PLANTED, architecture="matryoshka", rate=1.5e-3)),
        (LONGER * PLANTED_SECONDS, replace(_PLANTED, architecture="matryoshka")),
    ],
}
