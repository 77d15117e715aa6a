"""Text that looks the same, or is the same whole number, in one spelling."""

import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from trainer.data.arrow import from_numpy, from_texts, matches, to_numpy

_ALIKE = {
    **dict.fromkeys([0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " "),
    **dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF], ""),  # invisible
    **dict.fromkeys([0x2010, 0x2011, 0x2212], "-"),
    **dict.fromkeys([0x2019, 0x02BC], "'"),
    0xB5: "\u03bc",  # the micro sign and the Greek letter
}
_AS_DECIMAL = r"^(0|-?[1-9]\d*)[.,]0+$"
_AS_POWER = r"^[1-9]e\+(0[5-9]|1[0-5])$|^[1-9]\.\de\+0[7-9]$"  # R writes 100000 as 1e+05


def common_spelling(ids: pa.Array, numbers: bool = True) -> pa.Array:
    """With composed accents and plain spaces, without invisible marks and, for `numbers`, with `100.0` as `100`."""
    if ids.type != pa.string():
        return ids
    if (odd := ~to_numpy(pc.string_is_ascii(ids), True)).any():
        texts = ids.filter(from_numpy(odd)).to_pylist()
        plain = [unicodedata.normalize("NFC", text.translate(_ALIKE)).strip() or text for text in texts]
        ids = pc.replace_with_mask(ids, from_numpy(odd), from_texts(plain))
    if not numbers or not matches(ids, r"[.,]0+$|e\+").any():
        return ids
    if (powers := matches(ids, _AS_POWER)).any():
        whole = ids.filter(from_numpy(powers)).cast(pa.float64()).cast(pa.int64())
        ids = pc.replace_with_mask(ids, from_numpy(powers), whole.cast(pa.string()))
    return pc.replace_substring_regex(ids, _AS_DECIMAL, r"\1")


def distinct_looks(texts: set[str]) -> list[str]:
    """One of each set that look the same, sorted."""
    ordered = sorted(texts, reverse=True)
    chosen = dict(zip(common_spelling(from_texts(ordered), numbers=False).to_pylist(), ordered, strict=True))
    return sorted(common if common in texts else text for common, text in chosen.items())
