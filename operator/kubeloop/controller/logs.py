"""The operator's log: JSON lines that name the Workflow, and never hold a parameter's or an output's value."""

import json
import logging
import sys
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime

current_workflow: ContextVar[str] = ContextVar("workflow", default="")

_FIELDS = ("step", "job", "run", "phase", "reason", "seconds")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if current_workflow.get():
            entry["workflow"] = current_workflow.get()
        entry |= {field: getattr(record, field) for field in _FIELDS if hasattr(record, field)}
        if record.exc_info and record.exc_info[0]:
            # Where, and of what kind. An exception's own text may quote a value.
            entry["error"] = record.exc_info[0].__name__
            entry["traceback"] = "".join(traceback.format_tb(record.exc_info[2]))
        return json.dumps(entry)


def set_up_logging(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    # Ours alone follows the level: kopf's debug lines hold whole objects.
    logging.getLogger("kubeloop").setLevel(level.upper())
