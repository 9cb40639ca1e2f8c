"""A folder with the two decoders. They are the same for every model."""

import ast
import subprocess
from pathlib import Path

from cbp_compress.errors import CBPError
from cbp_compress.exporters.own_files import write_export
from cbp_compress.files import StrPath
from cbp_compress.packing import unpacking

_HERE = Path(__file__).parent
_MODULES = ("bits", "cursor", "lanes", "matrices", "stored", "gaps", "archive")  # each needs only those before it
_IMPORTS = "# The imports go here.\n"
_BODIES = "# The modules go here.\n"
_IN_NODE = """
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
const { unpack } = await import(process.argv[1]);
for (const [name, bytes] of Object.entries(await unpack(readFileSync(process.argv[2]))))
  console.log(name, createHash("sha256").update(bytes).digest("hex"));
"""


def python_decoder() -> str:
    """The very code with which this package reads a file, as one module."""
    imports, bodies = set[str](), []
    for name in _MODULES:
        text = Path(unpacking.__file__).with_name(f"{name}.py").read_text("utf-8")
        module = ast.parse(text)
        own = [x for x in module.body if isinstance(x, ast.Import | ast.ImportFrom)]
        imports |= {line for line in map(ast.unparse, own) if "cbp_compress" not in line}
        title = [f"# {line}".rstrip() for line in str(ast.get_docstring(module)).splitlines()]
        bodies.append("\n".join([*title, *text.splitlines()[own[-1].end_lineno :]]) + "\n")
    frame = (_HERE / "unpack.py.in").read_text("utf-8")
    return frame.replace(_IMPORTS, "\n".join(sorted(imports)) + "\n").replace(_BODIES, "\n\n".join(bodies))


def save_unpack(folder: StrPath) -> None:
    """Write unpack.js with its types, and unpack.py. Each turns any model.cbp into its ONNX files."""
    files = {name: (_HERE / name).read_bytes() for name in ("unpack.js", "unpack.d.ts", "package.json")}
    write_export(Path(folder), files | {"unpack.py": python_decoder().encode()}, "unpack.js")


def unpack_in_node(model: Path) -> dict[str, str]:
    """The SHA-256 of each file that the installed unpack.js gives."""
    words = ["node", "--input-type=module", "-e", _IN_NODE, (_HERE / "unpack.js").as_uri(), str(model.resolve())]
    if (done := subprocess.run(words, capture_output=True, text=True)).returncode:
        cause = next((line for line in done.stderr.splitlines() if "Error:" in line), f"exit code {done.returncode}")
        raise CBPError(f"Node could not unpack {model} ({cause}). Use Node 18 or later, and export it again.")
    return dict(map(str.split, done.stdout.splitlines()))
