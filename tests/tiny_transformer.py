"""A tiny GPT-2 with random weights, so that no test downloads a model."""

from pathlib import Path

import numpy as np
import pytest

WORDS = ["<end>", *(f"w{number}" for number in range(1, 30))]


def save_tiny_transformer(folder):
    """Save two blocks of width 16, and a tokenizer for ``WORDS``, as Hugging Face saves them."""
    transformers, tokenizers = map(pytest.importorskip, ("transformers", "tokenizers"))
    vocabulary = {word: number for number, word in enumerate(WORDS)}
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, unk_token=WORDS[0]))
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, bos_token=WORDS[0], eos_token=WORDS[0]
    ).save_pretrained(folder)
    sizes = {"n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 128, "vocab_size": len(WORDS)}
    config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
    transformers.GPT2LMHeadModel(config).save_pretrained(folder)


def write_text(path):
    Path(path).write_text(" ".join(np.random.default_rng(0).choice(WORDS[1:], 4000)))
