# Your own Dataset, DataLoader or LightningDataModule. Add its arguments as +data.name=value.
source: file
_target_: ???
key: null # where a dict holds the rows, if not under "x"
