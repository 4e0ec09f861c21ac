"""The checkpoint file: safetensors weights, with JSON metadata in the header.

Nothing is unpickled, and nothing that the metadata names is imported here.
"""

import hashlib
import json
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ctr_sbi.support.atomic import replacing
from ctr_sbi.support.errors import InputError
from ctr_sbi.support.version import __version__

FORMAT_VERSION = 3
SUFFIX = ".safetensors"
_HEADER_KEY = "ctr_sbi"


def shipped_checkpoints() -> dict[str, Path]:
    files = resources.files("ctr_sbi.checkpoints").iterdir()
    paths = sorted(Path(str(file)) for file in files if file.name.endswith(SUFFIX))
    return {path.stem: path for path in paths}


def find_checkpoint(name_or_path: str | Path) -> Path:
    shipped = shipped_checkpoints()
    if isinstance(name_or_path, str) and name_or_path in shipped:
        return shipped[name_or_path]
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        raise InputError(
            f"There is no checkpoint {str(name_or_path)!r}. Give the path of a {SUFFIX} file, "
            f"or a shipped name: {', '.join(sorted(shipped))}."
        )
    return path


def write_checkpoint(
    path: Path, weights: Mapping[str, Tensor], metadata: Mapping[str, Any]
) -> None:
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in weights.items()}
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    header = {**metadata, **versions, "weights_sha256": _digest(tensors)}
    content = safetensors.torch.save(tensors, {_HEADER_KEY: json.dumps(header)})
    with replacing(path) as draft:
        draft.write_bytes(content)


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = json.loads((file.metadata() or {})[_HEADER_KEY])
            version = int(metadata["format_version"])
            names = file.keys()
            weights = {name: file.get_tensor(name).clone() for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a safetensors file ({error}). "
            "Copy it again, or train a new one."
        ) from None
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"{path} has no ctr-sbi metadata. Give a checkpoint made by `ctr-sbi train`."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade ctr-sbi."
        )
    if metadata.get("weights_sha256") != _digest(weights):
        raise InputError(f"{path} is damaged: its weights fail their checksum. Copy it again.")
    return weights, metadata


def _digest(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
