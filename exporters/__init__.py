"""A packed model to a file, and a file back to predictions. Nothing here imports torch."""

from cbp_compress.exporters.c.folder import save_c
from cbp_compress.exporters.cbp_file import load_cbp, save_cbp
from cbp_compress.exporters.engines import Predictor
from cbp_compress.exporters.mcu.folder import save_mcu
from cbp_compress.exporters.onnx_file import save_onnx
from cbp_compress.exporters.unpack.folder import save_unpack
from cbp_compress.exporters.web.folder import save_web

__all__ = ["Predictor", "load_cbp", "save_c", "save_cbp", "save_mcu", "save_onnx", "save_unpack", "save_web"]
