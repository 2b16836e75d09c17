import pytest
import torch

from deepadmm.solver import Residuals, Splitting, iterate


class Decay(Splitting):
    """The state is (residual, ρ). The dual residual is ρ² times the primal one."""

    def __init__(self, rates):
        self.rates = torch.tensor(rates, dtype=torch.float64)

    def advance(self, state, steps, finished):
        residual, rho = state[0] * self.rates**steps, state[1]
        return (residual, rho), Residuals(residual, residual * rho**2)

    def objective(self, state):
        return state[0]

    def rho(self, state):
        return state[1]

    def rescale(self, state, factor):
        return state[0], state[1] * factor


def run(rates, rho=1.0, **settings):
    start = torch.ones(len(rates), dtype=torch.float64)
    return iterate(Decay(rates), (start, rho * start), **{"max_iterations": 500, **settings})


def test_it_stops_at_the_first_test_that_every_sample_passes():
    result = run([0.1, 0.9], tol=1e-2)  # 0.9⁴⁴ is the first power under 0.01
    assert result.history.iteration.tolist() == [1, 10, 20, 30, 40, 50]
    assert result.message == "Converged in 50 iterations."


def test_the_limit_is_exact_and_the_message_counts_the_failures():
    result = run([0.1, 0.9], tol=1e-2, max_iterations=23)
    assert result.converged.tolist() == [True, False]
    assert result.objective[1].item() == pytest.approx(0.9**23)
    assert result.message.startswith("1 of 2 samples did not converge in 23 iterations")


@pytest.mark.parametrize(("balance", "last_rho"), [(True, 1), (False, 500)])
def test_balancing_equalises_the_residuals(balance, last_rho):
    assert run([0.9], 500, tol=1e-6, balance=balance).state[1].item() == pytest.approx(last_rho)


def test_an_overflow_ends_the_loop_and_is_reported():
    result = run([torch.nan], tol=1e-2)
    assert result.iterations == 1
    assert "overflowed" in result.message
