"""The library's messages, with their Python advice put as flags."""

import re

# Patterns and what replaces them, in order.
_SPELLINGS = (
    (
        r'Use TemperedStable\(\.\.\., normalization="unit"\)',
        "Use --noise tempered --normalization unit",
    ),
    (r'the "stable" or "tempered" normalization', "--normalization stable or tempered"),
    (r'normalization="(\w+)"', r"--normalization \1"),
    (r": no solve has failed, so it comes from .*? forward mode\.\)", "."),
    (r"a result is (NaN|infinite)", r"u is there, but a derivative is \1"),
    (r" A larger n reaches", " A larger --n reaches"),
    (r"ask for a survival or escape probability", "ask for --survival or --escape"),
    (r"as_printed=True", "--as-printed"),
    (r"\(beta=0, lam_left=lam\)", "(no --beta or --lam-left)"),
    (r"(?:method=)?Toeplitz\(\)", "--method toeplitz"),
    (r"(?:method=)?Graded\(\)", "--method graded"),
    (r"Toeplitz\((\d+)\)", r"--method toeplitz --n \1"),
    (r"Graded\((\d+)\)", r"--method graded --n \1"),
    (r"(?:Toeplitz|Graded)'s n\b", "--n"),
    (r"(?:a method with )?a larger n\b", "a larger --n"),
    (r"raise n\b", "raise --n"),
    (r"\btol=(?=\d)", "--tol "),
    (r"\btol=", "--tol"),
    (r"drift=Radial\(f\)", "a --drift that is one formula in r"),
    (r"lambda x, y: \(-x, -y\)", "'-x, -y'"),
    (r"such as \[\[1, 0\], \[0, 2\]\]", "such as '1,0;0,2'"),
    (r"write B @ B\.T", "give the matrix BBᵀ"),
    (r"inside\(x, y\)", "--region"),
    (r"Use Independent noise", "Use --noise tempered"),
    (r" For this problem, simulate gives exit positions and times\.", ""),
    (r"lambda x, y: \(y > 0\) & \(x\*\*2 \+ y\*\*2 >= 1\)", "'y > 0 & r >= 1'"),
    (r"Interval\(a=([^,]+), b=([^)]+)\)", r"\1,\2"),
    (r"Box\(sides=\((.*?)\)\)", r"the box \1"),
    (
        r"A Region takes a function and a 2D box.*",
        "--region needs a 2D --domain, as in '-1,1;-1,1'.",
    ),
    (r"Each of foci\b", "Each --focus"),
    (
        r"foci must list up to (\d+) \(position, width\) pairs.*",
        r"--focus may be given up to \1 times.",
    ),
    (
        r"target must be an Interval or a Box, a Region, or a list of 1 to (\d+).*",
        r"--escape may be given up to \1 times.",
    ),
    (r"\bthe order k must be\b", "--moment must be"),
    (r"\bthe count k must be\b", "--modes must be"),
    (r"\blam_left\b", "lam-left"),
)


def in_flags(message: str) -> str:
    """A message that quotes what the user typed stays as it is."""
    if message.startswith(("Cannot read", "Cannot write")):
        return message
    for pattern, replacement in _SPELLINGS:
        message = re.sub(pattern, replacement, message)
    return message
