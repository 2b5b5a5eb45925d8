"""Workers: which item is charged for what, `timeout`, and the sizes that `itemsPerJob: auto` chooses."""

import json
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kubeloop.engine.facts import Observation, Replies, Stage
from kubeloop.engine.launches import ITEMS_FILE
from kubeloop.formats.display import last_lines
from kubeloop.formats.replies import LONGEST_LINE, lines_from
from kubeloop.limits import MAX_OUTPUT_BYTES, MAX_PACK_BYTES
from tests.engine.driver import Driver
from tests.engine.specs import each, step


def workers(items=8, run=None, **fields):
    loop = each(items) | {"parallel": True, "maxConcurrent": 1, "itemsPerJob": 1000} | fields
    return Driver(step("t", run={"worker": True, "script": "work"} | (run or {}), **loop))


def items_of(launch):
    return [json.loads(line) for line in launch.files[ITEMS_FILE].splitlines()]


def indexes_of(launch):
    return [line["index"] for line in items_of(launch)]


def text_of(replies):
    lines = (each if isinstance(each, dict) else {"index": each, "output": each} for each in replies)
    return "".join(f"{json.dumps(line)}\n" for line in lines).encode()


def running(*replies, is_current_from=0):
    return Observation(Stage.RUNNING, replies=Replies(((0, text_of(replies)),), is_current_from=is_current_from))


def ended(*replies, code=0, **fields):
    text = text_of(replies)
    return Observation(Stage.ENDED, exit_code=code, replies=Replies(((0, text),), len(text), **fields))


def test_progress_moves_with_each_reply_and_a_lost_pod_repeats_only_the_rest():
    run = workers(["a", {"b": 1}, None]).observe("t[0-2]", running(2))
    first = items_of(run.launches[0])
    assert [(line["index"], line["item"], line["attempt"]) for line in first] == [
        (0, "a", 1),
        (1, {"b": 1}, 1),
        (2, None, 1),
    ]
    assert run.launches[0].variables.keys() == {"KUBELOOP_WORKFLOW", "KUBELOOP_STEP"}
    assert run.crash().items("t")["succeededIndexes"] == "2"
    run.observe("t[0-2]", replace(running(2, 0), stage=Stage.LOST))
    assert items_of(run.launches[1]) == [first[1]]
    assert run.observe("t[1-1]", ended(1)).read("t") == [0, 1, 2]
    assert "warnings" not in run.status


@pytest.mark.parametrize("reads_ahead", [1, 10, 1000])
@pytest.mark.parametrize("poison", [{0}, {137}, {499}, {20, 21, 400}])
def test_only_the_items_that_crash_it_are_charged(reads_ahead, poison):
    def program(launch):
        indexes = indexes_of(launch)
        for at in range(0, len(indexes), reads_ahead):
            if poison.intersection(indexes[at : at + reads_ahead]):
                return ended(*indexes[:at], code=1)
        return ended(*indexes)

    run = workers(500, tolerate=3).finish(program)
    results = run.read("t", "results")
    assert {each["index"] for each in results if each["phase"] != "Succeeded"} == poison
    assert {each["attempts"] for each in results} == {1}
    assert len(run.launches) <= 1 + len(poison) * (2 if reads_ahead == 1 else 12)


def test_a_crash_that_does_not_come_again_charges_nothing():
    run = workers().observe("t[0-7]", ended(0, code=137)).finish(lambda launch: ended(*indexes_of(launch)))
    assert [(each["output"], each["attempts"]) for each in run.read("t", "results")] == [(n, 1) for n in range(8)]


def test_a_retry_waits_for_its_delay_and_keeps_the_key():
    run = workers(2, retry={"limit": 1, "delay": "10s"}).observe("t[0-1]", ended({"index": 0, "error": "busy"}, 1))
    assert (run.sleep(9).running, run.sleep(1).running) == ([], ["t[0-0]"])
    assert items_of(run.launches[1]) == [items_of(run.launches[0])[0] | {"attempt": 2}]
    run.observe("t[0-0]", ended({"index": 0, "error": {"code": 5}}))
    assert (run.phases, run.message) == ({"t": "Failed/ErrorReply"}, 't[0]: {"code":5}')
    assert run.annotate("retry").running == ["t[0-0]"]


def test_timeout_is_the_longest_silence():
    run = workers(3, timeout="10s").observe("t[0-2]", running()).sleep(9).observe("t[0-2]", running(0)).sleep(9)
    run.observe("t[0-2]", running(0, 2)).sleep(9)
    assert run.stopped == []
    assert (run.sleep(1).phases, run.message) == ({"t": "Failed/Timeout"}, "t[1]: timed out after 10s with no reply")


def test_silence_does_not_count_until_a_new_operator_has_read_the_log():
    run = workers(2, timeout="10s").observe("t[0-1]", running()).observe("t[0-1]", running(is_current_from=None))
    run.sleep(60).observe("t[0-1]", running(is_current_from=run.now + 2)).sleep(1)
    assert run.observe("t[0-1]", running(0)).sleep(5).stopped == []


def test_a_worker_that_does_not_exit_is_named_and_a_timeout_fails_no_item():
    run = workers(1, timeout="1m").observe("t[0-0]", running(0)).sleep(10)
    assert "has replied to all its items: waiting for it to exit" in run.message
    assert run.sleep(50).phase == "Succeeded"


def test_a_worker_that_cannot_start_is_retried_and_then_fails_the_loop():
    broken = replace(ended(code=1, read_nothing=True), last_lines="no model")
    run = workers(5000, continueOnError=True, retry={"limit": 2}).finish(lambda launch: broken)
    assert (run.phases, len(run.launches), run.items("t")["failed"]) == ({"t": "Failed/CannotStart"}, 3, 0)
    assert run.message == "t: its worker exited with code 1 before it read an item from stdin: no model"


@pytest.mark.parametrize("code", [0, 1])
def test_a_worker_that_reads_and_never_replies_is_given_up_after_three_items(code):
    run = workers(5000, continueOnError=True).finish(lambda launch: ended(code=code))
    assert (run.phase, len(run.launches)) == ("Failed", 6)
    assert "no worker has replied to any of 3 items" in run.message
    run = workers(5000, continueOnError=True, retry={"limit": 2}).finish(lambda launch: ended(code=code))
    assert (run.phase, len(run.launches)) == ("Failed", 8)


@pytest.mark.parametrize("run_fields", [{}, {"worker": False}])
def test_a_job_that_ends_by_itself_during_a_cancel_does_not_make_the_loop_succeed(run_fields):
    run = workers(run=run_fields, retry={"limit": 1})
    run.stops_at_once = False
    assert run.annotate("cancel").observe("t[0-7]", ended(code=137)).phase == "Cancelled"


def test_a_pod_that_is_lost_during_the_search_repeats_no_answered_item():
    run = workers().observe("t[0-7]", ended(code=1)).observe("t[0-0]", ended(0))
    run.observe("t[1-4]", replace(running(1, 2), stage=Stage.LOST))
    assert indexes_of(run.launches[-1]) == [3, 4, 5, 6]
    assert run.finish(lambda launch: ended(*indexes_of(launch))).read("t") == list(range(8))


def test_neither_a_queue_nor_a_late_reply_gets_an_item_charged():
    run = workers(2, timeout="10s").observe("t[0-1]", running()).sleep(9).observe("t[0-1]", Observation(Stage.PENDING))
    assert run.sleep(600).observe("t[0-1]", running()).sleep(9).stopped == []
    run.stops_at_once = False
    run.sleep(1).observe("t[0-1]", replace(running(0), stage=Stage.LOST))
    assert items_of(run.launches[1]) == items_of(run.launches[0])[1:]


@pytest.mark.parametrize(("seconds", "code", "size"), [(1920, 0, 319), (2, 1, 9600)])
def test_auto_grows_with_care_if_the_first_results_come_together(seconds, code, size):
    run = workers(100_000, itemsPerJob=None).sleep(seconds).observe("t[0-31]", ended(*range(32), code=code))
    assert len(items_of(run.launches[1])) == size


def test_auto_shares_out_only_the_items_that_a_retry_runs():
    def program(launch):
        return ended(*({"index": index, "error": "no"} if index % 10 == 0 else index for index in indexes_of(launch)))

    run = workers(2000, itemsPerJob=None, maxConcurrent=4, onFailure="finish").finish(program)
    before = len(run.launches)
    run.annotate("retry").finish(lambda launch: ended(*indexes_of(launch)))
    assert max(len(items_of(launch)) for launch in run.launches[before:]) <= 60


def test_a_cancel_keeps_the_replies_and_a_retry_runs_the_rest():
    run = workers(4).observe("t[0-3]", running(1)).annotate("cancel")
    assert run.phase == "Cancelled"
    assert indexes_of(run.annotate("retry").launches[-1]) == [0, 2, 3]


def test_replies_lost_from_the_log_run_again_with_no_charge():
    text = text_of(range(4))
    pieces = ((0, text[:30]), (60, text[60:]))
    run = workers(4).observe("t[0-3]", Observation(Stage.ENDED, exit_code=0, replies=Replies(pieces, len(text))))
    assert items_of(run.launches[1]) == items_of(run.launches[0])[1:3]


def test_items_that_do_not_fit_get_another_job_and_a_large_output_fails_its_item():
    run = workers("<% [1, 2, 3].map(n, params.big) %>").edit(params={"big": "x" * (MAX_PACK_BYTES // 2 - 100)})
    run.observe("t[0-1]", ended(0, 1)).observe("t[2-2]", ended({"index": 2, "output": "é" * (MAX_OUTPUT_BYTES // 2)}))
    assert run.phase == "Failed"
    assert "4 MiB" in run.message


@settings(deadline=None)
@given(st.lists(st.text("ab", min_size=1, max_size=5), max_size=8), st.data())
def test_pieces_give_only_whole_lines_once_each(words, data):
    lines = [f"<{at}{word}>".encode() for at, word in enumerate(words)]
    text = b"".join(line + b"\n" for line in lines)
    cuts = sorted({0, len(text), *data.draw(st.lists(st.integers(0, len(text))))})
    pieces = [(start, text[start:stop]) for start, stop in pairwise(cuts)]
    kept = [piece for piece in pieces if data.draw(st.integers(0, 5))]
    offset, seen = 0, []
    for count in range(len(kept) + 1):
        read = lines_from(offset, kept[:count])
        offset, seen = read.offset, seen + read.whole
    assert seen == ([line for line in lines if line in seen] if kept != pieces else lines)


def test_an_endless_line_is_given_up():
    assert lines_from(0, [(0, b"x" * (LONGEST_LINE + 1))]).offset == LONGEST_LINE + 1


def seconds_with_auto(count, item_seconds, start_up, slots):
    """Plays plain workers, which are seen whenever one has its first reply or exits. Returns the time and the sizes."""
    run, plans = workers(count, itemsPerJob=None, maxConcurrent=slots), {}
    began = run.now
    while run.phase != "Succeeded":
        for launch in run.launches[len(plans) :]:
            plans[launch.job] = {
                index: run.now + start_up + item_seconds * at for at, index in enumerate(indexes_of(launch), 1)
            }
        run.now = min(
            at for job in run.jobs for at in (min(plans[job].values()), max(plans[job].values())) if at > run.now
        )
        for job in run.jobs:
            done = [index for index, at in plans[job].items() if at <= run.now]
            run.jobs[job] = ended(*done) if len(done) == len(plans[job]) else running(*done)
        run.settle()
    return run.now - began, [len(indexes_of(launch)) for launch in run.launches]


@pytest.mark.parametrize(
    ("count", "item_seconds", "start_up", "slots"),
    [(5000, 0.02, 6, 2), (2000, 1, 1, 4), (12, 600, 1, 4), (999, 5, 60, 7)],
)
def test_auto_comes_near_the_ideal_time(count, item_seconds, start_up, slots):
    seconds, sizes = seconds_with_auto(count, item_seconds, start_up, slots)
    assert sum(sizes) == count
    assert max(sizes[:slots]) <= min(32, max(8, count / slots / 8))
    assert seconds <= 1.25 * (start_up + item_seconds * count / slots)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"forEach": None, "parallel": False}, "run.worker: needs `forEach`"),
        ({"run": {"output": "json"}}, "run.output: cannot be used with `worker`"),
        ({"run": {"tty": True}}, "run.tty: cannot be used with `worker`"),
        ({"run": {"script": None}}, "run.worker: needs `script` or `command`"),
        ({"run": {"args": ["<% item %>"]}}, "run.args[0]: differs from item to item"),
        ({"timeout": "<% attempt %>s"}, "timeout: differs from item to item"),
        ({"lock": {"name": "a"}}, "run.worker: cannot be used with `lock`"),
        ({"itemsPerJob": "Auto"}, "itemsPerJob: must be an integer, `auto`, or"),
    ],
)
def test_validation(fields, words):
    assert words in workers(**fields).spec.problem


def test_a_retry_goes_past_bad_items_at_the_head_of_the_list():
    def program(launch):
        indexes = indexes_of(launch)
        return ended(code=1) if indexes[0] < 3 else ended(*indexes)

    run = workers(tolerate=4).finish(program)
    assert (run.phase, "a retry tries ten times as many" in run.message, "4 may" in run.message) == (
        "Failed",
        True,
        False,
    )
    assert (run.annotate("retry").finish(program).phase, run.read("t")) == ("Succeeded", [None] * 3 + [3, 4, 5, 6, 7])


def test_a_resume_clears_the_warnings_about_a_worker():
    run = workers(2).finish(lambda launch: ended(code=1))
    assert "a worker failed" in run.status["warnings"][0]
    assert "warnings" not in run.annotate("retry").finish(lambda launch: ended(*indexes_of(launch))).status


def test_a_resume_keeps_the_warning_that_results_may_be_misplaced():
    run = workers(3).finish(lambda launch: ended(*(index + 1 for index in indexes_of(launch))))
    assert (run.phase, "restart the run" in run.message) == ("Failed", True)
    run.annotate("retry").finish(lambda launch: ended(*indexes_of(launch)))
    [warning] = run.status["warnings"]
    assert (run.phase, "may be stored under the wrong items" in warning) == ("Succeeded", True)
    assert "warnings" not in run.annotate("restart").finish(lambda launch: ended(*indexes_of(launch))).status


@pytest.mark.parametrize(("replies", "names_stdin"), [([0], True), ([1], False)])
def test_only_a_worker_that_stops_early_may_have_swallowed_its_stdin(replies, names_stdin):
    run = workers(2).observe("t[0-1]", ended(*replies))
    assert "exited without a reply" in run.message
    assert ("</dev/null" in run.message) == names_stdin


def test_a_worker_that_flushes_as_it_is_stopped_is_not_said_to_have_lingered():
    run = workers(2, timeout="10s").observe("t[0-1]", running())
    run.stops_at_once = False
    run.sleep(10).observe("t[0-1]", ended(0, 1))
    assert (run.phase, run.read("t"), run.status.get("warnings")) == ("Succeeded", [0, 1], None)


def test_the_message_of_a_long_stack_trace_is_kept():
    log = "Error: bad\n" + "".join(f"    at frame{n}\n" for n in range(12)) + "\nNode.js v20"
    assert last_lines(log) == "Error: bad\n    at frame0\n    at frame1\n    ...\nNode.js v20"
