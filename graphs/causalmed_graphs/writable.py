"""The one rule for characters that a file cannot hold."""

import re

# Control characters but the line feed, lone surrogates, and the two code points that XML forbids.
_UNWRITABLE = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def writable(words: str) -> str:
    """With a space for each such character."""
    return _UNWRITABLE.sub(" ", words)
