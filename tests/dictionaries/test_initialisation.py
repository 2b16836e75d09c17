import pytest
import torch

from deepadmm.dictionaries.initialisation import (
    initial_atoms,
    max_correlations,
    replacement_atoms,
    sample_patches,
    unit_atoms,
)


def seeded():
    return torch.Generator().manual_seed(0)


def test_a_patch_is_centred_on_the_energy_and_wraps_around():
    signals = torch.zeros(3, 2, 9, 11)
    signals[1, 0, 0, 10], signals[1, 1, 8, 0] = 1.0, 1e-9
    (patch,) = sample_patches(signals, (3, 5), 1, seeded())
    assert torch.equal(patch, signals[1].roll((1, 3), (1, 2))[:, :3, :5])


@pytest.mark.parametrize("kernel", [(6,), (4, 5)])
def test_a_patch_at_a_peak_is_a_whole_waveform_and_is_drawn_once(kernel):
    waveform, signals = 1 + torch.rand(2, *kernel), torch.zeros(3, 2, *[16] * len(kernel))
    signals[(1, slice(None), *map(slice, kernel))] = waveform
    (patch,) = sample_patches(signals.roll(-2, 2), kernel, 9, seeded(), at_peaks=True)
    assert torch.equal(patch, waveform)


@pytest.mark.parametrize(
    ("energy", "copies", "sign", "is_replaced"),
    [(10.0, 9, 1, True), (30.0, 9, 1, False), (1.0, 1, 1, False), (10.0, 9, -1, False)],
)
def test_a_similar_atom_is_replaced_only_for_a_greater_gain(energy, copies, sign, is_replaced):
    """It is worth 0.0975 of its energy, and each further copy of the residual gains 0.125."""
    atoms = torch.tensor([[1.0, 0, 0], [0.95, 0.0975**0.5, 0]])
    residuals = torch.tensor([[0, 0, 1.01]] + [[0, 0, sign]] * (copies - 1))
    energies = torch.tensor([40.0, energy])
    wasted, fresh = replacement_atoms(atoms, energies, residuals, 0.5, (), one_sided=True)
    assert (wasted.tolist(), fresh.tolist()) == (([1], [[0, 0, 1]]) if is_replaced else ([], []))


def test_initial_atoms_are_the_samples_and_then_random():
    signals = torch.randn(3, 50)
    atoms = initial_atoms(sample_patches(signals, (), 5, seeded()), 5, seeded())
    torch.testing.assert_close(atoms.norm(dim=1), torch.ones(5))
    likeness = (atoms @ unit_atoms(signals).T).abs()
    assert (likeness[:3].amax(0) > 0.999).all()
    assert (likeness[3:] < 0.6).all()


@pytest.mark.parametrize(
    ("shift", "sign", "stride", "one_sided", "is_repeat"),
    [
        (3, -1, 1, False, True),
        (3, -1, 1, True, False),
        (3, 1, 2, False, False),
        (4, 1, 2, True, True),
    ],
)
def test_correlations_cover_the_shifts_and_signs_of_a_code(
    shift, sign, stride, one_sided, is_repeat
):
    atoms = torch.randn(3, 2, 15)
    atoms[0, :, 10:] = 0
    atoms[2] = 3 * sign * atoms[0].roll(shift, 1)
    found = max_correlations(atoms, torch.tensor([1.0, 0.5, 2.0]), (stride,), one_sided=one_sided)
    assert (found > 0.99).tolist() == [is_repeat, False, False]


@pytest.mark.parametrize("taps", [(), (1,)])
def test_correlations_in_blocks_equal_those_of_the_whole_matrix(taps, monkeypatch):
    monkeypatch.setattr("deepadmm.dictionaries.initialisation._CORRELATIONS_AT_ONCE", 150)
    atoms, energies = unit_atoms(torch.randn(23, 5)), torch.rand(23)
    expected = ((atoms @ atoms.T).abs() * (energies > energies[:, None])).amax(1)
    found = max_correlations(atoms.reshape(23, 5, *taps), energies, taps, one_sided=False)
    torch.testing.assert_close(found, expected)
