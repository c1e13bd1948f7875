"""Files that describe many samples. A new format is a `Document` in a file, and a line here."""

from mendata_ray.sets.tables.arrays import ArrayTable
from mendata_ray.sets.tables.base import Document
from mendata_ray.sets.tables.columnar import ParquetTable
from mendata_ray.sets.tables.delimited import Delimited
from mendata_ray.sets.tables.lines import JsonLines
from mendata_ray.sets.tables.nested import Json, Xml

# Those that can list image files, by suffix.
FORMATS: dict[str, type[Document]] = {
    **dict.fromkeys(("csv", "tsv", "tab", "txt", "lst", "list", "flist"), Delimited),
    **dict.fromkeys(("jsonl", "ndjson"), JsonLines),
    "json": Json,
    "xml": Xml,
    "parquet": ParquetTable,
}


def is_table_name(path: str) -> bool:
    return _suffix(path) in FORMATS


def format_of(path: str) -> type[Document]:
    """Of a table that was found, or else of the .npz that holds its own images."""
    return FORMATS.get(_suffix(path), ArrayTable)


def _suffix(path: str) -> str:
    return path.rpartition(".")[2].lower() if "." in path else ""
