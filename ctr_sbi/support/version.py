"""The release number, apart so that reading it imports little."""

import functools

__version__ = "0.2.0"


@functools.cache
def code_digest() -> str:
    """Of the package's own source. It tells apart two states of the code with one number."""
    import hashlib
    from importlib import resources
    from pathlib import Path

    digest, roots = (
        hashlib.sha256(),
        (Path(str(resources.files(x))) for x in ("ctr_sbi", "ctr_sbi.simulators")),
    )
    files = {
        path.resolve()
        for root in roots
        for path in root.rglob("*.py")
        if path.name != "__init__.py"
    }
    for content in sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in files):
        digest.update(content)
    return digest.hexdigest()[:12]
