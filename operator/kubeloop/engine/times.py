"""Converts between seconds since 1970 and the RFC 3339 timestamps that Kubernetes uses."""

from datetime import UTC, datetime


def show_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def read_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def show_times(started_at: float | None, finished_at: float | None) -> dict[str, str | None]:
    times = {"startedAt": started_at, "finishedAt": finished_at}
    return {field: None if at is None else show_time(at) for field, at in times.items()}
