"""The kind of source that suits the data."""

from dataclasses import replace
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, Dataset

from scorematch.data.batches import Shuffled
from scorematch.data.sources.base import Source, SourceArguments
from scorematch.data.sources.image_folder import ImageFolder, is_folder
from scorematch.data.sources.items import ModuleLoaders, is_indexed
from scorematch.data.sources.lazy import DatasetSource, StreamSource
from scorematch.data.sources.table import TableSource

# The reader's options that can be applied to one batch at a time.
_ITEM_OPTIONS = {"columns", "exclude", "key"}


class _Table(TableSource, Shuffled):
    """A table whose batches can be resized."""


def holds_items(data: Any) -> bool:
    """Whether the data are PyTorch's or Lightning's, and not a table."""
    return isinstance(data, Dataset | DataLoader | LightningDataModule)


def open_source(data: Any, arguments: SourceArguments) -> Source:
    """Read a table at once, a map-style Dataset by index, and anything else as a stream."""
    if arguments.options.incomplete == "impute":
        if isinstance(data, DataLoader | LightningDataModule) or is_folder(data):
            raise ValueError("data.incomplete=impute needs all the rows at once. Pass a table, an array or a Dataset.")
        arguments = replace(arguments, reader={**arguments.reader, "keep_gaps": True})
    if isinstance(data, LightningDataModule):
        return _from_module(data, arguments)
    if is_folder(data):
        return _from_folder(data, arguments)
    if arguments.options.image_size:
        raise ValueError("data.image_size is for a folder of pictures. Resize other images yourself.")
    if not holds_items(data):
        return _Table(data, arguments)
    table_options = arguments.reader.keys() - _ITEM_OPTIONS
    if isinstance(data, Dataset) and (arguments.options.in_memory or table_options):
        in_memory = arguments.options.model_copy(update={"in_memory": True})
        return _Table(data, replace(arguments, options=in_memory))
    if table_options:
        raise ValueError(f"The option {min(table_options)} is for files and tables, and not for a loader's batches.")
    if is_indexed(data):
        return DatasetSource(data, arguments)
    return StreamSource(data, arguments)


def _from_folder(path: Any, arguments: SourceArguments) -> Source:
    """The subfolders are the classes, unless ``given`` is False or holds other conditions."""
    images = ImageFolder(path, arguments.options.image_size)
    if arguments.given is None or arguments.given is True:
        if images.classes is None and arguments.given:
            raise ValueError(f"{path} has no subfolders to take classes from. Leave out data.given.")
        arguments = replace(arguments, given=images.classes)
    if is_folder(arguments.val) or is_folder(arguments.test):
        raise ValueError("Held-out pictures are split off the one folder. Use data.val_fraction or data.test_fraction.")
    return DatasetSource(images, arguments)


def _from_module(module: LightningDataModule, arguments: SourceArguments) -> Source:
    if not is_overridden("train_dataloader", module):
        raise ValueError(f"{type(module).__name__} has no train_dataloader.")
    module.prepare_data()
    module.setup("fit")
    train = ModuleLoaders(module, module.train_dataloader())
    if arguments.val is None and is_overridden("val_dataloader", module):
        arguments = replace(arguments, val=ModuleLoaders(module, module.val_dataloader()))
    if arguments.test is None and is_overridden("test_dataloader", module):
        module.setup("test")
        arguments = replace(arguments, test=ModuleLoaders(module, module.test_dataloader()))
    return StreamSource(train, arguments)
