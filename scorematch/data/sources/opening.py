"""The kind of source that suits the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, Dataset

from scorematch.data.sources.base import Source, SourceArguments
from scorematch.data.sources.held_out import ELSEWHERE
from scorematch.data.sources.image_folder import ImageFolder, is_folder
from scorematch.data.sources.items import ModuleLoaders, is_indexed
from scorematch.data.sources.lazy import DatasetSource
from scorematch.data.sources.shards import columns_of_whole, joined_table
from scorematch.data.sources.stream import StreamSource
from scorematch.data.sources.table import TableSource, aligned_companions, read_source

# The reader's options that can be applied to one batch at a time.
_ITEM_OPTIONS = {"columns", "exclude", "key"}


def holds_items(data: Any) -> bool:
    """Whether the data are PyTorch's or Lightning's, and not a table."""
    return isinstance(data, Dataset | DataLoader | LightningDataModule)


def open_source(data: Any, arguments: SourceArguments) -> Source:
    """Read a table at once, a map-style Dataset by index, and anything else as a stream."""
    if arguments.processes.differ(_kind(data)):
        raise ValueError(
            "The processes were given different kinds of data. Give each a table, or each a Dataset, and so on."
        )
    if arguments.options.incomplete == "impute":
        if isinstance(data, DataLoader | LightningDataModule) or is_folder(data):
            raise ValueError("data.incomplete=impute needs all the rows at once. Pass a table, an array or a Dataset.")
        arguments = replace(arguments, reader={**arguments.reader, "keep_gaps": True})
    if isinstance(data, LightningDataModule):
        return _from_module(data, arguments)
    arguments = _with_held_out_agreed(arguments)
    if is_folder(data):
        return _from_folder(data, arguments)
    if arguments.options.image_size:
        raise ValueError("data.image_size is for a folder of pictures. Resize other images yourself.")
    if not holds_items(data):
        return _from_table(data, arguments)
    table_options = arguments.reader.keys() - _ITEM_OPTIONS
    if isinstance(data, Dataset) and (arguments.options.in_memory or table_options):
        in_memory = arguments.options.model_copy(update={"in_memory": True})
        return _from_table(data, replace(arguments, options=in_memory))
    if table_options:
        raise ValueError(f"The option {min(table_options)} is for files and tables, and not for a loader's batches.")
    if is_indexed(data):
        return DatasetSource(data, arguments)
    return StreamSource(data, arguments)


def _kind(data: Any) -> tuple[bool, ...]:
    """What decides how the data are read."""
    return isinstance(data, LightningDataModule), is_folder(data), holds_items(data), is_indexed(data)


def _with_held_out_agreed(arguments: SourceArguments) -> SourceArguments:
    """Validation or test rows that one process has are those of all."""
    for name in ("val", "test"):
        is_here = getattr(arguments, name) is not None
        if any(arguments.processes.gather(is_here)) and not is_here:
            elsewhere: dict[str, Any] = {name: ELSEWHERE}
            arguments = replace(arguments, **elsewhere)
    return arguments


def _from_table(data: Any, arguments: SourceArguments) -> Source:
    """If the processes have different tables, each gets all their rows."""
    processes = arguments.processes
    if processes.count == 1:
        return TableSource(data, arguments)
    table = read_source(data, arguments)
    columns = columns_of_whole(processes, table)
    if columns != table.columns:
        table = read_source(data, replace(arguments, reader={**arguments.reader, "columns": columns}))
    table, given, weights = joined_table(processes, table, *aligned_companions(data, arguments))
    return TableSource(table, replace(arguments, given=given, weights=weights))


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
    _prepare(module, arguments)
    module.setup("fit")
    train = _loaders(module, "train_dataloader")
    if train is None:
        raise ValueError(f"{type(module).__name__} has no train_dataloader, or it gives no batches.")
    if arguments.val is None:
        arguments = replace(arguments, val=_loaders(module, "val_dataloader"))
    if arguments.test is None and is_overridden("test_dataloader", module):
        module.setup("test")
        arguments = replace(arguments, test=_loaders(module, "test_dataloader"))
    return StreamSource(train, _with_held_out_agreed(arguments))


def _prepare(module: LightningDataModule, arguments: SourceArguments) -> None:
    """As in Lightning, one process of each node downloads and writes, while the others wait."""
    rank = arguments.processes.rank
    if rank and module.trainer is not None and module.prepare_data_per_node:
        rank = module.trainer.local_rank
    if rank == 0:
        module.prepare_data()
    arguments.processes.gather(None)


def _loaders(module: LightningDataModule, hook: str) -> ModuleLoaders | None:
    """What one of the module's hooks gives, or None if it says in any of the usual ways that it has nothing."""
    try:
        given = getattr(module, hook)()
    except NotImplementedError:
        return None
    except MisconfigurationException as error:
        # This is what Lightning's own hook raises.
        if f"`{hook}` must be implemented" in str(error):
            return None
        raise
    if isinstance(given, Mapping) and len(given) > 1 and hook == "train_dataloader":
        raise ValueError("train_dataloader gives a dict of loaders. Give one loader, whose items may be dicts.")
    loaders = ModuleLoaders(module, given)
    return loaders if loaders.loaders else None
