"""The models that say where a file of items is, and how to parse it."""

from typing import Literal

from kubeloop.api.base import REQUIRED, Model, doc


class ListSettings(Model):
    format: Literal["json", "jsonl", "yaml", "csv", "lines"] | None = doc("By default from the extension.")
    delimiter: str | None = doc(
        "For CSV: the character between two columns, or `tab`. By default it is guessed.", pattern=r'^([^"\r\n]|tab)$'
    )
    header: bool | None = doc(
        "For CSV: whether the first row names the columns. Default true, or false with `columns`."
    )
    columns: list[str] | None = doc("For CSV: the names of the columns.", min_length=1)
    quotes: bool | None = doc("For CSV: false reads a double quote as an ordinary character.")
    skip_rows: int | None = doc("For CSV, lines and JSON lines: how many lines at the top are left out.", ge=0)
    comment: str | None = doc("For CSV, lines and JSON lines: lines that start with this are left out. Empty is none.")


class ConfigMapSource(ListSettings):
    name: str = doc("A ConfigMap in the Workflow's namespace.", REQUIRED, min_length=1)
    key: str = doc("The key, in `data` or `binaryData`. It may be gzipped.", REQUIRED, min_length=1)


class FileSource(ListSettings):
    url: str = doc("The file, in a bucket or on a web server. It may be gzipped.", REQUIRED, min_length=1)
