"""Reading and writing tables. This package imports nothing else of the library but its warnings.

``table.read_table`` takes a source through three stages:

1. ``formats.py`` reads a file, and ``in_memory.py`` an object. For text files and worksheets, ``parsing/`` finds the
   separator, the header and the rows of data.
2. The result is a ``Grid`` (``grid.py``), which holds every cell as a number or NaN. ``numerals.py`` parses one cell,
   and ``cells.py`` decides for a whole column whether it is text, and what a point or a comma means in it.
3. ``columns.py`` finds the columns and rows that cannot be modelled, and ``table.py`` cuts the ``Table`` from the rest.

``writing.py`` writes CSV files that read back unchanged. ``labels.py`` pairs rows by their pandas index.
"""
