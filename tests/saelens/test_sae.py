"""``as_saelens``, against the real SAELens."""

import copy
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.layers.top_k_iteration import TopKIteration
from tests.tiny_transformer import save_tiny_transformer

sae_lens = pytest.importorskip("sae_lens")
HOOK = "blocks.1.hook_resid_pre"


def coder(features=16, **options):
    atoms = torch.randn(features, 40) * (0.5 + torch.rand(40))
    network = da.TopKNet([da.DenseDictionary.from_tensor(atoms)], **{"nonzeros": 4} | options)
    if network.mean is not None:
        network.mean.data.normal_(std=0.01)
    return network


@pytest.fixture
def bridge(tmp_path):
    save_tiny_transformer(tmp_path)
    return sae_lens.SAETransformerBridge.boot_transformers(str(tmp_path), device="cpu").eval()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": False, "centre": False, "rho": 0.3},
        {"threshold": torch.linspace(0, 2, 40)},
    ],
)
@pytest.mark.parametrize("leading", [(), (5,), (2, 3), (2, 1, 3)])
def test_it_encodes_and_decodes_as_the_network_does(options, leading):
    network, x = coder(**options), torch.randn(*leading, 16)
    sae, rows = da.as_saelens(network, HOOK, model_name="tiny"), x.reshape(-1, 16)
    assert isinstance(sae, sae_lens.SAE)
    assert (sae.cfg.d_in, sae.cfg.d_sae, sae.cfg.k) == (16, 40, 4)
    assert sae.get_name() == f"sae_tiny_{HOOK}_40"
    assert_close(sae.encode(x), network.encode(rows)[0].view(*leading, 40))
    assert_close(sae(x), network(rows).view(x.shape))
    assert_close(sae.encode(x) @ sae.W_dec + sae.b_dec, sae(x))


def test_an_empty_batch_and_a_wrong_width():
    sae = da.as_saelens(coder().freeze())
    assert sae(torch.zeros(2, 0, 16)).shape == (2, 0, 16)
    with pytest.raises(ValueError, match=r"\(\.\.\., 16\)"):
        sae(torch.zeros(2, 8))


def test_the_gradients_are_the_networks_and_match_finite_differences():
    network, x = coder().double(), torch.randn(6, 16, dtype=torch.double, requires_grad=True)
    sae, weights = da.as_saelens(network), torch.randn(6, 40, dtype=torch.double)
    with torch.inference_mode():
        sae(x)
    found = torch.autograd.grad((sae.encode(x) * weights).sum(), [x, sae.W_dec, sae.b_dec])
    inputs = [x, network.dictionaries[0].weight, network.mean]
    of_x, of_atoms, of_mean = torch.autograd.grad((network.encode(x)[0] * weights).sum(), inputs)
    assert_close(found, (of_x, of_atoms.T, of_mean))
    assert torch.autograd.gradcheck(sae, x, fast_mode=True)


def test_it_factorises_again_only_after_a_change(monkeypatch):
    calls, factorise = [], TopKIteration.factorise
    monkeypatch.setattr(TopKIteration, "factorise", lambda self: calls.append(1) or factorise(self))
    sae, x = da.as_saelens(coder()), torch.randn(9, 16)
    sae(x).sum().backward()
    with torch.no_grad():
        sae(x[:2])
    assert len(calls) == 1
    changes = [
        lambda: torch.optim.SGD(sae.parameters(), 0.1).step(),
        lambda: sae.W_dec.data[:20].neg_(),
        lambda: sae.threshold.fill_(1.0),
        lambda: setattr(sae.cfg, "k", 2),
        lambda: sae.load_state_dict(da.as_saelens(coder()).state_dict()),
    ]
    for change in changes:
        before = sae.encode(x)
        change()
        assert not torch.allclose(sae.encode(x), before)
        assert_close(sae.encode(x), da.from_saelens(sae).encode(x)[0])


@pytest.mark.parametrize("dtype", [torch.double, torch.half, torch.bfloat16])
def test_it_follows_its_dtype(dtype):
    sae, x = da.as_saelens(coder()), torch.randn(200, 16)
    error = (sae(x) - x).norm()
    moved = copy.deepcopy(sae).to(dtype)
    assert moved.encode(x).dtype == moved(x).dtype == moved.W_enc.dtype == moved.dtype == dtype
    assert (moved(x) - x).norm().item() == pytest.approx(error.item(), rel=0.02)
    with torch.autocast("cpu"):
        assert (sae(x) - x).norm().item() == pytest.approx(error.item(), rel=0.02)
    assert sae.to("meta").threshold.is_meta


def test_its_hooks_see_and_change_the_codes():
    sae, x = da.as_saelens(coder()), torch.randn(2, 3, 16)
    output, cache = sae.run_with_cache(x)
    assert_close(cache["hook_sae_input"], x)
    for name in ("hook_sae_acts_pre", "hook_sae_acts_post"):
        assert_close(cache[name], sae.encode(x))
        ablated = sae.run_with_hooks(x, fwd_hooks=[(name, lambda codes, hook: codes * 0)])
        assert_close(ablated, sae.b_dec.expand_as(x))
    assert_close(cache["hook_sae_recons"], output)


def test_attention_heads_are_joined():
    network, x = coder(), torch.randn(5, 2, 8)
    sae = da.as_saelens(network, "blocks.0.attn.hook_z")
    assert_close(sae(x), network(x))


def test_w_enc_is_the_first_iterations_map_and_cannot_be_set():
    sae = da.as_saelens(coder(rho=2.0))
    norms = sae.W_dec.detach().norm(dim=1)
    unit = sae.W_dec.detach().T / norms
    solved = torch.linalg.solve(2 * torch.eye(16) + unit @ unit.T, unit)
    assert_close(sae.W_enc, solved / (solved * unit).sum(0) / norms)
    assert set(sae.state_dict()) == {"W_dec", "b_dec", "threshold"}
    with pytest.raises(AttributeError, match="no encoder weights"):
        sae.W_enc = torch.zeros(16, 40)


def test_folding_keeps_the_function():
    sae, x = da.as_saelens(coder(threshold=1.0)), torch.randn(9, 16)
    codes, output, norms = sae.encode(x), sae(x), sae.get_W_dec_norm()
    sae.fold_W_dec_norm()
    assert_close((sae.encode(x), sae(x)), (codes * norms, output))
    sae.fold_activation_norm_scaling_factor(4.0)
    assert_close((sae.encode(x / 4), sae(x / 4)), (codes * norms, output / 4))
    with pytest.raises(NotImplementedError, match="whitening"):
        sae.fold_activation_whitening(x[0], torch.eye(16), torch.eye(16))


def test_it_is_saved_and_loaded(tmp_path):
    network, x = coder(threshold=0.7, iterations=2, nonnegative=False, rho=0.5), torch.randn(9, 16)
    da.as_saelens(network, HOOK).save_model(tmp_path)
    loaded = sae_lens.SAE.load_from_disk(tmp_path)
    assert loaded.cfg.metadata.hook_name == HOOK
    assert_close(loaded(x), network(x))
    assert_close(sae_lens.SAE.load_from_disk(tmp_path, dtype="float64")(x).float(), network(x))
    assert_close(da.from_saelens(tmp_path).state_dict(), network.state_dict())


def test_an_import_lets_a_new_process_load_it(tmp_path):
    da.as_saelens(coder()).save_model(tmp_path)
    code = (
        "import sys, deepadmm as da; da.as_saelens, da.from_saelens(sys.argv[1])\n"
        "assert 'sae_lens' not in sys.modules\n"
        "import deepadmm.saelens, sae_lens; sae_lens.SAE.load_from_disk(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True, timeout=240)


def test_it_is_spliced_into_a_transformer(bridge):
    network, tokens = coder(), torch.randint(1, 30, (2, 8))
    sae = da.as_saelens(network, HOOK)

    def fit(x, hook):
        return network(x.flatten(0, 1)).view(x.shape)

    logits, cache = bridge.run_with_cache_with_saes(tokens, saes=[sae])
    assert_close(logits, bridge.run_with_hooks(tokens, fwd_hooks=[(HOOK, fit)]))
    assert not torch.allclose(logits, bridge(tokens))
    assert cache[bridge.get_sae_hook_name(sae)].count_nonzero(2).max() == 4
    assert_close(bridge.run_with_saes(tokens, saes=[sae], use_error_term=True), bridge(tokens))
    bridge.run_with_saes(tokens, saes=[sae], return_type="loss").backward()
    assert sae.W_dec.grad.any()


@pytest.mark.filterwarnings("ignore:The training dataset", "ignore:To copy construct")
def test_the_evals_of_saelens_agree_with_ours(bridge):
    from datasets import Dataset
    from sae_lens.evals import get_eval_everything_config
    from sae_lens.training.activation_scaler import ActivationScaler

    network, tokens = coder(), torch.randint(1, 30, (8, 16))
    sae = da.as_saelens(network, HOOK, context_size=16, prepend_bos=False)
    data = Dataset.from_dict({"tokens": tokens.tolist() * 4})
    store = sae_lens.ActivationsStore.from_sae(bridge, sae, data, streaming=False)
    config = get_eval_everything_config(8, 1, 1)
    theirs, features = sae_lens.run_evals(sae, store, bridge, ActivationScaler(), config)
    ours = da.evaluate_codes(network, bridge.run_with_cache(tokens)[1][HOOK])
    assert theirs["sparsity"]["l0"] == pytest.approx(ours.l0)
    explained = theirs["reconstruction_quality"]["explained_variance"]
    assert 1 - explained == pytest.approx(ours.fvu, rel=1e-3)
    assert features["feature_density"] == pytest.approx(ours.firing_rates.tolist())
    assert theirs["model_performance_preservation"]["ce_loss_with_sae"] > 0
    assert len(features["encoder_norm"]) == 40


def test_the_synthetic_evals_find_planted_features():
    from sae_lens import synthetic

    features = synthetic.FeatureDictionary(num_features=24, hidden_dim=32, bias=False)
    generator = synthetic.ActivationGenerator(24, firing_probabilities=torch.full((24,), 0.08))
    dictionary = da.DenseDictionary.from_tensor(features.feature_vectors.T)
    sae = da.as_saelens(da.TopKNet([dictionary], nonzeros=10, threshold=0.1))
    result = synthetic.eval_sae_on_synthetic_data(sae, features, generator, num_samples=500)
    assert min(result.mcc, result.explained_variance, result.classification.f1_score) > 0.99
