"""The kind of source that suits the data."""

from dataclasses import replace
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, Dataset

from scorematch.data.sources.items import Loaders, is_indexed
from scorematch.data.sources.lazy import DatasetSource, StreamSource
from scorematch.data.sources.rows import Request, Source
from scorematch.data.sources.table import TableSource


def holds_items(data: Any) -> bool:
    return isinstance(data, Dataset | DataLoader | LightningDataModule)


def open_source(data: Any, request: Request) -> Source:
    if isinstance(data, LightningDataModule):
        return _from_module(data, request)
    if not holds_items(data) or (request.in_memory and isinstance(data, Dataset)):
        return TableSource(data, request)
    if unused := request.reader.keys() - {"columns", "exclude", "key"}:
        if not isinstance(data, Dataset):
            raise ValueError(f"The option {min(unused)} is for files and tables, and not for a loader's batches.")
        return TableSource(data, replace(request, in_memory=True))
    return DatasetSource(data, request) if is_indexed(data) else StreamSource(data, request)


def _from_module(module: LightningDataModule, request: Request) -> Source:
    if not is_overridden("train_dataloader", module):
        raise ValueError(f"{type(module).__name__} has no train_dataloader.")
    module.prepare_data()
    module.setup("fit")
    train = Loaders(module, module.train_dataloader())
    if request.val is None and is_overridden("val_dataloader", module):
        request = replace(request, val=Loaders(module, module.val_dataloader()))
    if request.test is None and is_overridden("test_dataloader", module):
        module.setup("test")
        request = replace(request, test=Loaders(module, module.test_dataloader()))
    return StreamSource(train, request)
