"""Reading text in any encoding that an editor or a spreadsheet may have used."""

import re
import warnings
from pathlib import Path

from deepadmm.io.atomic import PathLike
from deepadmm.io.errors import FormatError, reading
from deepadmm.io.limits import check_text

# UTF-32 comes first, because its little-endian byte-order mark begins with that of UTF-16.
_UNICODE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 2**16
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19]")
# These patterns are rare in Western European text: runs of accents, and symbols inside a word.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7f]{4}|[A-Za-z][¡-¬¯³¹¼-¿][A-Za-z]|\ufffd")


def read_text(path: PathLike, *, verbatim: bool = False) -> str:
    """Read UTF-8, UTF-16, UTF-32 or a Windows code page, and convert line ends to ``\\n``.

    A file does not record its code page. If the guess is uncertain, a warning names it.
    ``verbatim`` keeps the line ends, and accepts every control character except NUL.
    """
    with reading(path, "text file"):
        check_text(Path(path).stat().st_size)
        data = Path(path).read_bytes()
        text, guess = _decode(data, verbatim)
    if guess:
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text[:_SAMPLE_BYTES])[:1]
        warnings.warn(
            f"{path} is not UTF-8 and was read as {guess}; "
            f"if {repr(word[0]) if word else 'its text'} looks wrong, save the file as UTF-8",
            stacklevel=2,
        )
    if verbatim:
        return text.removeprefix("\ufeff")
    # Ctrl-Z is the end-of-file mark that `copy` appends on Windows.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(data: bytes, verbatim: bool) -> tuple[str, str | None]:
    """Return the text, and the code page if it had to be guessed."""
    if encoding := _declared_encoding(data):
        return data.decode(encoding), None
    if b"\0" in data if verbatim else _BINARY.search(data):
        raise FormatError("this is not a text file")
    try:
        return data.decode("utf-8"), None
    except UnicodeDecodeError as error:
        # Text in a code page is seldom valid UTF-8, so mostly valid text is damaged UTF-8.
        decoded = data.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", decoded)) > 2 * decoded.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise FormatError(f"line {line} is not UTF-8 like the rest; retype it") from None
    western = data.decode("cp1252", errors="replace")
    if not _NOT_WESTERN.search(western):
        central = data.decode("cp1250", errors="replace")
        return western, None if western == central else "cp1252"
    from charset_normalizer import from_bytes

    # Only cells with non-ASCII text reveal the language, and numbers would outweigh them.
    words = b" ".join(cell for cell in re.split(rb"[\r\n\t,;]", data) if not cell.isascii())
    if (best := from_bytes(words, cp_isolation=_CODE_PAGES).best()) is None:
        raise FormatError("the text encoding is not recognised; save the file as UTF-8")
    return data.decode(best.encoding), best.encoding


def _declared_encoding(data: bytes) -> str | None:
    for encoding in _UNICODE_ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # UTF-16 without a byte-order mark has a zero byte in each ASCII character.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
