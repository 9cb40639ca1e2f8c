"""The demo's network and images. NOTICE credits them, and scripts/make_demo.py makes them."""

from pathlib import Path

FOLDER = Path(__file__).resolve().parent

SETTINGS = {
    "checkpoint": str(FOLDER / "demo_net.safetensors"),
    "data": str(FOLDER),
    "classes": str(FOLDER / "classes.txt"),
    "scheme": "binary",
    "steps": 300,
}
