"""GPT-2 small, cut where the residual stream enters block 6: activations, and the splice score."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

MODEL = "openai-community/gpt2"
BLOCK = 6
LENGTH = 128
TUNE_SHARE = 0.04
VALID_SEQUENCES = 256
_BATCH = 4


class _Linear(nn.Module):
    """A float32 linear layer on oneDNN, which is faster than MKL on some processors."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        super().__init__()
        self.weight = weight.detach().contiguous().to_mkldnn()
        self.bias = None if bias is None else bias.detach().to_mkldnn()

    def forward(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1]).to_mkldnn()
        return nn.functional.linear(rows, self.weight, self.bias).to_dense().view(*x.shape[:-1], -1)


@functools.cache
def _model() -> nn.Module:
    from transformers import AutoModelForCausalLM

    # The same function as GPT-2's own GELU, in one operation.
    model = AutoModelForCausalLM.from_pretrained(MODEL, activation_function="gelu_pytorch_tanh")
    if torch.backends.mkldnn.is_available():
        for block in model.transformer.h:
            for owner in (block.attn, block.mlp):
                for name, layer in list(owner.named_children()):
                    if name.startswith("c_"):
                        setattr(owner, name, _Linear(layer.weight.T, layer.bias))
        model.lm_head = _Linear(model.lm_head.weight, None)
    return model.eval()


def _sequences(text: Path) -> Tensor:
    """Cut a text into (sequences, LENGTH) token ids, each starting with BOS."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    ids = torch.tensor(tokenizer(text.read_text(encoding="utf-8"), verbose=False).input_ids)
    ids = ids[: len(ids) - len(ids) % (LENGTH - 1)].view(-1, LENGTH - 1)
    return torch.cat([torch.full((len(ids), 1), tokenizer.bos_token_id), ids], dim=1)


@torch.no_grad()
def _residual(tokens: Tensor) -> Tensor:
    transformer = _model().transformer
    x = transformer.wte(tokens) + transformer.wpe.weight[: tokens.shape[1]]
    for block in transformer.h[:BLOCK]:
        x = block(x)
    return x


def write_activations(data: Path, folder: Path) -> None:
    """Write train, tune and valid as float16 rows without position 0, and their token ids.

    `data` holds WikiText-2's test.txt and valid.txt. Row i of a split belongs to entry i of
    `tokens[:, 1:].ravel()`. first_position.npy has position 0 of every training sequence.
    """
    folder.mkdir(parents=True, exist_ok=True)
    text = _sequences(data / "test.txt")
    cut = len(text) - round(TUNE_SHARE * len(text))
    valid = _sequences(data / "valid.txt")[:VALID_SEQUENCES]
    for split, tokens in {"tune": text[cut:], "valid": valid, "train": text[:cut]}.items():
        x = torch.cat([_residual(batch).half() for batch in tokens.split(_BATCH)])
        np.save(folder / f"{split}_tokens.npy", tokens.numpy())
        np.save(folder / f"{split}.npy", x[:, 1:].flatten(0, 1).numpy())
    np.save(folder / "first_position.npy", x[:, 0].numpy())


def load_rows(folder: Path | str, split: str) -> Tensor:
    """Read the activations of a split as float32, (rows, 768)."""
    return torch.from_numpy(np.load(Path(folder) / f"{split}.npy")).float()


@torch.no_grad()
def _losses(rows: Tensor, tokens: Tensor) -> Tensor:
    """Each sequence's mean next-token loss at positions 1 and up, given their residual stream."""
    model = _model()
    first = _residual(tokens[:1, :1])
    losses = []
    streams = rows.view(len(tokens), LENGTH - 1, -1)
    for x, ids in zip(streams.split(_BATCH), tokens.split(_BATCH), strict=True):
        x = torch.cat([first.expand(len(x), -1, -1), x[:, :-1]], dim=1)
        for block in model.transformer.h[BLOCK:]:
            x = block(x)
        for stream, targets in zip(model.transformer.ln_f(x[:, 1:]), ids[:, 2:], strict=True):
            losses.append(nn.functional.cross_entropy(model.lm_head(stream), targets))
    return torch.stack(losses)


@torch.no_grad()
def splice_score(
    fit: Callable[[Tensor], Tensor],
    folder: Path | str,
    split: str = "tune",
    sequences: int | None = None,
) -> dict[str, float]:
    """Measure the rise in GPT-2's loss, in nats, with `fit(rows)` in place of the activations.

    `fit` maps float32 (rows, 768) to the same shape. Position 0 is left as it is. The result has
    the mean `rise`, its standard `error` over sequences and the unspliced `loss`. The blocks
    before the cut do not run again, and the unspliced losses are cached in `folder`.
    """
    tokens = torch.from_numpy(np.load(Path(folder) / f"{split}_tokens.npy"))
    rows = load_rows(folder, split)
    cache = Path(folder) / f"{split}_losses.npy"
    if not cache.exists():
        np.save(cache, _losses(rows, tokens).numpy())
    clean = torch.from_numpy(np.load(cache))[:sequences]
    batches = rows[: len(clean) * (LENGTH - 1)].split(2048)
    fitted = torch.cat([fit(batch).float() for batch in batches])
    rise = _losses(fitted, tokens[: len(clean)]) - clean
    error = rise.std() / len(rise) ** 0.5
    return {"rise": rise.mean().item(), "error": error.item(), "loss": clean.mean().item()}
