"""Hugging Face's tokenizers for JavaScript, which a text model's web folder needs. npm fetches it, and caches it."""

import hashlib
import shutil
import subprocess
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from cbp_compress.errors import CBPError, InputError

PACKAGE = "@huggingface/tokenizers@0.2.0"
_SHA256 = "258e46332101335ce8d95aed7745b19ac3b46d37f3e159a89cf894c2ea9b1d3a"
_FILES = {"tokenizers.js": "package/dist/tokenizers.min.mjs", "tokenizers-LICENSE": "package/LICENSE"}


@cache
def library_files() -> dict[str, bytes]:
    if not (npm := shutil.which("npm")):
        raise InputError(f"The web export of a text model takes {PACKAGE} from npm. Install Node.js with npm.")
    with tempfile.TemporaryDirectory(prefix="cbp-npm-") as folder:
        words = [npm, "pack", PACKAGE, "--prefer-offline", "--ignore-scripts", "--no-update-notifier"]
        done = subprocess.run(words, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not (packed := next(Path(folder).glob("*.tgz"), None)):
            cause = next(iter(done.stderr.strip().splitlines()), f"exit code {done.returncode}")
            raise CBPError(f"npm could not fetch {PACKAGE} ({cause}). Check the network: it is needed only once.")
        with tarfile.open(packed) as archive:
            members = {name: archive.extractfile(member) for name, member in _FILES.items()}
            files = {name: member.read() if member else b"" for name, member in members.items()}
    if hashlib.sha256(files["tokenizers.js"]).hexdigest() != _SHA256:
        raise CBPError(f"npm gave another {PACKAGE} than the published one. Check its registry, and clean its cache.")
    return files
