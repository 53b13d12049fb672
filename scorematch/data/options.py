"""The data options, each declared once with its type, its default and its description.

To add an option, add a field here and read it from ``DataOptions`` where it is needed. All else follows from the field:

- ``configs/__init__.py`` gives Hydra the key and its default.
- ``training/config/settings.py`` checks a run's value against the type.
- ``--help`` prints the description.
- ``TableDataModule`` takes it as a keyword argument, and has it in its signature and its docstring.
"""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar, get_type_hints

from pydantic import Field, field_validator

from scorematch.schema import Bound, Count, Names, NonNegative, Section, Share, Size

Class = TypeVar("Class", bound=type)


class LoadingOptions(Section):
    """How rows are read, split and put into batches. In a config, these keys start with ``data.``."""

    categorical: Names = None
    """The numeric conditions that are classes. By default, those whose integers count from 0 or 1."""
    convert: Literal["latitude_longitude"] | None = None
    """With latitude_longitude, the two columns are degrees on the sphere. Columns with such names need no more than
    domain=sphere. Unless their names say otherwise, the latitude comes first."""
    image_size: Size | None = None
    """For a folder of pictures: each is cut to a central square and resized to this many pixels a side."""
    incomplete: Literal["drop", "impute"] = "drop"
    """What to do with a table's rows that lack some values: leave them out, or fill the gaps with draws and train on
    them. impute assumes that whether a cell is missing does not depend on its value, given the rest of its row."""
    batch_size: Size = 256
    """Rows in a batch, summed over all processes. A DataLoader keeps its own batch size."""
    val_fraction: Annotated[float, Field(gt=0, lt=1)] = 0.15
    """The share of the rows, up to 10,000, that is held out for validation if no validation rows are given."""
    test_fraction: Share = 0.0
    """The share of the rows, up to 10,000, that is held out for testing if no test rows are given."""
    noise: NonNegative | Literal["auto"] = 0.0
    """The standard deviation of fresh Gaussian noise on each training batch, in the model's coordinates. In a run's
    config, auto sizes it from the data."""
    num_workers: Count = 0
    """The number of processes that read a Dataset. With 0, the training process reads it."""
    in_memory: bool = False
    """Whether to read a Dataset once, as a table, rather than batch by batch."""


class PreprocessingOptions(Section):
    """How rows are cleaned and mapped to the model's coordinates. These keys start with ``preprocessing.``."""

    method: Literal["auto", "standard", "robust", "none"] = "auto"
    """How columns are scaled: standard (mean and standard deviation), robust (median and MAD) or none. auto is none
    on a domain, robust in a run whose loss resists outliers, and otherwise standard."""
    whiten: bool = False
    """Whether the standard and robust methods also remove the correlations between columns."""
    dequantize: bool = True
    """Whether to spread rounded values over their grid cells with fresh uniform noise. On ties the loss has no lower
    bound."""
    drop_wild: bool = True
    """Whether to leave out rows with a cell far beyond any tail of its column, such as a stray 999999."""
    drop_dependent: bool | Literal["auto"] = "auto"
    """Whether to leave out a rounded column that follows exactly from others, such as the last of some indicators.
    One that is not rounded has no density, and is always left out. auto is true in a run that sizes its own model."""
    log: Names = ()  # type: ignore[assignment]  # A signature should not show a mutable default.
    """Positive columns, whose logarithm is taken before they are scaled."""
    logit: dict[str, tuple[Bound, Bound]] | None = None
    """Bounded columns with their bounds, as {name:[low,high]}. Their logit is taken before they are scaled."""

    @field_validator("logit", mode="before")
    @classmethod
    def _from_triples(cls, value: Any) -> Any:
        """The form [[name,low,high]] serves for names that Hydra cannot take as keys."""
        if isinstance(value, list) and all(isinstance(item, list) and item for item in value):
            return {str(name): bounds for name, *bounds in value}
        return value


class ReaderOptions(Section):
    """The arguments of ``read_table`` that say how an ambiguous file is laid out. It checks and describes them."""

    forwarded_to: ClassVar[str] = "scorematch.data.read_table"

    separator: Any = None
    decimal: Any = None
    thousands: Any = None
    encoding: Any = None
    header: Any = None
    skip_rows: Any = None
    sheet: Any = None
    key: Any = None
    missing: Any = None
    transpose: Any = None


class DataOptions(PreprocessingOptions, LoadingOptions):
    """All the options of one ``TableDataModule``, except the reader's, which it takes as a dict."""

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "DataOptions":
        """The options that were passed in Python, with the defaults of the others.

        The values are not held to a config's types, since Python callers may pass more: any sequence of names, say,
        or ``val_fraction=0`` beside their own validation rows. The code that uses a value checks it.
        """
        for name in keywords:
            if name not in cls.model_fields:
                raise TypeError(f"TableDataModule() got an unexpected keyword argument {name!r}")
        return cls.model_construct(**keywords)


def document_options(cls: Class) -> Class:
    """Replace ``**options`` by the fields of ``DataOptions``, in a class's signature and in its docstring."""
    constructor = vars(cls)["__init__"]
    signature = inspect.signature(constructor)
    parameters = [parameter for parameter in signature.parameters.values() if parameter.name != "options"]
    types = get_type_hints(DataOptions)
    entries = []
    for name, field in DataOptions.model_fields.items():
        keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=types[name])
        parameters.append(keyword)
        entry = f"{name}: {field.description}"
        entries.append(textwrap.fill(entry, 116, initial_indent=" " * 4, subsequent_indent=" " * 8))
    constructor.__signature__ = signature.replace(parameters=parameters)

    lines = []
    for line in inspect.cleandoc(cls.__doc__ or "").splitlines():
        if line.lstrip().startswith("**options:"):
            lines.extend(entries)
        else:
            lines.append(line)
    cls.__doc__ = "\n".join(lines)
    return cls
