"""Formats the operator's log as JSON lines. A line names its Workflow, and never holds a param or an output."""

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
            # Log only the exception's type and traceback, because its message may quote a user's value.
            entry["error"] = record.exc_info[0].__name__
            entry["traceback"] = "".join(traceback.format_tb(record.exc_info[2]))
        return json.dumps(entry)


def set_up_logging(level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    # The level applies only to kubeloop's logger, because kopf's debug lines hold whole objects.
    logging.getLogger("kubeloop").setLevel(level.upper())
