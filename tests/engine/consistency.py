"""Checks the rules that every status must obey. The Driver applies them to each status that it writes."""

import json

from kubeloop.api.status import WorkflowStatus

MAX_STATUS_BYTES = 64 * 1024

_ACTIVE = ("Pending", "Running", "Waiting", "Suspended")


def size_of(status: dict) -> int:
    return len(json.dumps(status, ensure_ascii=False, separators=(",", ":")).encode())


def members(ranges: str) -> list[int]:
    """Turns a list of ranges such as 0-2,5 into its indexes."""
    spans = [span.partition("-") for span in ranges.split(",") if span]
    return [index for low, _, high in spans for index in range(int(low), int(high or low) + 1)]


def check_status(status: dict, generation: int) -> None:
    WorkflowStatus.model_validate(status)
    assert size_of(status) <= MAX_STATUS_BYTES
    assert status["observedGeneration"] == generation
    _check_conditions(status)
    ended = status["phase"] not in _ACTIVE
    for path, step in status.get("steps", {}).items():
        assert ("reason" in step) == (step["phase"] in ("Failed", "Cancelled", "Skipped")), step
        assert not (ended and step["phase"] in ("Running", "Waiting")), step
        if "items" in step:
            _check_items(step, f"steps.{path}.items", status.get("clipped", []))
    is_open = [wait["status"].startswith("awaiting-") for wait in status.get("interruptions", ())]
    assert is_open == sorted(is_open, reverse=True)
    assert status["phase"] in (("Waiting", "Suspended") if any(is_open) else (status["phase"],))
    assert any(is_open) or status["phase"] != "Waiting"
    if ended:
        assert "finishedAt" in status
        assert (status["history"][-1]["run"], status["history"][-1]["phase"]) == (status["run"], status["phase"])


def _check_conditions(status: dict) -> None:
    conditions = {condition["type"]: condition for condition in status["conditions"]}
    assert list(conditions) == ["Ready", "Reconciling", "Stalled", "Finished", "Outdated"]
    assert all(c["reason"].isalpha() and c["status"] in ("True", "False") for c in conditions.values())
    assert {c["observedGeneration"] for c in conditions.values()} == {status["observedGeneration"]}
    true_conditions = {name for name, condition in conditions.items() if condition["status"] == "True"} - {"Outdated"}
    if conditions["Stalled"]["reason"] == "InvalidSpec":
        assert (status["phase"], true_conditions) == ("Pending", {"Stalled"})
    elif status["phase"] in _ACTIVE:
        assert true_conditions == {"Reconciling"}
    else:
        assert true_conditions == {"Finished", "Ready" if status["phase"] == "Succeeded" else "Stalled"}
    if "Stalled" in true_conditions:
        assert status["message"]
    if "run" in status and conditions["Outdated"]["status"] == "False" and "Stalled" not in true_conditions:
        assert status["runGeneration"] == status["observedGeneration"]


def _check_items(step: dict, field: str, clipped: list[str]) -> None:
    items = step["items"]
    counts = [items.get(name, 0) for name in ("pending", "running", "succeeded", "failed", "cancelled", "skipped")]
    assert min(counts) >= 0 and sum(counts) == items["total"], items
    if step["phase"] not in _ACTIVE:
        assert items["pending"] == items["running"] == 0, items
    listed = []
    for name in ("running", "succeeded", "failed"):
        indexes = members(items.get(f"{name}Indexes", ""))
        assert len(indexes) == items[name] or {f"{field}.{name}Indexes", "steps"} & set(clipped), items
        listed += indexes
    assert len(listed) == len(set(listed)), items
