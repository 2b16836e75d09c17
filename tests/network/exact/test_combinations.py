"""Penalties, weights, data terms and a smooth part reach CVXPY's optimum, alone and together."""

import itertools

import pytest

from tests.variants import KINDS, MEASUREMENTS, PENALTIES, TERMS, Program, Variant

pytestmark = pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")

ALONE = [
    *(Variant(penalty=name) for name in PENALTIES),
    *(Variant("two", penalty=name, weighted=True) for name in ("soft", "group", "sparse joint")),
    *(Variant(kind, smooth=3.0) for kind in KINDS),
    *(Variant(kind, smooth=3.0, measurement="mask") for kind in KINDS),
    *(Variant(kind, smooth=3.0, complex=True) for kind in ("filters", "strided", "dense")),
    *(
        Variant("strided", measurement=name, term=term)
        for name, term in itertools.product(MEASUREMENTS, TERMS)
        if term != "poisson" or name not in ("fourier", "coils")
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("variant", [*ALONE, *map(Variant.random, range(40))], ids=str)
def test_solve_reaches_the_optimum_and_its_gap_is_a_bound(variant):
    net, observed, keywords = variant.build()
    program = Program(variant, net, observed, **keywords)
    optimum = program.minimum()

    result = net.solve(*observed, **keywords, tol=5e-8, max_iterations=20_000)
    assert float(result.objective.sum()) == pytest.approx(optimum, rel=1e-6, abs=1e-8)
    assert program.cost_at(result) == pytest.approx(optimum, rel=1e-6, abs=1e-8)

    rough = net.float().solve(*observed, **keywords)
    assert rough.converged.all()
    assert rough.gap.isfinite().all()
    assert float((rough.objective - rough.gap).sum()) <= optimum + 1e-6 * abs(optimum) + 1e-8
    assert float(rough.objective.sum()) == pytest.approx(optimum, abs=2e-3 * max(abs(optimum), 5))
