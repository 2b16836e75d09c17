"""Learn sparse features of a language model's activations on a text, and write a page of them.

    python language_model_features.py openai-community/gpt2 book.txt

It needs the package transformers, which downloads the model.
"""

import sys
from pathlib import Path

import torch
from transformers import AutoModel, AutoTokenizer

import deepadmm as da

LENGTH = 128  # tokens in a sequence
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@torch.no_grad()
def activations(model_name, text, most_sequences):
    """Return the middle layer's activations, (sequences, positions, features), and their tokens."""
    tokenizer = AutoTokenizer.from_pretrained(model_name)
    model = AutoModel.from_pretrained(model_name).to(DEVICE)
    ids = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    if len(ids) < 5 * LENGTH:
        raise ValueError(f"the text has {len(ids)} tokens, and needs at least {5 * LENGTH}")
    ids = torch.tensor(ids).unfold(0, LENGTH, LENGTH)[:most_sequences]

    rows = []
    for batch in ids.split(8):
        layers = model(batch.to(DEVICE), output_hidden_states=True).hidden_states
        rows.append(layers[len(layers) // 2].cpu())
    tokens = [[tokenizer.decode([token]) for token in sequence[1:]] for sequence in ids.tolist()]
    # The first position has a huge norm whatever its token is, so it is left out.
    return torch.cat(rows)[:, 1:], tokens


def main(model_name, text_file, sequences=300, atoms=1024, nonzeros=16, seconds=60):
    text = Path(text_file).read_text(encoding="utf-8")
    rows, tokens = activations(model_name, text, sequences)
    held_out = len(rows) // 5

    learner = da.estimators.DictionaryLearning(
        atoms,
        n_nonzero_coefs=nonzeros,
        positive_code=True,
        centre=True,
        max_time=seconds,
        device=DEVICE,
        random_state=0,
    )
    learner.fit(rows[held_out:].flatten(0, 1))
    da.save(learner.network_, "coder.safetensors")

    scores = da.evaluate_codes(learner.network_, rows[:held_out], labels=tokens[:held_out])
    scores.save_page("features.html", context=6, title=f"Features of {model_name}")
    print(scores, "Open features.html in a browser.", sep="\n")
    return scores.plot()


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:]).savefig("firing_rates.png")
