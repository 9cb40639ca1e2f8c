"""The files that a run is given. It must notice when they change, and must never write to them."""

import hashlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cbp_compress.data.folders.finding import AnyData
from cbp_compress.errors import InputError
from cbp_compress.files import sha256
from cbp_compress.models.from_onnx.reading import external_files, is_onnx
from cbp_compress.models.from_onnx.stated import configs_beside
from cbp_compress.models.hub import fetch, is_hub_id
from cbp_compress.models.hub_folder import describing_files, folder_of
from cbp_compress.models.loading import check_config
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.folder import FILES
from cbp_compress.progress import Report
from cbp_compress.tasks.kinds import HEADS


@dataclass(frozen=True)
class GivenFiles:
    config: Config
    snapshot: Path | None  # of a hub model
    configs: list[Path]
    external: list[Path]  # an ONNX file's weights

    @classmethod
    def find(cls, config: Config, report: Report) -> "GivenFiles":
        path = Path(config.checkpoint)
        if is_hub_id(config.checkpoint):
            check = bool if config.arch else partial(check_config, heads=HEADS)
            return cls(config, fetch(config.checkpoint, config.revision, report, check), [], [])
        if is_onnx(path):
            return cls(config, None, configs_beside(path), external_files(path))
        return cls(config, None, describing_files(folder) if (folder := folder_of(path)) else [], [])

    def fingerprints(self, data: AnyData | None) -> dict[str, str]:
        """By what a message calls each."""
        config = self.config
        checkpoint, (factory, _, name) = Path(config.checkpoint), (config.arch or "").rpartition(":")
        if checkpoint.name.endswith(".index.json"):  # the weights are in the shards beside it
            checkpoint = checkpoint.parent
        configs = "".join(map(sha256, self.configs))
        found = {
            "checkpoint": sha256(checkpoint) if checkpoint.exists() else config.checkpoint,
            "hub's commit": self.snapshot and self.snapshot.name,
            "model's configs or tokenizer": configs and hashlib.sha256(configs.encode()).hexdigest(),
            "external data": "".join(map(sha256, self.external)),
            "architecture": f"{sha256(Path(factory))}:{name}" if factory.endswith(".py") else config.arch,
            "class names": config.classes and sha256(Path(config.classes)),
            "data": data and data.fingerprint(),
        }
        return {name: value for name, value in found.items() if value}

    def check_apart_from(self, folder: Path) -> None:
        """Also a file that an earlier run wrote there, which this one would otherwise be free to replace."""
        config, written = self.config, {folder / Path(name).parts[0] for names in FILES.values() for name in names}
        factory = (config.arch or "").rpartition(":")[0]
        named = map(Path, filter(None, (config.checkpoint, config.data, config.labels, config.classes, factory)))
        for path in (*named, *self.configs, *self.external):
            if path.exists() and any(x.is_relative_to(each) for each in written for x in (path, path.resolve())):
                raise InputError(f"{path} is an input, and a run in {folder} would replace it. Choose another --out.")
