"""The command line that does what the widget does."""

from __future__ import annotations

import hashlib
import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from platformdirs import user_cache_path


def cache_folder() -> Path:
    return user_cache_path("flimgrid", appauthor=False, ensure_exists=True)


def save_image(image: NDArray[Any], folder: Path, stem: str) -> Path:
    """Save a layer for a command to name. The name follows the content, so no other is replaced."""
    digest = hashlib.sha256(f"{image.shape}{image.dtype}".encode() + image.tobytes()).hexdigest()
    path = folder / f"{stem}_{digest[:8]}.npz"
    if not path.exists():
        unfinished = folder / f".{path.name}"
        np.savez_compressed(unfinished, labels=image)
        unfinished.replace(path)
    return path


def _quoted(word: str) -> str:
    if os.name != "nt":
        return shlex.quote(word)
    # Both cmd and PowerShell take double quotes, and PowerShell would split a bare list at its commas.
    return word if re.fullmatch(r"[\w.:\\/=-]+", word) else f'"{word}"'


def command(path: Path, keywords: Mapping[str, Any], output: Path, force: bool) -> str:
    words = ["flimgrid", "fit", str(path)]
    for name, value in {**keywords, "output": output, "force": force}.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words += [flag] * value
        else:
            for item in value if isinstance(value, list) else [value]:
                words += [flag, str(item)]
    return " ".join(map(_quoted, words))
