"""Working on the bytes of Arrow's text with NumPy, where that is several times as fast as Arrow's own functions."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_WORD = 8  # bytes that are compared as one integer
_FEW = 1000  # texts, which Arrow sorts in less time than it takes to prepare them


def text_buffers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return the bytes and the offsets, without a copy. Value i is `data[offsets[i]:offsets[i + 1]]`."""
    _, offsets, data = text.buffers()
    offset_type = np.int64 if pa.types.is_large_string(text.type) else np.int32
    if not len(text):
        return np.empty(0, np.uint8), np.zeros(1, offset_type)
    stop = text.offset + len(text) + 1
    return np.frombuffer(data or b"", np.uint8), np.frombuffer(offsets, offset_type, stop)[text.offset :]


def as_one_array(text: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the text in one piece with 64-bit offsets. Text that is stored so is not copied."""
    text = text.cast(pa.large_string())
    if isinstance(text, pa.Array):
        return text
    return text.chunk(0) if text.num_chunks == 1 else text.combine_chunks()


def byte_order(text: pa.Array) -> np.ndarray:
    """Return the permutation that sorts distinct texts by their bytes, as Arrow does."""
    if len(text) < _FEW:
        return pc.sort_indices(text).to_numpy().astype(np.intp)
    keys = _leading_words(text)
    order = np.argsort(keys)
    keys = keys[order]
    ties = np.flatnonzero(keys[1:] == keys[:-1])
    if len(ties):
        is_tied = np.zeros(len(keys), bool)
        is_tied[ties] = True
        is_tied[ties + 1] = True
        tied = order[is_tied]
        order[is_tied] = tied[pc.sort_indices(text.take(tied)).to_numpy()]
    return order


def _leading_words(text: pa.Array) -> np.ndarray:
    """Return the first eight bytes after the prefix that all the texts share, as integers that sort as they do."""
    least, greatest = (end.as_buffer().to_pybytes() for end in pc.min_max(text).values())
    shared = 0
    while shared < len(least) and least[shared] == greatest[shared]:
        shared += 1
    data, offsets = text_buffers(text)
    padded = np.concatenate([data[: offsets[-1]], np.zeros(_WORD, np.uint8)])
    word_at = np.ndarray(len(padded) - _WORD + 1, ">u8", padded, strides=(1,))
    words = word_at[offsets[:-1] + shared].astype(np.uint64)
    # A short text's word runs on into the next text, whose bytes are cleared.
    masks = np.array([2**64 - 2 ** (64 - 8 * length) for length in range(_WORD + 1)], np.uint64)
    return words & masks.take(np.diff(offsets) - shared, mode="clip")
