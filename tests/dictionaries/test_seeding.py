import pytest
import torch

from deepadmm.dictionaries.seeding import duplicates, first_atoms, pieces, unit_atoms


def seeded():
    return torch.Generator().manual_seed(0)


def test_a_piece_is_centred_on_the_energy_and_wraps_around():
    signals = torch.zeros(3, 2, 9, 11)
    signals[1, 0, 0, 10], signals[1, 1, 8, 0] = 1.0, 1e-9
    (piece,) = pieces(signals, (3, 5), 1, seeded())
    assert torch.equal(piece, signals[1].roll((1, 3), (1, 2))[:, :3, :5])


def test_first_atoms_are_the_samples_and_then_random():
    signals = torch.randn(3, 50)
    atoms = first_atoms(signals, (), 5, seeded())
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
def test_a_repeat_is_what_a_code_can_undo(shift, sign, stride, one_sided, is_repeat):
    atoms = torch.randn(3, 2, 15)
    atoms[0, :, 10:] = 0
    atoms[2] = 3 * sign * atoms[0].roll(shift, 1)
    found = duplicates(atoms, torch.tensor([1.0, 0.5, 2.0]), (stride,), one_sided=one_sided)
    assert found.tolist() == [is_repeat, False, False]
