"""Abbreviated flags that a release accepted, and that a later flag would make ambiguous."""

# Each flag has its shortest abbreviation.
_SHORTEST = {
    "restore": {"--output": "--o", "--force": "--f", "--sigma": "--s", "--coils": "--co"},
    "learn": {"--atoms": "--a"},
    "evaluate": {"--keep": "--k", "--force": "--f"},
    "encode": {
        "--force": "--f",
        "--shrinkage": "--sh",
        "--max-iterations": "--ma",
        "--radius": "--r",
    },
    "export": {"--force": "--f", "--shape": "--s"},
    "lasso": {"--cv": "--c", "--max-iterations": "--m"},
    "pca": {"--components": "--c", "--max-iterations": "--m"},
    "quantile": {"--max-iterations": "--m"},
}


def expanded(words: list[str]) -> list[str]:
    """Write these flags in full. The first word is the command, and ``--`` ends the flags."""
    flags = _SHORTEST.get(words[0], {}) if words else {}
    end = words.index("--") if "--" in words else len(words)
    return [_expanded(word, flags) for word in words[:end]] + words[end:]


def _expanded(word: str, flags: dict[str, str]) -> str:
    name, equals, value = word.partition("=")
    for flag, shortest in flags.items():
        if name.startswith(shortest) and flag.startswith(name):
            return flag + equals + value
    return word
