"""Making text safe to print on one line of a terminal."""

import re

# Control characters, line separators, the marks that reverse text, and the bytes of a name that is not valid Unicode.
UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def escape(text: object) -> str:
    """Replace the control characters in a text with backslash escapes, so that it is safe to print in a terminal."""
    return UNSAFE.sub(lambda match: ascii(match[0])[1:-1], str(text))
