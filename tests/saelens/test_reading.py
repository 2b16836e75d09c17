"""``from_saelens`` reads what the real SAELens saves."""

import json

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da

sae_lens = pytest.importorskip("sae_lens")
KINDS = {
    "Standard": {},
    "Gated": {},
    "JumpReLU": {},
    "TopK": {"k": 3},
    "AbsTopK": {"k": 3},
    "BatchTopK": {"k": 3.0},
    "MatryoshkaBatchTopK": {"k": 3, "matryoshka_widths": [8, 24]},
    "MatchingPursuit": {"max_iterations": 3},
}


def trained(kind, **options):
    config = getattr(sae_lens, f"{kind}TrainingSAEConfig")(12, 24, **KINDS[kind] | options)
    sae = getattr(sae_lens, f"{kind}TrainingSAE")(config)
    sae.W_dec.data *= 0.5 + torch.rand(24, 1)
    sae.b_dec.data.normal_()
    return sae


@pytest.mark.filterwarnings("ignore:decoder_init_norm")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("save", ["save_model", "save_inference_model"])
@pytest.mark.parametrize("centres", [False, True])
def test_the_network_decodes_as_the_sae_does(kind, save, centres, tmp_path):
    getattr(trained(kind, apply_b_dec_to_input=centres), save)(tmp_path)
    sae = (sae_lens.TrainingSAE if save == "save_model" else sae_lens.SAE).load_from_disk(tmp_path)
    codes, given = torch.rand(5, 24), None if KINDS[kind] else 3
    for network in (da.from_saelens(tmp_path, given), da.from_saelens(sae, given)):
        assert type(network) is da.TopKNet
        assert (network.nonzeros, network.config()["nonnegative"]) == (3, kind != "AbsTopK")
        assert_close(network.decode([codes]), sae.decode(codes))
    assert da.from_saelens(tmp_path, nonzeros=5).nonzeros == 5
    if given:
        with pytest.raises(ValueError, match="Pass nonzeros"):
            da.from_saelens(tmp_path)


def test_a_decoder_that_is_not_rescaled_keeps_its_norms(tmp_path):
    sae = trained("TopK", rescale_acts_by_decoder_norm=False).bfloat16()
    sae.save_inference_model(tmp_path)
    assert_close(da.from_saelens(tmp_path).dictionaries[0].atoms(), sae.W_dec.float())


@pytest.mark.parametrize("kind", ["expected_average_only_in", "covariance_whitening"])
def test_a_checkpoints_normalisation_is_folded_in(kind, tmp_path):
    from sae_lens.training.activation_scaler import ActivationScaler, ActivationWhitening

    sae, codes = trained("TopK", normalize_activations=kind), torch.rand(5, 24)
    sae.save_model(tmp_path)
    for source in (tmp_path, sae):
        with pytest.raises(ValueError, match=f"{kind}.*fold_activation"):
            da.from_saelens(source)
    scaler, matrix = ActivationScaler(0.3), torch.eye(12) + 0.1 * torch.randn(12, 12)
    if kind == "covariance_whitening":
        whitening = ActivationWhitening(torch.randn(12), matrix, matrix.inverse())
        scaler = ActivationScaler(whitening=whitening)
    scaler.save(str(tmp_path / "activation_scaler.json"))
    assert_close(da.from_saelens(tmp_path).decode([codes]), scaler.unscale(sae.decode(codes)))


@pytest.mark.parametrize("kind", ["layer_norm", "constant_norm_rescale"])
def test_a_normalisation_of_each_row_is_refused_by_name(kind, tmp_path):
    trained("Standard", normalize_activations=kind).save_inference_model(tmp_path)
    with pytest.raises(ValueError, match=kind):
        da.from_saelens(tmp_path, 3)


def test_a_transcoder_is_refused(tmp_path):
    config = sae_lens.TranscoderConfig(d_in=12, d_sae=24, d_out=12, apply_b_dec_to_input=False)
    sae_lens.Transcoder(config).save_model(tmp_path)
    with pytest.raises(ValueError, match="'transcoder' is not supported"):
        da.from_saelens(tmp_path, 3)


def test_a_config_from_before_version_6_is_read(tmp_path):
    trained("TopK", rescale_acts_by_decoder_norm=False).save_inference_model(tmp_path)
    old = {"d_in": 12, "d_sae": 24, "dtype": "torch.float32", "normalize_activations": False}
    old |= {"activation_fn_str": "topk", "activation_fn_kwargs": {"k": 7}}
    (tmp_path / "cfg.json").write_text(json.dumps(old))
    sae, network = sae_lens.SAE.load_from_disk(tmp_path), da.from_saelens(tmp_path)
    assert network.nonzeros == sae.cfg.k == 7
    assert_close(network.decode([torch.eye(24)]), sae.decode(torch.eye(24)))
